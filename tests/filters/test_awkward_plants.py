"""Angles, dead time, feedthrough and the like, in every filter."""

import dataclasses

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlox_ctrl as nc
from tests.filters import linear, plants
from tests.filters.plants import AWKWARD, TURN

pytestmark = pytest.mark.filterwarnings("error::nlox_ctrl.core.errors.NloxWarning")
kinds = pytest.mark.parametrize("kind", [nc.EKF, nc.UKF, nc.MHE])


def around(error, period=TURN):
    return (error + period / 2) % period - period / 2


def changed(group, name, **fields):
    entries = getattr(linear.plant, group)
    return {group: [dataclasses.replace(e, **fields) if e.name == name else e for e in entries]}


def linear_plant(**changes):
    keys = "states", "inputs", "outputs", "dt", "discrete"
    usual = {key: getattr(linear.plant, key) for key in keys}
    return nc.Plant(**usual | {"dynamics": linear.plant.f, "measure": linear.plant.h} | changes)


@kinds
@pytest.mark.parametrize("name", AWKWARD)
def test_estimates_are_close_and_their_bands_hold_the_truth(kind, name):
    plant = AWKWARD[name]
    run, estimator = nc.simulate(plant, 1, 100, seed=2)[0], kind(plant)
    result = estimator.assess(run.y, run.u, level=0.99)
    error = estimator.signals.x.difference(run.x, result.x_hat)
    assert (np.sqrt(np.mean(error[40:] ** 2, axis=0)) < 0.02 * estimator.signals.x.span).all()
    truth = result.x_hat + error
    assert np.mean((result.lower <= truth) & (truth <= result.upper)) > 0.9


@kinds
def test_an_angle_is_estimated_as_if_it_never_wrapped(kind):
    boat = plants.boat()
    straight = nc.Plant(
        states=[nc.State("heading", (0, 1)), boat.states[1]],
        inputs=boat.inputs,
        outputs=[nc.Output("heading", noise=0.02)],
        dynamics=boat.f,
        dt=boat.dt,
    )
    run = nc.simulate(straight, 1, 150)[0]
    settings = {"process_noise": 1e-3, "first_guess": [0.1, 1], "guess_error": 1.0}
    expected = kind(straight, outlier_limit=4, **settings).run(run.y, run.u)
    found = kind(boat, outlier_limit=4, **settings).assess(around(run.y), run.u)
    assert expected[-1, 0] > 3 * TURN and not found.status.any()
    assert_allclose(found.x_hat[:, 0], expected[:, 0] % TURN, atol=1e-6)
    assert (found.lower < found.x_hat).all() and (found.upper - found.lower)[:, 0].max() < 0.1


def test_sigma_points_more_than_half_a_turn_away_keep_their_side():
    ukf = nc.UKF(plants.boat(), first_guess=[3, 1], guess_error=[3.0, 0.1])
    assert ukf.run([[3.5 - TURN]], [[1]])[0, 0] == pytest.approx(3.5, abs=1e-3)
    blind = ukf.assess([[np.nan]], [[1]])
    assert (blind.upper - blind.lower)[0, 0] == pytest.approx(TURN)


@kinds
def test_a_delayed_input_is_the_kalman_filter_on_later_inputs(kind):
    plant = linear_plant(**changed("inputs", "q", delay=3.0))
    run = nc.simulate(plant, 1, 120)[0]
    u = np.column_stack([run.u[:, 0], np.roll(run.u[:, 1], 3)])
    estimates = kind(plant, **linear.SETTINGS).run(run.y, run.u)
    assert_allclose(estimates[90:], linear.kalman(run.y, u)[90:], atol=1e-6)


@kinds
def test_delayed_outputs_are_the_kalman_filter_and_a_prediction(kind):
    plant = linear_plant(outputs=[dataclasses.replace(o, delay=2.0) for o in linear.plant.outputs])
    run = nc.simulate(plant, 1, 120)[0]
    expected = linear.kalman(run.y[2:], run.u[:-2])
    for u in (run.u[:-2], run.u[1:-1]):
        expected = expected @ linear.A.T + u @ linear.B.T
    estimates = kind(plant, **linear.SETTINGS).run(run.y, run.u)
    assert_allclose(estimates[90:], expected[88:], atol=1e-6)


@kinds
def test_an_output_reads_the_input_that_acted_until_the_sample(kind):
    plant = linear_plant(measure=lambda x, u, p: ca.DM(linear.C) @ x[:] + ca.vertcat(3 * u.q, 0))
    run = nc.simulate(plant, 1, 120)[0]
    y = run.y - np.outer(np.roll(run.u[:, 1], 1), [3, 0])
    estimates = kind(plant, **linear.SETTINGS).run(run.y, run.u)
    assert_allclose(estimates[90:], linear.kalman(y, run.u)[90:], atol=1e-6)


def test_a_states_noise_and_a_sensors_resolution_are_the_default_noises():
    noises = zip(linear.plant.states, linear.SETTINGS["process_noise"], strict=True)
    plant = linear_plant(
        states=[dataclasses.replace(state, noise=noise) for state, noise in noises],
        **changed("outputs", "twice", noise=0.0, resolution=0.2 * np.sqrt(12), every=4),
    )
    run = nc.simulate(plant, 1, 40)[0]
    guess = {key: linear.SETTINGS[key] for key in ("first_guess", "guess_error")}
    assert_allclose(nc.EKF(plant, **guess).run(run.y, run.u), linear.kalman(run.y, run.u))


@kinds
def test_a_tank_that_runs_empty_is_followed_within_its_bounds(kind):
    pump = np.repeat([0.8, 0.0, 0.6], [30, 60, 40])
    run = nc.simulate(AWKWARD["empty tank"], 1, 130, inputs=lambda *_: pump)[0]
    result = kind(AWKWARD["empty tank"]).assess(run.y, run.u)
    assert np.abs(result.x_hat - run.x)[30:].max() < 0.03
    assert result.lower.min() == 0 and (result.lower <= result.x_hat).all()


@kinds
def test_tiny_states_are_estimated_like_ordinary_ones(kind):
    run = nc.simulate(plants.lags(), 1, 60)[0]
    tiny = kind(AWKWARD["tiny"]).run(1e-9 * run.y, 1e-9 * run.u)
    assert_allclose(1e9 * tiny, kind(plants.lags()).run(run.y, run.u), atol=1e-6)


def test_tuning_judges_an_angle_on_the_circle():
    runs = nc.simulate(AWKWARD["angle"], 3, 200)
    tuned = nc.tune(nc.EKF, AWKWARD["angle"], runs[:2], trials=6)
    result = tuned.assess(runs[2].y, runs[2].u)
    error = around(result.x_hat - runs[2].x, 360)[20:, 0]
    assert np.sqrt(np.mean(error**2)) < 1
    assert 0.7 < np.mean(np.abs(error) < (result.upper - result.x_hat)[20:, 0]) < 0.99


def test_what_cannot_be_handled_is_named():
    with pytest.raises(nc.NloxError, match="dead times hold 300 more values"):
        nc.EKF(linear_plant(**changed("inputs", "q", delay=300.0)))
    with pytest.raises(nc.NloxError, match="RiccatiEKF cannot handle an angle"):
        nc.RiccatiEKF(plants.boat())
