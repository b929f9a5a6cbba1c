"""The step of an observer and a filter together."""

import dataclasses
import json
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nlox_ctrl as nc
from nlox_ctrl.filters.mhe import Smoother
from nlox_ctrl.hybrid import Hybrid
from tests.compatibility.recorded import FIELDS, assert_as_released
from tests.export.c_program import play
from tests.export.signals import by_output, needs, step_rows
from tests.export.test_filters import assert_agrees, played
from tests.filters import linear
from tests.hybrid.rotor import STORED, rotor, true

pytestmark = pytest.mark.filterwarnings("error::nlox_ctrl.core.errors.NloxWarning")

[RUN] = nc.simulate(
    true, 1, 200, seed=7, inputs=lambda rng, n, _: 1 + 0.3 * np.sin(np.arange(n) / 9)
)


@pytest.fixture(scope="module")
def hybrid():
    return nc.load(STORED)


def rebuilt(hybrid, source, share, **watch):
    """Return the estimator with another filter, which has this share of everything."""
    block = hybrid._supervised
    mixture = dataclasses.replace(block.mixture, shares=0 * block.mixture.shares + share)
    watch = dataclasses.replace(block.watch, **watch)
    return Hybrid(
        dataclasses.replace(block, filter=source, watch=watch, mixture=mixture), hybrid.dt, {}
    )


def faulty():
    y, u = RUN.y.copy(), RUN.u.copy()
    y[20:25] = u[30] = np.nan
    y[60], y[100:120] = -9999, y[99]
    return y, u


def test_the_stored_file_gives_the_same_estimates(hybrid, tmp_path):
    hybrid.save(tmp_path / "again.nlox")
    with np.load(STORED.with_suffix(".npz")) as expected:
        for loaded in (hybrid, nc.load(tmp_path / "again.nlox")):
            assert loaded.info["model_only"] == ["speed"]
            result = loaded.assess(expected["y"], expected["u"])
            assert_as_released(result, *(expected[field] for field in FIELDS))


def test_a_file_whose_parts_do_not_fit_is_refused(tmp_path):
    with zipfile.ZipFile(STORED) as old, zipfile.ZipFile(tmp_path / "a.nlox", "w") as new:
        manifest = json.loads(old.read("manifest.json"))
        manifest["model"]["filter"]["plant"]["x"]["names"].reverse()
        for name in old.namelist():
            new.writestr(name, json.dumps(manifest) if name == "manifest.json" else old.read(name))
    with pytest.raises(nc.NloxError, match="observer does not match its filter"):
        nc.load(tmp_path / "a.nlox")


def test_the_shares_lead_from_the_observer_to_the_filter(hybrid):
    ekf, never = nc.EKF(true), {"gate": 1e6, "misfit_limit": np.array([1e3])}
    for share, expected in ((0, hybrid.observer), (1, ekf)):
        found = rebuilt(hybrid, ekf, share, **never).run(RUN.y, RUN.u)
        assert_allclose(found, expected.run(RUN.y, RUN.u), atol=1e-9)


def test_steps_runs_and_levels_agree(hybrid):
    (y, u), state, u_prev = faulty(), hybrid.initial_state(), None
    whole = hybrid.assess(y, u, level=0.99)
    for k in range(130):
        one, state = hybrid.assess_step(state, y[k], u_prev, level=0.99)
        assert_allclose([one.x_hat, one.upper], [whole.x_hat[k], whole.upper[k]], atol=1e-12)
        assert one.status == whole.status[k]
        u_prev = u[k]
    rest, _ = hybrid.run(y[130:], u[130:], state=state, u_prev=u_prev)
    assert_allclose(rest, whole.x_hat[130:], atol=1e-12)
    assert (hybrid.assess(y, u, level=0.5).upper < whole.upper)[150:].all()


def test_a_filter_that_would_never_find_the_state_is_reset(hybrid):
    deaf = nc.EKF(true, first_guess=[RUN.x[0, 0] + 3, -5], guess_error=1e-3, measurement_noise=10)
    errors = [
        np.abs(hybrid.signals.x.difference(estimator.run(RUN.y, RUN.u), RUN.x))[20:, 0].mean()
        for estimator in (deaf, rebuilt(hybrid, deaf, 1))
    ]
    assert errors[1] < 0.3 < 1 < errors[0]


def test_a_frozen_sensor_and_a_sentinel_count_as_gaps_and_are_flagged(hybrid):
    y, u = faulty()
    blank = y.copy()
    blank[60] = blank[100:120] = np.nan
    found = hybrid.assess(y, u)
    assert_allclose(found.x_hat[100:120], hybrid.run(blank, u)[100:120], atol=0.02)
    assert found.status[60] & nc.Status.MEASUREMENT_REJECTED
    assert (found.by_signal["angle"][100:120] & nc.Status.SENSOR_STUCK).all()
    assert not (found.status[:100] & nc.Status.SENSOR_STUCK).any()


def test_the_band_holds_the_truth_when_the_filter_is_sure_and_wrong(hybrid):
    sure = nc.EKF(rotor(damping=0.8), process_noise=1e-6, parameter_noise=0)
    alone, together = (e.assess(RUN.y, RUN.u) for e in (sure, rebuilt(hybrid, sure, 1)))
    assert np.mean(alone.status & nc.Status.PLANT_CHANGED > 0) > 0.5
    assert np.mean((together.lower <= RUN.x) & (together.upper >= RUN.x), axis=0)[1] > 0.8


@pytest.mark.parametrize("place", [3, -8])
@pytest.mark.parametrize("damage", [np.nan, 1e200])
def test_damage_to_either_part_restarts_both(hybrid, place, damage):
    _, state = hybrid.run(RUN.y[:50], RUN.u[:50], state=hybrid.initial_state())
    state[place] = damage
    found, following = hybrid.assess_step(state, RUN.y[50], RUN.u[49])
    assert found.status & nc.Status.RESTARTED
    assert_array_equal(following, hybrid.step(hybrid.initial_state(), RUN.y[50], RUN.u[49])[1])


def test_casadi_and_onnx(hybrid, tmp_path):
    y, u = faulty()
    assert_agrees(hybrid, y, u, played(nc.to_casadi(hybrid), y, u), 1e-9)
    assert_agrees(hybrid, y, u, played(nc.to_onnx(hybrid, tmp_path / "a.onnx"), y, u), 1e-4)


@needs("gcc")
def test_c(hybrid, tmp_path):
    y, u = faulty()
    table = play(nc.to_c(hybrid, tmp_path, "a", compile=False), tmp_path, step_rows(y, u))
    assert_agrees(hybrid, y, u, by_output(hybrid, table), 1e-4)


def test_the_smoother_is_the_kalman_filter_on_a_linear_plant_and_mhe_on_another():
    run = nc.simulate(linear.plant, 1, 20)[0]
    run.y[5, 0] = run.y[9] = np.nan
    found = Smoother(linear.plant, horizon=3, iterations=1, **linear.SETTINGS).run(run.y, run.u)
    assert_allclose(found, linear.kalman(run.y, run.u), atol=1e-9)
    plant, settings = rotor(bounds=(0.1, 1.5)), {"horizon": 4, "estimate_parameters": True}
    ours, mhe = (kind(plant, **settings).run(RUN.y[:30], RUN.u[:30]) for kind in (Smoother, nc.MHE))
    assert_allclose(ours, mhe, atol=1e-6)
    assert (
        np.abs(ours - nc.EKF(plant, estimate_parameters=True).run(RUN.y[:30], RUN.u[:30])).max()
        > 1e-5
    )
