"""The filter and the history, against closed forms."""

import numpy as np
import pytest
from scipy.signal import lfilter

from nlox_ctrl.blocks.drift import Drift
from nlox_ctrl.blocks.lab_fitting import Errors, fit_gains
from nlox_ctrl.tape.history import Coarse, picked, remembered
from nlox_ctrl.tape.program import Interpreter
from nlox_ctrl.tape.recorder import Recorder

NOISE = 0.3


def played(tape, table):
    return Interpreter(tape).run(table, table[:, :0], np.array([0, len(table)]))


def forecasts(rates, times, features, errors):
    """Return the mean and the variance that the filter gives each error, before it sees it."""
    ops = Recorder(2 + len(rates), 0)
    drift, later, row = Drift(ops, np.array(rates)[:, None]), ops.y[1:2], ops.y[2:]
    belief = drift.claim()
    ahead = drift.forecast(belief, row, ops.widen(NOISE, 1), ops.abs(later))
    following = drift.update(belief, row, ahead, later, ops.y[:1] - ahead.mean, ops.widen(1.0, 1))
    drift.keep(belief, following)
    gaps = times - np.r_[times[0], np.maximum.accumulate(times)[:-1]]
    tape = ops.finish(out=ops.concat([ahead.mean, ahead.variance]))
    return played(tape, np.column_stack([errors, gaps, features])).T


def gaussian_process(rates, times, features, errors):
    decays = np.exp(-abs(times[:, None] - times)[..., None] * rates)
    # What the passing error gains in size is independent of its past.
    grown = np.r_[0, np.diff(np.log(features[:, 0])).clip(0).cumsum()]
    decays[..., 0] *= np.exp(-abs(grown[:, None] - grown))
    kernel = np.einsum("if,jf,ijf->ij", features, features, decays) + NOISE**2 * np.eye(len(times))
    root = np.linalg.cholesky(kernel)
    return errors - np.diag(root) * np.linalg.solve(root, errors), np.diag(root) ** 2


@pytest.fixture
def results():
    rng = np.random.default_rng(0)
    features = np.column_stack([rng.uniform(0.5, 2, 25), rng.normal(size=(25, 3))])
    return rng.integers(1, 9, 25).cumsum() * 1.0, features, rng.normal(size=25)


def test_results_in_order_give_the_gaussian_process(results):
    # The mean of the drift is held, which is exact only where it does not fade.
    rates = [0.1, 0, 0, 0]
    assert np.allclose(forecasts(rates, *results), gaussian_process(rates, *results))
    rates = [0.1, 0.01, 0.02, 0.03]
    assert np.allclose(forecasts(rates, *results)[1], gaussian_process(rates, *results)[1])


def test_a_result_from_before_the_newest_is_exact_too(results):
    times, rates = np.array([20.0, 13.0, 26.0]), [0.1, 0, 0, 0]
    # With one feature at a time, the newest sample holds all that is known of the older one.
    for features in ([[1.0, 0, 0, 0]] * 3, [[1e-9, size, 0, 0] for size in (1.0, 0.7, 1.2)]):
        given = times, np.array(features), results[2][:3]
        assert np.allclose(forecasts(rates, *given), gaussian_process(rates, *given))


@pytest.mark.parametrize("oldest", [3, 700])
def test_each_column_is_read_at_its_own_age(oldest):
    rng, ops = np.random.default_rng(1), Recorder(4, 0)
    values, ages = rng.normal(size=(900, 2)), rng.integers(-1, oldest + 2, (900, 2))
    tape = ops.finish(out=picked(ops, remembered(ops, ops.y[:2], oldest, 1e5), ops.y[2:]))
    rows = np.arange(900)[:, None] - ages
    known = (ages >= 0) & (ages <= oldest) & (rows >= 0)
    expected = np.where(known, np.take_along_axis(values, rows.clip(0, 899), 0), 0)
    assert np.array_equal(played(tape, np.hstack([values, ages])), expected)


def test_a_coarse_history_gives_the_nearest_row_that_it_kept():
    ops, rows = Recorder(2, 0), np.arange(400.0)
    ages = np.random.default_rng(2).integers(2, 101, 400)
    past = Coarse(ops, ops.y[:1], ops.widen(0.0, 1), 100, 5)
    found = played(ops.finish(out=past.at(ops.y[1:])), np.column_stack([rows, ages]))[150:, 0]
    # Smoothing puts a ramp 4 samples behind.
    assert np.allclose(found + 4, 5 * np.round((rows - ages)[150:] / 5), atol=1e-3)


def test_the_fit_finds_the_process_that_made_the_errors():
    rng, count, rho = np.random.default_rng(3), 20_000, np.exp(-1 / 50)
    passing = lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=count))
    errors = 2 * passing + 1.2 * rng.normal(size=count)
    features = np.column_stack([np.ones((count, 2)), rng.normal(size=(count, 2))])
    settings, unit = fit_gains([Errors(np.arange(count), errors, features)], 4, rng)
    assert settings[:2] * unit == pytest.approx([1.2, 2], rel=0.25)
    assert 25 < settings[5] < 100
    assert (settings[3:5] * unit < 0.4).all()
