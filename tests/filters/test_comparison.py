import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlox_ctrl as nc
from plant_models import bioreactor, duffing


class Echo:
    """A user's own estimator, with the two required methods alone: y, and the input before it."""

    def initial_state(self):
        return 0

    def step(self, state, y, u_prev):
        return [y[0], u_prev[0] if state else 0.0], state + 1


def echoed(errors, samples=100):
    """A run on which Echo is off by `errors`."""
    y, u = np.random.default_rng(0).normal(size=(2, samples))
    return nc.Trajectory(y, u, np.column_stack([y, np.append(0, u[:-1])]) + errors)


TRAINING = nc.Trajectory([0, 0], None, [[0, -2], [10, 2]])


@pytest.fixture(scope="module")
def tests():
    return nc.simulate(bioreactor.plant, 3, 80, seed=5)


def test_errors_are_scaled_by_the_training_ranges():
    early = np.where(np.arange(100)[:, None] < 50, [3.0, 1.6], 0.0)
    result = nc.compare({"echo": Echo()}, [echoed([3, 1.6]), echoed(early)], training=TRAINING)[
        "echo"
    ]
    assert_allclose(result.score.nrmse, np.sqrt(0.75) * np.array([0.3, 0.4]))
    assert result.score.rsse_settled == pytest.approx(0.5 * np.sqrt(0.5))
    assert_allclose(result.rsse_settled_by_run, [0.5, 0], atol=1e-12)
    assert_allclose(result.rsse_by_sample[[0, -1]], [0.5, 0.5 * np.sqrt(0.5)])


def test_short_runs_and_rare_labels_give_plain_json():
    errors = np.full((30, 2), np.nan)
    errors[7, 0] = 2
    comparison = nc.compare(
        {"echo": Echo()}, [echoed(errors, 30), echoed(np.nan, 9)], training=TRAINING
    )
    figures = json.loads(json.dumps(comparison.to_dict(), allow_nan=False))["estimators"]["echo"]
    assert (figures["rsse"], figures["rsse_settled"]) == (pytest.approx(0.2), None)
    assert figures["nrmse"] == {"x1": pytest.approx(0.2), "x2": None}
    assert "nan" not in repr(comparison)


def test_an_estimate_that_is_not_finite_is_announced_and_scores_infinity():
    run = echoed(0)
    run.y[60] = np.nan
    with pytest.warns(nc.NloxWarning, match="not finite"):
        assert nc.compare({"echo": Echo()}, run)["echo"].score.rsse == np.inf


def test_signals_are_matched_by_name(tests):
    ekf, run = nc.EKF(bioreactor.plant), tests[0]
    names = {"y_names": ["other", "x1"], "u_names": ["u"], "x_names": ["x2", "unknown", "more"]}
    shuffled = nc.Trajectory(run.y * [-1, 1], run.u, run.x[:, [1, 0, 0]], run.dt, **names)
    comparison = nc.compare({"ekf": ekf}, shuffled)
    assert comparison.x_names == ("x2",)
    assert comparison["ekf"].score.rmse[0] == nc.compare({"ekf": ekf}, run)["ekf"].score.rmse[1]


def test_exports_score_as_the_observer_does(bioreactor_observer, bioreactor_runs, tests, tmp_path):
    nc.to_onnx(bioreactor_observer, tmp_path / "it.onnx")
    exports = {"onnx": tmp_path / "it.onnx", "casadi": nc.to_casadi(bioreactor_observer)}
    comparison = nc.compare({"learned": bioreactor_observer} | exports, tests)
    for name in exports:
        assert_allclose(comparison[name].score.rsse, comparison["learned"].score.rsse, rtol=1e-3)
    assert_allclose(comparison.ranges, np.ptp(np.vstack([r.x for r in bioreactor_runs]), axis=0))


def test_names_stay_text_in_a_notebook():
    page = nc.compare({"<b>echo": Echo()}, echoed(1))._repr_html_()
    assert "&lt;b&gt;echo" in page
    assert "<b>" not in page


def test_bad_input_is_refused(tests):
    ekf, run = nc.EKF(bioreactor.plant), tests[0]
    for estimators, runs, message in [
        ([ekf], run, "dict by name"),
        ({"it": 3}, run, "An estimator is"),
        ({"it": nc.EKF(duffing.plant)}, run, "reads y"),
        ({"it": ekf}, nc.Trajectory(run.y, run.u, run.x, 0.2), "dt = 0.1"),
        ({"it": ekf}, nc.Trajectory(run.y, run.u, None, 0.1), "no true states"),
        ({"it": ekf}, nc.Trajectory(run.y, run.u, run.y, 0.1, x_names=["z"]), "No state"),
        ({"it": ekf}, nc.Trajectory(run.y, run.u, run.x, 0.1, x_names=["x0", "x1"]), "in order"),
        ({"it": Echo()}, nc.Trajectory(run.y, run.u, run.y), "shape"),
    ]:
        with pytest.raises(nc.NloxError, match=message):
            nc.compare(estimators, runs)
