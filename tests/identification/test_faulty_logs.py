"""Logs of a first-order lag, from its closed form, with faults put in."""

import numpy as np
import pytest
from scipy.signal import lfilter

import nlox_ctrl as nc
from tests.identification.cases import (
    ROUGH,
    TRUTH,
    assert_found,
    changed,
    logs,
    parameters,
    pendulum,
)

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
TRUE = {"gain": 1.7, "lag": 14.0}
ROWS = np.arange(600)
GARBAGE = np.random.default_rng(5).uniform(-400, 400, len(ROWS))


def log(u=None, lag=TRUE["lag"], noise=0.1):
    rng, pole = np.random.default_rng(3), np.exp(-1 / lag)
    u = np.repeat(rng.uniform(0, 8, 20), 30) if u is None else u
    return lfilter([0, TRUE["gain"] * (1 - pole)], [1, -pole], u) + rng.normal(0, noise, len(u)), u


def fitted(y, u, lag=(8.0, (2, 50)), delay=0.0, residual=False):
    plant = nc.Plant(
        states=[nc.State("level", (0, 15))],
        inputs=[nc.Input("flow", (0, 8), delay=delay)],
        outputs=[nc.Output("level", noise=0.1)],
        parameters=parameters({"gain": (1.2, (0.5, 3)), "lag": lag}),
        dynamics=lambda x, u, p: [(p.gain * u.flow - x.level) / p.lag],
        dt=1.0,
    )
    return nc.identify(plant, nc.Trajectory(y, u), residual=residual).fit


@pytest.mark.parametrize(
    ("rows", "wrong", "told"),
    [
        (np.r_[90:92], lambda y: -99, "2 of the readings of level as spikes"),
        (np.r_[200:235], lambda y: GARBAGE[:35], "3[45] of the readings of level as spikes"),
        (ROWS[5::11], lambda y: 1000 + GARBAGE[: len(y)], "55 of the readings of level as spikes"),
        (np.r_[300:312], lambda y: y + 2.5, "12 of the readings of level as spikes"),
        (np.r_[0, 1, 598, 599], lambda y: [50, 60, 1e30, 70], "4 of the readings of level as spi"),
        (np.r_[100:260], lambda y: y[0], "159 of the readings of level as frozen"),
        (np.r_[400:600], lambda y: y[0], "199 of the readings of level as frozen"),
        (np.r_[100:260], lambda y: 3e38, "159 .* as frozen and 1 .* as spikes"),
    ],
)
def test_faulty_readings_are_left_out_and_counted(rows, wrong, told):
    y, u = log()
    y[rows] = wrong(y[rows])
    with pytest.warns(nc.NloxWarning, match=told):
        fit = fitted(y, u)
    assert_found(fit, TRUE, within=0.01)
    assert len(fit.warnings) == 1 and fit.held_out[0].signal_deviation < 5


@pytest.mark.parametrize("delay", [0, 3])
@pytest.mark.parametrize(
    ("rows", "value"), [([1, 70, 71], -32768), (np.r_[50:150], 1e9), (np.r_[50:60], 13)]
)
def test_impossible_inputs_are_left_out(rows, value, delay):
    y, u = log()
    u = np.roll(u, -delay)
    u[rows] = value
    fit = fitted(y, u, delay=delay)
    assert_found(fit, TRUE, within=0.01)
    assert f"{len(rows)} of the values of flow as outside its bounds" in fit.warnings[0]


def test_a_frozen_logger_hides_the_inputs_too():
    y, u = log()
    y[140:290], u[140:290] = y[140], u[140]
    fit = fitted(y, u)
    assert_found(fit, TRUE, within=0.01)
    assert [level.on for level in fit.noise] == ["output"]


def test_spikes_in_a_label():
    runs = nc.simulate(pendulum(TRUTH), 2, 150, tolerance=1e-7)
    x = runs[1].x + np.random.default_rng(0).normal(0, 0.02, (150, 2))
    x[60:64, 1] += 40
    fit = nc.identify(pendulum(), [changed(runs[0], x=np.nan * x), changed(runs[1], x=x)]).fit
    assert_found(fit)
    assert "4 of the readings of speed as spikes" in fit.warnings[0]


def test_what_only_looks_like_a_fault_is_kept():
    pulses = fitted(*log(7.0 * (ROWS % 50 > 46), lag=0.6), lag=(1.0, (0.2, 3)))
    assert_found(pulses, TRUE | {"lag": 0.6}, within=0.03)
    y, u = log()
    beyond_the_bounds, coarse = fitted(*log(1.5 * u)), fitted(np.round(y / 0.7) * 0.7, u)
    at_rest = fitted(*log(u * (ROWS > 150), noise=0))
    heavy_tails = fitted(y + np.random.default_rng(0).laplace(0, 0.15, len(y)), u)
    fast = fitted(*log(lag=0.5), lag=(1.0, (0.2, 3)))
    for fit in (pulses, fast, beyond_the_bounds, coarse, at_rest, heavy_tails):
        assert not fit.warnings


@pytest.mark.parametrize(
    ("sensor", "named"),
    [
        (lambda y: y + 2, "an offset"),
        (lambda y: y - 0.15, "an offset"),
        (lambda y: y + ROWS / 500, "a drift"),
        (lambda y: np.r_[0, 0, y[:-2]], "a delay"),
    ],
)
def test_a_sensors_error_is_named_and_the_deviations_admit_it(sensor, named):
    y, u = log()
    fit = fitted(sensor(y), u)
    assert f"{named} in the sensor of level" in fit.warnings[0]
    assert_found(fit, TRUE, within=0.5)


def test_a_residual_does_not_hide_an_offset():
    y, u = log()
    fit = fitted(y + 2, u, residual=True)
    assert fit.residual is not None and "an offset in the sensor" in fit.warnings[0]


def test_a_sensors_gain_and_a_missing_force_in_a_nonlinear_plant():
    runs = [changed(run, y=1.2 * run.y) for run in logs(pendulum(TRUTH), 3, 200)]
    fit = nc.identify(pendulum(ROUGH), runs, residual=False).fit
    assert "an error of gain in the sensor of angle" in fit.warnings[0]
    assert_found(fit, within=0.2)
    fit = nc.identify(pendulum(), logs(pendulum(TRUTH, drag=0.8), 3, 200), residual=False).fit
    assert "a further term in the equation of speed" in fit.warnings[0]
    assert_found(fit, within=1.5)
