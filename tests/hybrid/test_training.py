"""`nc.train(runs, plant=plant)`."""

import dataclasses
import types
import warnings

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.training.grey_box import logs, trials
from nlox_ctrl.training.grey_box.choice import Choice
from nlox_ctrl.training.grey_box.logs import simulated
from tests.hybrid.rotor import DAMPING, STORED, rough, true

RUNS = nc.simulate(true, 6, 200, seed=1)


def test_a_rough_model_and_unlabelled_logs_come_near_the_true_model(nlox, tmp_path):
    for number, run in enumerate(RUNS):
        table, header = np.column_stack([run.t, run.u, run.y]), "time,torque,angle"
        np.savetxt(tmp_path / f"{number}.csv", table, "%.9g", ",", header=header, comments="")
    (tmp_path / "model.py").write_text("from tests.hybrid.rotor import rough as plant\n")
    given = [*sorted(tmp_path.glob("*.csv")), "--plant", tmp_path / "model.py"]
    status, printed, errors = nlox("train", *given, "--steps", 200, "-o", tmp_path / "a.nlox")
    assert status == 0, errors
    assert "no labels of speed" in printed + errors
    assert "EKF" in (tmp_path / "a.html").read_text()

    trained = nc.load(tmp_path / "a.nlox")
    tests = nc.simulate(true, 10, 200, seed=2)
    ideal = nc.EKF(true, process_noise=0)
    found = nc.compare({"ours": trained, "ideal": ideal, "rough": nc.EKF(rough)}, tests)
    ours, best, given = (result.score.rmse_settled[1] for result in found.results.values())
    assert ours < 1.2 * best < given
    assert trained.x_names == true.x_names
    assert trained.info["model_only"] == ["speed"]
    assert printed.count("(in simulation") == 2
    assert trained.filter.plant.data.parameter_values == pytest.approx([DAMPING], rel=0.02)
    # What it claims of itself holds on new runs.
    claimed = trained.info["validation"]["nrmse"]["speed"] * trained.signals.x.span[1]
    assert claimed == pytest.approx(ours, rel=0.3)
    y, u, x = (np.array([getattr(run, key) for run in tests]) for key in "yux")
    bands = trained.assess(y, u)
    assert 0.8 < np.mean((bands.lower <= x) & (x <= bands.upper), axis=(0, 1))[1] < 0.98


def renamed(**changes):
    return [dataclasses.replace(run, units={}, periods={}, bounds={}, **changes) for run in RUNS]


@pytest.mark.parametrize(
    ("runs", "options", "message"),
    [
        (renamed(y_names=["theta"]), {}, r"reads y = \['angle'\] but the runs hold \['theta'\]"),
        (renamed(x_names=["angle", "sped"]), {}, "'sped', which is no state.*Did you mean 'speed'"),
        (renamed(dt=0.2), {}, "has dt = 0.1 but the runs have dt = 0.2"),
        ([dataclasses.replace(RUNS[0], units={"angle": "deg"})], {}, "deg"),
        ([RUNS[0][:30]], {}, "Too little data"),
        (RUNS, {"plant": "rotor"}, "plant must be an nc.Plant"),
        (RUNS, {"lab_delay": -1}, "lab_delay must be a whole number"),
        (RUNS, {"bounds": {"speed": (0, 1)}}, "the plant has its own"),
        (RUNS, {"structure": "paper"}, "does not go with plant="),
        (RUNS, {"weights": {"sped": 2}}, "Did you mean 'speed'"),
        (RUNS, {"steps": 0}, "steps must be"),
    ],
)
def test_refusals(runs, options, message):
    with pytest.raises(nc.NloxError, match=message):
        nc.train(runs, **({"plant": rough} | options))


def test_what_would_lose_the_filter_is_refused():
    trained = nc.load(STORED)
    with pytest.raises(nc.NloxError, match="Pass plant= again"):
        nc.train(RUNS, start=trained)


def test_signals_are_matched_by_name_and_others_are_named():
    run = RUNS[0]
    wider = np.column_stack([np.ones(len(run)), run.y])
    names = {"y_names": ["spare", "angle"], "u_names": ["torque"], "x_names": ["speed"]}
    [log], [note] = logs.in_terms_of(true, [nc.Trajectory(wider, run.u, run.x[:, 1], 0.1, **names)])
    assert "spare" in note
    np.testing.assert_array_equal(log.y, run.y)
    np.testing.assert_array_equal(log.x, np.where([True, False], np.nan, run.x))


def test_simulations_of_an_unstable_plant_are_cut_where_they_run_away():
    plant = nc.Plant(
        states=[nc.State("x", (-1, 1))],
        inputs=[nc.Input("u", (-1, 1))],
        outputs=[nc.Output("x", noise=0.01)],
        dynamics=lambda x, u, p: [1.03 * x.x + 0.05 * u.u],
        discrete=True,
        dt=1.0,
    )
    held = nc.simulate(plant, 3, 200, controller=lambda now: [-now.x.x + 0.2 * now.u.u])
    runs = simulated(plant, held, 0.01, None, np.random.default_rng(0), False)
    # Left alone for a whole run, it would pass a thousand.
    assert 5 < max(np.abs(run.x).max() for run in runs) < 200


def test_a_dead_time_that_no_filter_holds_is_simulated_all_the_same():
    plant = nc.Plant(
        states=[nc.State("x", (0, 1))],
        inputs=[nc.Input("u", (0, 1), delay=210)],
        outputs=[nc.Output("x", delay=3)],
        dynamics=lambda x, u, p: [0.5 * (x.x + u.u)],
        discrete=True,
        dt=1.0,
    )
    [run] = nc.simulate(plant, 1, 500)
    prompt, [shifted] = logs.without_long_delays(plant, [run])
    assert nc.EKF(prompt).run(shifted.y, shifted.u)[5:] == pytest.approx(run.x[5:], abs=1e-4)
    runs = simulated(plant, [run], 0.01, None, np.random.default_rng(0), False)
    assert min(map(len, runs)) > 3 * 210


def test_scraps_of_a_log_are_not_all_that_is_held_out():
    kept, held = logs.divided([*RUNS[:3], RUNS[3][:12]])
    assert [sum(map(len, part)) for part in (kept, held)] == [490, 122]


def test_a_share_is_pure_unless_a_blend_is_clearly_better():
    first, second = np.random.default_rng(0).normal(size=(2, 20_000))
    # Independent errors of deviations 1 and 2 are best weighted 4 to 1.
    assert trials._share(first, 2 * second, 100) == pytest.approx(0.2, abs=0.02)
    assert trials._share(first, 20 * second, 100) == 0
    assert trials._share(first, 1e-3 * second, 100) == 1


@pytest.mark.parametrize(
    ("alone", "both", "pays"),
    [(0.99, 0.99, False), (0.95, 0.95, True), (1.1, 0.95, False), (1.1, [1, 0.5], True)],
)
def test_a_filter_is_kept_only_where_it_pays(alone, both, pays):
    learned = np.tile([0.1, 0.005], (3, 1))
    found = types.SimpleNamespace(nrmse=np.array([learned, learned * alone, learned * both]))
    assert Choice.pays.fget(found) == pays


def test_where_the_observer_wins_the_result_is_a_plain_one():
    # A Kalman filter predicts x = 0, where the sensor's gradient vanishes, and so learns nothing
    # of the energy. Yet the energy is a linear filter of the readings.
    plant = nc.Plant(
        states=[nc.State("x", 0.0, noise=1.0), nc.State("energy", (0, 1))],
        inputs=[nc.Input("u", (0, 1))],
        outputs=[nc.Output("square", noise=0.01)],
        dynamics=lambda x, u, p: [0 * x.x, 0.5 * x.energy + x.x**2 + 0.1 * u.u],
        measure=lambda x, p: [x.x**2],
        discrete=True,
        dt=1.0,
    )
    with warnings.catch_warnings(action="ignore", category=nc.NloxWarning):
        estimator = nc.train(nc.simulate(plant, 10, 100), plant=plant, steps=150)
    assert type(estimator) is nc.Observer
    assert not estimator.record().routines
    found = estimator.info["hybrid"]
    assert found["learned"]["nrmse"]["energy"] < 0.6 * found["filter"]["nrmse"]["energy"]


def test_labels_that_differ_from_the_model_pull_the_observer_to_them():
    def tank(leak):
        return nc.Plant(
            states=[nc.State("a", (0, 1)), nc.State("b", (0, 1))],
            inputs=[nc.Input("u", (0, 1))],
            outputs=[nc.Output("b", noise=0.01)],
            dynamics=lambda x, u, p: [u.u - (1 + leak) * x.a, (1 + leak) * x.a - x.b],
            dt=0.2,
        )

    # The real `a` is about half of the model's, and only the labels show it.
    runs, tests = nc.simulate(tank(1), 4, 200), nc.simulate(tank(1), 3, 200, seed=1)
    for run in runs:
        run.x[np.arange(200) % 10 > 0] = run.x[:, 1] = np.nan
    with pytest.warns(nc.NloxWarning) as caught:
        estimator = nc.train(runs, plant=tank(0), steps=150)
    assert "logs contradict the model" in str(caught[0].message)
    assert estimator.info["steps"] > 150
    assert estimator.info["plant"]["judged_in_simulation"] == ["b"]
    found = nc.compare({"ours": estimator, "model": nc.EKF(tank(0))}, tests)
    assert found["ours"].score.rmse_settled[0] < found["model"].score.rmse_settled[0] / 4
