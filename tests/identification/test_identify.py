import math

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import least_squares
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


def levels(fit):
    return {(level.on, level.name): level.fitted for level in fit.noise}


def test_values_and_deviations_are_those_of_least_squares_on_the_outputs():
    rng = np.random.default_rng(0)
    u = rng.normal(size=300)

    def response(a, b, first):
        return lfilter([0, b], [1, -a], u) + first * a ** np.arange(len(u))

    y = response(0.8, 0.5, 2.0) + rng.normal(0, 0.05, len(u))
    solved = least_squares(lambda v: response(*v) - y, [0.5, 1, 0])
    deviations = np.sqrt(np.linalg.inv(solved.jac.T @ solved.jac).diagonal() * solved.fun.var())
    plant = nc.Plant(
        states=[nc.State("x", 0.0)],
        inputs=[nc.Input("u", (-3, 3))],
        outputs=["x"],
        parameters=parameters({"a": (0.5, (0, 1)), "b": (1.0, (0, 2))}),
        dynamics=lambda x, u, p: [p.a * x.x + p.b * u.u],
        dt=1.0,
        discrete=True,
    )
    fitted = nc.identify(plant, nc.Trajectory(y, u))
    assert (np.abs(fitted.nominal_parameters - solved.x[:2]) < 0.1 * deviations[:2]).all()
    assert fitted.fit.deviations == pytest.approx(deviations[:2], rel=0.25)
    assert fitted.fit.first_states[0, 0] == pytest.approx(solved.x[2], abs=0.01)
    assert fitted.outputs[0].noise == pytest.approx(solved.fun.std(), rel=0.03)
    assert fitted.states[0].noise == 0
    assert fitted.fit.residual is None and not fitted.fit.warnings and plant.fit is None


def test_process_noise_is_found_on_the_state_that_has_it():
    runs = logs(pendulum(TRUTH, noise=0.03), 4, 300)
    fit = nc.identify(pendulum(sensor=0.0), runs, residual=False).fit
    assert_found(fit)
    assert levels(fit)["output", "angle"] == pytest.approx(0.02, rel=0.15)
    assert levels(fit)["state", "speed"] == pytest.approx(0.03, rel=0.3)
    assert fit.held_out[0].rmse < 0.8 * fit.held_out[0].rmse_before


def test_gaps_spikes_and_a_few_labels():
    rng, runs = np.random.default_rng(1), []
    for run in nc.simulate(pendulum(TRUTH), 3, 200, tolerance=1e-7):
        y, u = run.y.copy(), run.u.copy()
        y[rng.uniform(size=len(y)) < 0.3] = y[60:90] = u[120:130] = np.nan
        y[[20, 140]] = 99.0
        x = np.where(rng.uniform(size=(len(y), 1)) < 0.1, run.x[:, 1:], np.nan)
        noisy = x + rng.normal(0, 0.05, x.shape)
        runs.append(changed(run, y=y, u=u, x=noisy, x_names=["speed"])[: rng.integers(170, 200)])
    with pytest.warns(nc.NloxWarning, match="6 of the readings of angle as spikes"):
        fit = nc.identify(pendulum(), runs, residual=False).fit
    assert_found(fit)
    assert levels(fit)["label", "speed"] == pytest.approx(0.05, rel=0.35)
    assert not fit.contradicted and fit.held_out[0].signal_deviation < 1


def test_dead_times_and_a_slow_sensor_in_logs_that_start_in_mid_run():
    odd = {"torque": {"delay": 0.33}, "output": {"delay": 0.12, "every": 2, "resolution": 0.02}}
    runs = [run[41:] for run in logs(pendulum(TRUTH, **odd), 3, 250)]
    fitted = nc.identify(pendulum(**odd), runs)
    assert_found(fitted.fit)
    assert fitted.outputs[0].noise == pytest.approx(0.02, rel=0.15)
    assert not fitted.fit.warnings


def test_an_angle_that_wraps():
    def wheel(values):
        return nc.Plant(
            states=[nc.State("angle", (-3, 3), period=2 * math.pi), nc.State("speed", (0, 5))],
            inputs=[nc.Input("torque", (0, 4))],
            outputs=[nc.Output("angle", noise=0.05)],
            parameters=parameters(values),
            dynamics=lambda x, u, p: [x.speed, p.b * u.torque - p.c * x.speed],
            dt=0.1,
        )

    fit = nc.identify(wheel(ROUGH | {"g": 1.0}), logs(wheel(TRUTH))).fit
    assert_found(fit, within=0.02)
    assert fit.held_out[0].rmse < 0.08


def test_a_parameter_in_an_algebraic_equation():
    def dae(values):
        return nc.Plant(
            states=[nc.State("x", (0, 1))],
            algebraic=[nc.State("z", 0.5)],
            inputs=[nc.Input("u", (0, 2))],
            outputs=[nc.Output("z", noise=0.005)],
            parameters=parameters(values),
            dynamics=lambda x, u, p: [u.u - x.z],
            residuals=lambda x, u, p: [x.z + p.c * x.z**3 - x.x],
            dt=0.5,
        )

    fitted = nc.identify(dae({"c": ROUGH["c"]}), logs(dae({"c": 0.4}), 2, 80))
    assert_found(fitted.fit)
    assert float(fitted.z(1.4, 0.0, fitted.nominal_parameters)) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_the_scale_of_a_hidden_state_cannot_be_told(noise):
    def chain(values):
        return nc.Plant(
            states=[nc.State("hidden", (-1, 1), noise=noise), nc.State("seen", (-1, 1))],
            inputs=[nc.Input("u", (-1, 1))],
            outputs=[nc.Output("seen", noise=0.01)],
            parameters=parameters(values),
            dynamics=lambda x, u, p: [p.a * u.u - x.hidden, p.b * x.hidden - p.c * x.seen],
            dt=0.2,
        )

    rough = dict.fromkeys(["a", "b", "c", "unused"], (1.5, (0.5, 3)))
    runs = logs(chain({"a": 2.0, "b": 1.0, "c": 2.0}), 2, 300)
    with pytest.warns(nc.NloxWarning) as caught:
        fitted = nc.identify(chain(rough), runs, residual=False)
    assert fitted.fit.undetermined == (("a", "b"), ("unused",))
    assert "cannot tell a and b apart" in str(caught[0].message)
    rng = np.random.default_rng(0)
    a, b, c, _ = np.transpose([fitted.draw_parameters(rng) for _ in range(200)])
    assert np.median(np.abs(a * b / 2 - 1)) < 0.15 and a.std() > 0.1
    assert c.mean() == pytest.approx(2, rel=0.1)


def test_parameters_that_differ_between_runs_keep_their_spread():
    varied = pendulum(TRUTH | {"g": (9.0, (7, 11))})
    fit = nc.identify(pendulum(), logs(varied, 12, 100)).fit
    assert fit.spread[0] == pytest.approx(4 / math.sqrt(12), rel=0.4)
    assert (fit.spread[1:] < 0.03).all() and fit.residual is None
    assert_found(fit)


def test_a_residual_learns_the_missing_term_and_leaves_the_other_parameters_true():
    true = pendulum(TRUTH, drag=0.8, sensor=0.005)
    with pytest.warns(nc.NloxWarning, match="c and the residual"):
        fitted = nc.identify(pendulum(sensor=0.005), logs(true, 5, 300))
    assert fitted.fit.residual is not None and "kept" in str(fitted.fit)
    assert fitted.nominal_parameters[[0, 2]] == pytest.approx([9, 1.5], rel=0.02)
    speeds = np.linspace(-1.5, 1.5, 9)
    x = ca.DM(np.vstack([0 * speeds, speeds]))
    learned, exact = (plant.f(x, 0, plant.nominal_parameters).full() for plant in (fitted, true))
    assert learned == pytest.approx(exact, abs=0.06)


def test_a_residual_is_dropped_where_the_misfit_is_noise():
    class Own(nc.Plant):
        """A user's class, whose arguments are not a plant's."""

        def __init__(self):
            vars(self).update(vars(pendulum()))

    fit = nc.identify(Own(), logs(pendulum(TRUTH, noise=0.05), 3, 200)).fit
    assert fit.residual is None and "dropped" in fit.residual_verdict


def test_logs_of_a_slow_plant_that_start_far_from_its_initial_state():
    def furnace(core, wall, k):
        return nc.Plant(
            states=[nc.State("core", core), nc.State("wall", wall)],
            inputs=[nc.Input("heat", (0, 1))],
            outputs=[nc.Output("wall", noise=0.05)],
            parameters=parameters({"k": k}),
            dynamics=lambda x, u, p: [
                (100 * p.k * u.heat + 20 - x.core) / 3000,
                (x.core - x.wall) / 100,
            ],
            dt=1.0,
        )

    runs = logs(furnace(85, 75, 1.3), 1, 500)
    fit = nc.identify(furnace(20, 20, (1.0, (0.5, 2))), runs).fit
    assert_found(fit, {"k": 1.3})
    assert fit.first_states[0] == pytest.approx([85, 75], abs=0.2)
