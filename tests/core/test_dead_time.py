"""Dead time, inputs that sensors read, and coarse or slow sensors, against closed forms."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlox_ctrl as nc
from nlox_ctrl.plants.sampled import sampled

DT = 0.5


def lag(input_delay=0.0, output_delay=0.0, direct=0.0, **sensor):
    return nc.Plant(
        states=[nc.State("x", 0.0)],
        inputs=[nc.Input("u", (0, 1), delay=input_delay)],
        outputs=[nc.Output("y", delay=output_delay, **sensor)],
        dynamics=lambda x, u, p: [u.u - x.x],
        measure=lambda x, u, p: [x.x + direct * u.u],
        dt=DT,
    )


def from_rest(rng, samples, bounds):
    return np.r_[0, rng.uniform(*bounds, samples - 1)]


def response(u, delay, direct=0.0):
    """The sum of the lag's step responses, one for each change of `u`."""
    t = DT * np.arange(len(u))
    since = t[:, None] - t - delay
    steps = np.where(since > 1e-9, 1 - np.exp(-np.fmax(since, 0)) + direct, 0)
    return steps @ np.diff(u, prepend=0)


DELAYS = [(0, 0), (1.5, 0), (0.2, 0), (0, 1.0), (0, 0.15), (1.3, 0.85), (0.2, 0.3)]


@pytest.mark.parametrize("direct", [0.0, 2.0])
@pytest.mark.parametrize(("before", "after"), DELAYS)
def test_simulation_and_the_sampled_model_give_the_delayed_step_responses(before, after, direct):
    plant = lag(before, after, direct)
    [run] = nc.simulate(plant, 1, 20, inputs=from_rest)
    assert_allclose(run.x[:, 0], response(run.u[:, 0], before), atol=1e-6)
    expected = response(run.u[:, 0], before + after, direct)
    assert_allclose(run.y[:, 0], expected, atol=1e-6)
    model = sampled(plant)
    s = model.step.mapaccum(19)(np.zeros(model.size), run.u[:-1].T, 0, [])
    assert_allclose(model.measure(s, []).full()[0], expected[1:], atol=1e-4)


def test_a_fixed_step_and_a_run_under_feedback_hold_the_same_dead_time():
    plant = lag(1.3, 0.85, 2.0)
    [quick] = nc.simulate(plant, 1, 20, inputs=from_rest, tolerance=1e-6)
    assert_allclose(quick.y[:, 0], response(quick.u[:, 0], 2.15, 2.0), atol=1e-5)
    centred = nc.Plant(
        states=plant.states,
        inputs=[nc.Input("u", (-1, 1), delay=1.3)],
        outputs=plant.outputs,
        dynamics=plant.f,
        measure=plant.h,
        dt=DT,
    )
    [run] = nc.simulate(centred, 1, 20, controller=lambda now: [0.5 - 0.1 * now.y.y])
    assert_allclose(run.u[:, 0], 0.5 - 0.1 * run.y[:, 0])
    assert_allclose(run.y[:, 0], response(run.u[:, 0], 2.15, 2.0), atol=1e-6)


def test_a_delay_that_rounding_leaves_just_short_of_whole_samples_is_whole():
    plant = nc.Plant(
        states=[nc.State("x", 0.0)],
        inputs=[nc.Input("u", (0, 1), delay=0.3)],
        dynamics=lambda x, u, p: [u.u],
        discrete=True,
        dt=0.1,
    )
    [run] = nc.simulate(plant, 1, 12, inputs=from_rest)
    assert_allclose(run.x[4:], run.u[:-4])


def test_a_slow_coarse_sensor_reports_rounded_values_at_its_own_samples():
    [run] = nc.simulate(lag(every=3, resolution=0.05), 1, 30, inputs=from_rest)
    assert np.flatnonzero(np.isfinite(run.y)).tolist() == list(range(0, 30, 3))
    assert_allclose(run.y[::3], np.round(run.x[::3] * 20) / 20)
    noise = sampled(lag(resolution=0.12, noise=0.02)).output_noise
    assert noise == pytest.approx(math.sqrt(0.02**2 + 0.12**2 / 12))


def test_a_sensor_reads_the_input_before_the_sample_with_its_disturbance():
    plant = nc.Plant(
        states=[nc.State("charge", 0.0)],
        inputs=[nc.Input("current", (-2, 2), disturbance=0.3)],
        outputs=["drop"],
        dynamics=lambda x, u, p: [u.current],
        measure=lambda x, u, p: [u.current],
        dt=1.0,
    )
    [run] = nc.simulate(plant, 1, 200)
    assert plant.feedthrough and float(plant.h(0, 1.5, [])) == 1.5
    assert_allclose(run.y[1:, 0], np.diff(run.x[:, 0]), atol=1e-6)
    assert np.std(run.y[1:] - run.u[:-1]) == pytest.approx(0.3, rel=0.2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lag(-0.1), "delay of 'u'.*zero or more"),
        (lambda: lag(0, -1), "delay of 'y'.*zero or more"),
        (lambda: lag(1e9), "limit is 2,000"),
        (lambda: lag(every=0), "every.* of 'y'"),
        (lambda: lag(every=2.5), "whole number"),
        (lambda: lag(resolution=-1), "resolution of 'y'"),
        (lambda: nc.Input("u", (0, 1), manipulated="no"), "True or False"),
        (
            lambda: nc.Plant(
                states=[nc.State("x", 0.0)],
                outputs=[nc.Output("x", delay=1.5)],
                dynamics=lambda x, u, p: [x.x],
                discrete=True,
                dt=1,
            ),
            "no state between samples",
        ),
    ],
)
def test_what_no_sensor_or_pipe_can_do_is_refused(make, message):
    with pytest.raises(nc.NloxError, match=message):
        make()


def test_a_filter_finds_a_cell_s_charge_behind_its_voltage_drop():
    cell = nc.Plant(
        states=[nc.State("soc", (0.3, 0.9))],
        inputs=[nc.Input("current", (-2, 2), "A")],
        outputs=[nc.Output("voltage", "V", noise=0.002)],
        dynamics=lambda x, u, p: [-u.current / 3600],
        measure=lambda x, u, p: [3 + x.soc - 0.05 * u.current],
        dt=1,
    )
    [run] = nc.simulate(cell, runs=1, samples=200)
    assert np.abs(nc.EKF(cell).run(run.y, run.u) - run.x)[50:].max() < 0.005
