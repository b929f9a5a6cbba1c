"""Training, on a plant whose optimal error is known, and on awkward data."""

import os
import signal
from dataclasses import replace

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.training import budget
from nlox_ctrl.training.candidates import with_terms
from nlox_ctrl.training.data import records
from nlox_ctrl.training.stages import blend
from plant_models import bioreactor
from tests.training.linear_plant import kalman_error, run, settled_error

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
RUNS = [run(seed, 200 + 7 * seed) for seed in range(30)]
TESTS = [run(seed, 1000) for seed in range(100, 106)]


def changed(runs, **groups):
    """Return the runs with functions applied to their y, u or x."""
    arrays = (
        {key: groups.get(key, lambda a: a)(getattr(r, key).copy()) for key in "yux"} for r in runs
    )
    return [nc.Trajectory(**each, dt=0.5) for each in arrays]


def blanking(share):
    rng = np.random.default_rng(0)
    return lambda array: np.where(rng.uniform(size=array.shape) < share, np.nan, array)


@pytest.fixture(scope="module")
def observer():
    return nc.train(RUNS, steps=400)


def test_it_comes_close_to_the_kalman_filter(observer):
    assert 0.9 < settled_error(observer, TESTS) / kalman_error() < 1.12


def test_the_held_out_error_is_what_new_runs_give(observer):
    reported = observer.info["validation"]["rsse_settled"] * np.ptp(np.vstack([r.x for r in RUNS]))
    assert reported == pytest.approx(settled_error(observer, TESTS), rel=0.25)


def test_a_network_beats_the_linear_observer_on_a_nonlinear_plant(reactor_observer):
    held_out = reactor_observer.info["validation"]
    assert held_out["rsse_settled"] < 0.5 * held_out["linear_rsse_settled"]


def test_steps_and_a_seed_repeat_exactly_on_any_number_of_threads(reactor_runs, monkeypatch):
    def estimates(seed, threads):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        result = nc.train(reactor_runs[:20], steps=150, seed=seed).assess(
            reactor_runs[-1].y, reactor_runs[-1].u
        )
        return np.hstack([result.x_hat, result.upper])

    first = estimates(3, "1")
    np.testing.assert_array_equal(first, estimates(3, "2"))
    assert not np.array_equal(first, estimates(4, "1"))


def test_one_long_run_is_enough_and_no_worse_than_the_linear_observer():
    long = run(0, 4000)
    error = settled_error(nc.train(long, steps=500), TESTS)
    assert error < 1.03 * settled_error(nc.train(long, structure="linear", steps=50), TESTS)
    assert error < 1.2 * kalman_error()


@pytest.mark.parametrize("lengths", [[3000], [2000, 300], [400] * 4, [100] * 25])
def test_no_validation_row_neighbours_a_training_row(lengths):
    clock = np.arange(sum(lengths), dtype=float) + np.repeat(np.arange(len(lengths)) * 1e4, lengths)
    parts = np.split(clock, np.cumsum(lengths)[:-1])
    given, held_out = records.as_records([nc.Trajectory(y=p, x=p) for p in parts]), []
    forward = len(lengths) < 3
    for split in records.split(given, 5, folds=5):
        training, held = (
            np.concatenate([r.x[r.scored, 0] for r in part])
            for part in (split.training, split.validation)
        )
        assert np.abs(training[:, None] - held).min() > 10
        assert not forward or training.max() < held.min()
        held_out.append(held)
    first = round(0.4 * len(clock)) if forward else 0
    np.testing.assert_array_equal(np.sort(np.concatenate(held_out)), clock[first:])


@pytest.mark.parametrize("absent", ["y", "u"])
def test_either_inputs_or_measurements_may_be_absent(absent):
    observer = nc.train(changed(RUNS, **{absent: lambda _: None}), steps=200)
    [test] = changed(TESTS[:1], **{absent: lambda _: None})
    error = observer.run(**{key: getattr(test, key) for key in "yu" if key != absent}) - test.x
    assert error[50:].std() < 0.5 * test.x.std()


@pytest.mark.parametrize(
    ("groups", "limit"),
    [({"x": blanking(0.95)}, 1.3), ({"y": blanking(0.5), "u": blanking(0.02)}, 1.35)],
    ids=["rare labels", "gaps"],
)
def test_it_learns_from_incomplete_runs(groups, limit):
    observer = nc.train(changed(RUNS, **groups), steps=400)
    assert settled_error(observer, TESTS) < limit * kalman_error()


def test_spikes_in_the_training_data_do_no_harm():
    spiked = changed(RUNS, y=lambda y: y + 1e4 * (np.arange(len(y)) % 70 == 33)[:, None])
    assert settled_error(nc.train(spiked, steps=300), TESTS) < 1.15 * kalman_error()


def test_each_state_may_have_its_own_clock():
    def on_two_clocks(x):
        rows = np.arange(len(x))[:, None]
        return np.where(np.hstack([rows % 10 == 0, rows % 14 == 3]), np.hstack([x, -x]), np.nan)

    estimates = nc.train(changed(RUNS, x=on_two_clocks), steps=200).run(TESTS[0].y, TESTS[0].u)
    assert ((estimates - TESTS[0].x * [1, -1])[50:].std(axis=0) < 1.3 * kalman_error()).all()


def test_constant_and_extreme_signals_train():
    def widened(runs):
        return changed(
            runs,
            y=lambda y: np.hstack([1e5 + y, 0 * y]),
            u=lambda u: np.hstack([1e-6 * u, 0 * u + 0.1]),
            x=lambda x: np.hstack([1e-6 * x, 0 * x + 7.0]),
        )

    [test] = widened(TESTS[:1])
    result = nc.train(widened(RUNS), steps=200).assess(test.y, test.u)
    assert (result.x_hat - test.x)[50:, 0].std() < 1.3e-6 * kalman_error()
    np.testing.assert_allclose(result.x_hat[:, 1], 7.0)
    assert np.isfinite(result.upper).all()
    assert (result.status[100:] != 0).mean() < 0.05


def test_another_device_trains_by_autograd(reactor_runs):
    errors = [
        nc.train(reactor_runs[:20], steps=30, device=device).info["curve"][-1]["validation"]
        for device in ("cpu", "cpu:0")
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.1)


def test_ctrl_c_keeps_the_best_weights(monkeypatch):
    record = budget.Budget.record

    def interrupting(self, *point):
        record(self, *point)
        if len(self.curve) == 2:
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(budget.Budget, "record", interrupting)
    monkeypatch.setattr("nlox_ctrl.training.stages.guard.guard_steps", lambda _: 200)
    handler = signal.getsignal(signal.SIGINT)
    observer = nc.train(RUNS, steps=10**7)
    assert observer.info["interrupted"]
    assert observer.info["steps"] < 1000
    assert settled_error(observer, TESTS) < 1.2 * kalman_error()
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_budget_in_seconds_follows_the_clock(monkeypatch):
    ticks = iter(np.arange(0, 1e4, 0.1))
    monkeypatch.setattr(budget, "time", type("Clock", (), {"perf_counter": lambda: next(ticks)}))
    assert 27 < nc.train(RUNS, seconds=30).info["seconds"] < 32


def test_the_bar_shows_the_validation_error_only_on_request(capsys):
    nc.train(RUNS[:20], steps=30)
    assert capsys.readouterr() == ("", "")
    nc.train(RUNS[:20], steps=30, progress=True)
    assert "validation error" in capsys.readouterr().err


def test_fine_tuning_adapts_to_a_changed_plant_with_little_data(reactor, reactor_observer):
    real = reactor.variant(parameters={"k1": 1.6599e6 * 0.7, "k3": 2.6745e12 * 1.3})
    few, tests = nc.simulate(real, 3, 200, seed=5), nc.simulate(real, 6, 200, seed=6)
    estimators = {
        "simulated": reactor_observer,
        "scratch": nc.train(few, steps=600),
        "tuned": nc.train(few, steps=600, start=reactor_observer),
    }
    errors = {name: settled_error(each, tests) for name, each in estimators.items()}
    assert errors["tuned"] < 0.7 * min(errors["simulated"], errors["scratch"])


def test_few_held_out_errors_give_a_warning():
    with pytest.warns(nc.NloxWarning, match="independent held-out errors"):
        nc.train(run(0, 300), structure="linear", steps=20)


@pytest.mark.parametrize(
    ("runs", "settings", "words"),
    [
        (RUNS[0][:40], {}, "Too little data"),
        (changed(RUNS, x=lambda x: x * np.nan), {}, "'x1' has 0 values"),
        ([RUNS[0], nc.Trajectory(RUNS[1].y, RUNS[1].u, RUNS[1].x, dt=1)], {}, "dt = 1"),
        (RUNS[0].y, {}, "must be a Trajectory"),
        (RUNS, {"structure": "papr"}, "Did you mean 'paper'"),
        (RUNS, {"seconds": -1}, "seconds must be"),
        (RUNS, {"steps": 2.5}, "steps must be"),
        (RUNS, {"device": "abacus"}, "cannot use the device"),
        (RUNS, {"checkpoint": "file"}, "belong to structure='paper'"),
        (RUNS, {"start": "file.nlox"}, "start must be an Observer"),
    ],
)
def test_bad_input_is_refused(runs, settings, words):
    with pytest.raises(nc.NloxError, match=words):
        nc.train(runs, **settings)


def test_a_start_with_other_signals_is_refused(observer):
    with pytest.raises(nc.NloxError, match="same signals"):
        nc.train(changed(RUNS, y=lambda y: np.hstack([y, y])), start=observer)


@pytest.mark.parametrize("name", ["tclab", "sru", "battery", "yeast"])
def test_real_logs_train_and_estimate(real_logs, name):
    from benchmarks.real_logs import CASES, errors_and_cover

    training, tests = CASES[name][0](real_logs, development=True)
    observer = nc.train(training, steps=500)
    [scored] = tests.values()
    errors = np.concatenate([errors_and_cover(observer, *entry)[0] for entry in scored])
    spread = np.nanstd(np.concatenate([r.x for r in training]), axis=0)
    assert (np.sqrt(np.mean(errors**2, axis=0)) < 0.8 * spread).all()


def test_bands_widen_where_the_networks_of_the_folds_disagree(reactor_runs):
    free = dict.fromkeys(reactor_runs[0].x_names, (None, None))
    observer, test = nc.train(reactor_runs[:4], steps=4000, bounds=free), reactor_runs[-1]
    # The shift is a fault, and the monitor's floor under a band would hide the spread.
    blind = replace(observer.model.monitor, gains=0 * observer.model.monitor.gains)
    blind = replace(blind, reach=1e6 + blind.reach, learned=0 * blind.learned)
    observer = nc.Observer(replace(observer.model, monitor=blind), 0.1, {})
    seen, unseen = (observer.assess(test.y + shift, test.u) for shift in (0.0, 0.5))
    alone = with_terms(observer.model, [(observer.model.parts[-1], np.ones(6))])
    plain = nc.Observer(alone, 0.1, {}).assess(test.y + 0.5, test.u)
    widths = [(r.upper - r.lower)[50:].mean() for r in (seen, plain, unseen)]
    assert widths[2] > 1.3 * max(widths[:2])


def test_a_few_adjacent_labels_in_a_long_run_train():
    rows = np.arange(2000)[:, None]
    [sparse] = changed([run(0, 2000)], x=lambda x: np.where(rows // 10 == 150, x, np.nan))
    result = nc.train(sparse, steps=20).assess(sparse.y, sparse.u)
    assert np.abs(result.x_hat - sparse.x)[1500:1510].max() < np.ptp(sparse.x[1500:1510])


def test_a_short_training_on_many_runs_knows_the_range_of_them_all():
    many = [run(seed, 100) for seed in range(900)]
    observer = nc.train(many, steps=20)
    assert observer.info["training_samples"] < 45_000
    status = observer.assess(*(np.array([getattr(r, key) for r in many]) for key in "yu")).status
    assert not (status & nc.Status.OUT_OF_RANGE).any()


def test_training_on_gaps_cuts_the_error_in_them():
    runs = nc.simulate(bioreactor.plant, 260, 150, tolerance=1e-6)
    y, u, x = (np.array([getattr(r, key) for r in runs[200:]]) for key in "yux")
    gapped = blanking(0.4)(y)

    def error(share):
        wrong = nc.train(runs[:200], steps=2000, plan=nc.Plan(gaps=share)).run(gapped, u) - x
        return np.sqrt(np.mean(wrong[:, 50:] ** 2))

    assert error(0.35) < 0.8 * error(0.0)


def test_shares_of_independent_errors_go_by_their_inverse_variances():
    shares = blend._shares(np.array([np.diag([3.0, 1.0]), np.diag([1.0, 9.0])]), [0, 1])
    np.testing.assert_allclose(shares, [[0.25, 0.9], [0.75, 0.1]], rtol=1e-6)


def test_no_fold_is_left_much_worse_than_with_the_linear_observer():
    # Independent errors. The network is far better in three folds, and far worse in the fourth.
    products = np.array([[np.diag([1.0, network])] for network in (0.1, 0.1, 0.1, 3.0)])
    pooled = blend._shares(products.sum(axis=0), [0, 1])
    assert blend._error(pooled, products[3]) > 1.1
    # (1 - s)² + 3 s² = 1 at s = 1/2.
    assert blend._no_fold_worse(pooled, products)[1, 0] == pytest.approx(0.5, abs=0.03)
    assert blend._no_fold_worse(pooled, products[:3]) == pytest.approx(pooled)
