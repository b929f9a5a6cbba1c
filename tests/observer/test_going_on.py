"""Going on from a state, the fingerprint, and DataFrames."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import nlox_ctrl as nc
from tests.compatibility import __file__ as compatibility

FILE = compatibility.replace("__init__.py", "format_2/observer.nlox")


@pytest.fixture(scope="module")
def observer():
    return nc.load(FILE)


@pytest.fixture(scope="module")
def signals(observer):
    rng = np.random.default_rng(0)
    y, u = (
        g.mean + 0.3 * g.scale * rng.normal(size=(2, 60, len(g.names)))
        for g in observer.signals[:2]
    )
    y[:, 20:24] = np.nan
    return y, u


@pytest.fixture
def log(observer, signals):
    times = pd.date_range("2025-03-30", periods=60, freq=f"{observer.dt}s", tz="Europe/Oslo")
    table = np.hstack([signals[1][0], signals[0][0]])
    return pd.DataFrame(table, times, [*observer.u_names, *observer.y_names]).assign(note="text")


@pytest.mark.parametrize("runs", [0, slice(None)])
def test_chunks_give_the_numbers_of_one_batch(observer, signals, runs):
    y, u = (table[runs] for table in signals)
    whole = observer.assess(y, u)
    state, u_prev = observer.initial_state(), None
    for a, b in pairwise([0, 1, 22, 22, 60]):
        rows = (..., slice(a, b), slice(None))
        x_hat, plain = observer.run(y[rows], u[rows], state=state, u_prev=u_prev)
        part, state = observer.assess(y[rows], u[rows], state=state, u_prev=u_prev)
        u_prev = u[..., b - 1, :]
        assert np.array_equal(plain, state)
        assert np.array_equal(x_hat, whole.x_hat[rows])
        assert np.array_equal(part.upper, whole.upper[rows])
        assert np.array_equal(part.status, whole.status[..., a:b])


def test_step_goes_on_from_run_and_the_given_state_is_kept(observer, signals):
    y, u = (table[0] for table in signals)
    cold = observer.initial_state()
    _, state = observer.run(y[:30], u[:30], state=cold)
    assert not cold.any()
    assert np.array_equal(observer.step(state, y[30], u[29])[0], observer.run(y, u)[30])


def test_a_bad_state_is_refused_by_run_and_restarts_assess(observer, signals):
    y, u = (table[0] for table in signals)
    _, state = observer.run(y, u, state=observer.initial_state())
    with pytest.raises(nc.NloxError, match="pass u_prev"):
        observer.run(y, u, state=state)
    with pytest.raises(nc.NloxError, match="goes with state"):
        observer.run(y, u, u_prev=u[0])
    with pytest.raises(nc.NloxError, match="each of the 2 runs"):
        observer.run(*signals, state=[state] * 3, u_prev=u[0])
    state[3] = np.nan
    for bad in (state, state[4:]):
        with pytest.raises(nc.NloxError, match="state must be"):
            observer.run(y, u, state=bad, u_prev=u[0])
    result, _ = observer.assess(y, u, state=state, u_prev=u[0])
    assert result.status[0] & nc.Status.RESTARTED
    assert np.array_equal(result.x_hat, observer.run(y, u))


def test_a_state_from_another_observer_of_the_same_size_is_refused(observer, signals, tmp_path):
    y, u = signals
    observer.save(tmp_path / "copy.nlox")
    linear, *rest = observer.model.parts
    parts = (replace(linear, rates=linear.rates * 0.999), *rest)
    other = nc.Observer(replace(observer.model, parts=parts), observer.dt, {})
    own, foreign = (o.step(o.initial_state(), y[0, 0])[1] for o in (observer, other))
    for call in (observer.run, observer.assess):
        with pytest.raises(nc.NloxError, match="another estimator"):
            call(y, u, state=[own, foreign], u_prev=u[0, 0])
    # The file, and the floats of an export, keep the checksum.
    nc.load(tmp_path / "copy.nlox").run(y, u, state=own.astype(np.float32), u_prev=u[0, 0])
    with pytest.raises(nc.NloxError, match="another estimator"):
        other.run(y, u, state=own.astype(np.float32), u_prev=u[0, 0])


def test_the_fingerprint_follows_the_weights(observer, tmp_path):
    observer.save(tmp_path / "copy.nlox")
    assert nc.load(tmp_path / "copy.nlox").fingerprint == observer.fingerprint
    other = nc.Observer(replace(observer.model, mix=observer.model.mix * 1.001), observer.dt, {})
    assert other.fingerprint != observer.fingerprint


def test_one_frame_goes_in_and_a_frame_with_its_times_comes_out(observer, signals, log):
    expected = observer.assess(signals[0][0], signals[1][0])
    assert type(observer.run(log)) is np.ndarray
    assert np.array_equal(observer.run(log.convert_dtypes()), expected.x_hat)
    frame, name = observer.assess(log).to_frame(), observer.x_names[-1]
    assert frame.index.equals(log.index)
    assert np.array_equal(frame[list(observer.x_names)], expected.x_hat)
    assert np.array_equal(frame[f"{name}_lower"], expected.lower[:, -1])
    assert np.array_equal(frame["status"], expected.status)
    assert expected.to_frame().index.equals(pd.RangeIndex(60))
    with pytest.raises(nc.NloxError, match="one run"):
        observer.assess(*signals).to_frame()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (np.r_[:9, 15:60], "follow a gap"),
        (np.r_[30:60, :30], "out of order"),
        (np.r_[:60:7], "apart"),
    ],
)
def test_rows_that_are_not_one_sample_apart_are_warned_of(observer, log, rows, message):
    with pytest.warns(nc.NloxWarning, match=message):
        observer.assess(log.iloc[rows]).to_frame()
