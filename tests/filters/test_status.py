"""A filter that has seen no data takes its limits from its model."""

import dataclasses

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl import Status

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")


def heater(gain=2.0, **sensor):
    return nc.Plant(
        states=[nc.State("T", (0, 20), "degC")],
        inputs=[nc.Input("power", (0, 10), "kW")],
        outputs=[nc.Output("T", "degC", **{"noise": 0.2} | sensor)],
        dynamics=lambda x, u, p: [x.T + (gain * u.power - x.T) / 15],
        discrete=True,
        dt=1.0,
    )


plant = heater()
[RUN] = nc.simulate(plant, 1, 300)
kinds = pytest.mark.parametrize(
    "kind", [nc.EKF, nc.UKF, nc.MHE, lambda p: nc.ParticleFilter(p, 200)]
)


@kinds
@pytest.mark.parametrize(
    ("group", "rows", "change", "bit"),
    [
        ("y", slice(200, 201), -9999, Status.MEASUREMENT_REJECTED),
        ("y", slice(200, None), 273.15, Status.MEASUREMENT_REJECTED),
        ("y", slice(None), 273.15, Status.MEASUREMENT_REJECTED),
        ("u", slice(200, 201), 9999, Status.INPUT_REJECTED),
    ],
)
def test_what_is_impossible_counts_as_missing(kind, group, rows, change, bit):
    faulty, blank = ({"y": RUN.y.copy(), "u": RUN.u.copy()} for _ in range(2))
    faulty[group][rows] += change
    blank[group][rows] = np.nan
    estimator = kind(plant)
    found = estimator.assess(**faulty)
    np.testing.assert_array_equal(found.x_hat, estimator.run(**blank))
    assert np.count_nonzero(found.status & bit) == len(RUN.y[rows])


@kinds
def test_a_changed_plant_and_a_noisier_sensor_fail_the_innovation_test(kind):
    estimator, [changed] = kind(plant), nc.simulate(heater(gain=3.0), 1, 300)
    noisy = RUN.y + np.random.default_rng(0).normal(0, 2.0, RUN.y.shape)
    assert not estimator.assess(RUN.y, RUN.u).status.any()
    for y, u in ((changed.y, changed.u), (noisy, RUN.u)):
        assert np.mean(estimator.assess(y, u).status[50:] != 0) > 0.8


@pytest.mark.parametrize("sensor", [{"every": 40}, {"noise": 0.0, "resolution": 1.0}])
def test_a_slow_or_coarse_sensor_that_the_model_declares_is_no_alarm(sensor):
    declared = heater(**sensor)
    runs, ekf = nc.simulate(declared, 10, 300), nc.EKF(declared)
    status = np.array([ekf.assess(run.y, run.u).status for run in runs])
    assert np.mean(status & ~Status.MEASUREMENT_MISSING != 0) < 0.01
    assert any((nc.EKF(plant).assess(run.y, run.u).status > 3).any() for run in runs)


def test_it_follows_a_plant_far_from_its_typical_range_and_through_a_long_gap():
    cart = nc.Plant(
        states=[nc.State("position", (0, 1), noise=1.0)],
        outputs=[nc.Output("position", noise=0.1)],
        dynamics=lambda x, u, p: [x.position + 0.01],
        discrete=True,
        dt=1.0,
    )
    ekf = nc.EKF(cart, first_guess=1e5, guess_error=1.0)
    rng, span = np.random.default_rng(0), ekf.signals.y.span[0]
    y = 1e5 + 0.1 * rng.normal(size=(20_000, 1)) + rng.normal(size=(20_000, 1)).cumsum(axis=0)
    y[10:-10], y[-10:] = np.nan, y[-10:] + 2 * span
    found = dataclasses.replace(ekf, process_noise=span / 50).assess(y)
    assert not (found.status & Status.MEASUREMENT_REJECTED).any()
    assert abs(found.x_hat[-1] - y[-1]) < 1
