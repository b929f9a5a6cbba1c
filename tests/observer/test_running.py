"""`step` and `run`: timing, purity, shapes, and the agreement of the two runtimes."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import nlox_ctrl as nc
from nlox_ctrl.tape import program as runtime
from nlox_ctrl.tape.recorder import Recorder


@pytest.fixture
def signals(reactor_tests):
    y, u = (np.array([getattr(run, key) for run in reactor_tests]) for key in "yu")
    y[:, ::7, 0], u[:, 30:33] = np.nan, np.nan
    y[:, 90, 1] += 0.1
    return y, u


def test_step_run_and_a_batch_agree(reactor_observer, signals):
    y, u = signals
    batch, state = reactor_observer.assess(y, u), reactor_observer.initial_state()
    np.testing.assert_allclose(reactor_observer.run(y[3], u[3]), batch.x_hat[3], atol=1e-12)
    for k in range(120):
        before, u_prev = state.copy(), u[3, k - 1] if k else None
        one, following = reactor_observer.assess_step(state, y[3, k], u_prev)
        np.testing.assert_array_equal(reactor_observer.step(state, y[3, k], u_prev)[1], following)
        np.testing.assert_array_equal(state, before)
        np.testing.assert_allclose(one.lower, batch.lower[3, k], atol=1e-12)
        assert one.status == batch.status[3, k]
        state = following


@pytest.mark.skipif(runtime._interpreter is None, reason="the package was built with no C compiler")
def test_the_interpreter_agrees_with_numpy_on_unequal_runs(reactor_observer, signals, monkeypatch):
    y, u = (table.reshape(-1, 2) for table in signals)
    program = runtime.Interpreter(reactor_observer.record())
    starts = np.cumsum([0, 5, 0, 300, 1, 40, 77, 200, 3, 90, 150, 20])
    states = np.zeros((2, len(starts) - 1, program.state_size))
    compiled = program.run(y[: starts[-1]], u[: starts[-1]], starts, states[0])
    monkeypatch.setattr(runtime, "_interpreter", None)
    plain = program.run(y[: starts[-1]], u[: starts[-1]], starts, states[1])
    np.testing.assert_allclose(compiled, plain, atol=1e-11)
    np.testing.assert_allclose(*states, atol=1e-11)


def test_the_runtime_functions_match_numpy():
    ops, x = Recorder(1, 0), np.concatenate([np.linspace(-40, 40, 4001), [-1e9, 1e-300]])[:, None]
    tape = ops.finish(exp=ops.exp(ops.y), tanh=ops.tanh(ops.y))
    out = runtime.Interpreter(tape).run(x, x[:, :0], np.arange(len(x) + 1))
    np.testing.assert_allclose(out[:, :1], np.exp(x), rtol=1e-15, atol=1e-300)
    np.testing.assert_allclose(out[:, 1:], np.tanh(x), rtol=0, atol=5e-16)


def test_an_estimate_reads_y_up_to_now_and_u_up_to_the_last_sample(reactor_observer, reactor_tests):
    run = reactor_tests[0]
    original, nudge = reactor_observer.run(run.y, run.u), 1e-3 * (np.arange(250) == 100)[:, None]
    for y, u, first in ((run.y + nudge, run.u, 100), (run.y, run.u + nudge, 101)):
        assert np.flatnonzero((reactor_observer.run(y, u) != original).any(axis=1))[0] == first


def test_a_cold_start_ignores_the_previous_input(reactor_observer):
    cold, y = reactor_observer.initial_state(), [0.2, 0.1]
    assert not cold.any()
    results = [reactor_observer.step(cold, y, u) for u in ([3, 60], [np.nan, 1e9], None)]
    assert len({tuple(np.concatenate(result)) for result in results}) == 1


def test_a_start_in_mid_run_converges(reactor_observer, reactor_tests):
    y, u = (np.array([getattr(run, key) for run in reactor_tests]) for key in "yu")
    apart = (
        reactor_observer.run(y, u)[:, 200:] - reactor_observer.run(y[:, 100:], u[:, 100:])[:, 100:]
    )
    assert np.abs(apart).mean() < 1e-3


def test_wild_signals_give_finite_estimates(reactor_observer):
    rng = np.random.default_rng(0)
    y, u = rng.choice([1e6, -1e300, np.inf, np.nan, 0.1], size=(2, 2000, 2))
    result = reactor_observer.assess(y, u)
    assert np.isfinite([result.x_hat, result.lower, result.upper]).all()
    assert (result.status != 0).mean() > 0.99


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda o: o.run(np.zeros((2, 50)), np.zeros((50, 2))), "transposed"),
        (lambda o: o.run(np.zeros((50, 2)), np.zeros((49, 2))), "same number of samples"),
        (lambda o: o.run(np.zeros((50, 2))), "u is missing"),
        (lambda o: o.run(pd.DataFrame({"T [K]": [1.0]})), "has no column .* Rename"),
        (lambda o: o.step(o.initial_state(), [1, 2, 3], [1, 2]), r"2 values \(E, P\)"),
        (lambda o: o.step(np.zeros(3), [1, 2], [1, 2]), "initial_state"),
        (lambda o: o.step(o.initial_state() * np.nan, [1, 2], [1, 2]), "finite"),
        (lambda o: o.step(o.initial_state() + 1, [1, 2]), "u_prev must hold 2"),
        (lambda o: o.assess(np.zeros((5, 2)), np.zeros((5, 2)), level=90), "level must be"),
    ],
)
def test_bad_input_is_refused(reactor_observer, call, words):
    with pytest.raises(nc.NloxError, match=words):
        call(reactor_observer)


def test_running_a_saved_observer_imports_numpy_alone(reactor_observer, tmp_path):
    reactor_observer.save(tmp_path / "o.nlox")
    script = (
        "import sys, nlox_ctrl as nc; nc.load(sys.argv[1]).assess([[0.2, 0.1]], [[5, 90]]);"
        "print(*{'torch', 'numba', 'pandas', 'matplotlib', 'scipy', 'casadi'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, tmp_path / "o.nlox"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "\n"


def test_names_stay_text_in_a_notebook():
    y = np.random.default_rng(0).normal(size=3000)
    observer = nc.train(nc.Trajectory(y, x=y, x_names=["<b>"]), structure="linear", steps=5)
    assert "<b>" not in observer._repr_html_()
    assert "&lt;b&gt;" in observer._repr_html_()
