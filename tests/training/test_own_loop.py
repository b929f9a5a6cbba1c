"""Runs that were simulated under a controller are joined by runs through the observer."""

import pickle

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.studies.judging.evidence import is_training_data

PLANT = nc.Plant(
    states=[nc.State("x", (-1, 1), noise=0.05)],
    inputs=[nc.Input("u", (-5, 5))],
    outputs=[nc.Output("x", noise=0.3)],
    dynamics=lambda x, u, p: [1.1 * x.x + u.u],
    discrete=True,
    dt=1.0,
)
GAIN = 0.3


def regulator(now):
    return [-GAIN * now.x.x]


def loop_error(observer):
    """Return the RMS state in the observer's own loop."""
    rng, state, x, u, path = np.random.default_rng(0), observer.initial_state(), 0.5, 0.0, []
    for _ in range(1000):
        x_hat, state = observer.step(state, [x + 0.3 * rng.normal()], [u])
        u = -GAIN * x_hat[0]
        path.append(x := np.clip(1.1 * x + u + 0.05 * rng.normal(), -100, 100))
    return np.sqrt(np.mean(np.square(path)))


def test_the_observer_holds_a_loop_that_one_from_the_true_state_alone_loses():
    runs = nc.simulate(PLANT, 100, 100, controller=regulator)
    observer, plain = (nc.train(given, steps=1500) for given in (runs, [run[:] for run in runs]))
    assert observer.info["own_loop_runs"] >= 60 and "own_loop_runs" not in plain.info
    assert loop_error(observer) < 1.5 * loop_error(nc.EKF(PLANT))
    assert loop_error(plain) > 10 * loop_error(observer)
    assert is_training_data(observer, runs)
    assert not is_training_data(observer, nc.simulate(PLANT, 5, 100, controller=regulator, seed=1))


def test_a_controller_that_fails_on_estimates_is_reported_and_training_goes_on():
    calls = iter(range(20 * 50))
    runs = nc.simulate(PLANT, 20, 50, controller=lambda now: [0 * next(calls) - GAIN * now.x.x])
    with pytest.warns(nc.NloxWarning) as caught:
        assert "own_loop_runs" not in nc.train(runs, steps=20).info
    assert any("acts on estimates failed" in str(each.message) for each in caught)


def test_runs_under_a_controller_can_be_sent_to_another_process():
    [run] = nc.simulate(PLANT, 1, 5, controller=lambda now: [0])
    assert b"lambda" not in pickle.dumps(run)
