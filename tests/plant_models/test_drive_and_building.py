import dataclasses
import math
import shlex

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import nlox_ctrl as nc
from plant_models import building, pmsm


def rate(plant, x, u):
    return plant.f(x, u, plant.nominal_parameters).full().ravel()


def test_the_motor_s_power_goes_into_heat_stored_energy_and_the_load():
    x, u = np.array([1.5, -2.0, 300.0, 0.7, 0.2]), np.array([12.0, -7.0])
    current, speed, change = x[:2], x[2] / 4, rate(pmsm.plant, x, u)
    stored = 1.5 * 2e-3 * current @ change[:2] + 5e-4 * speed * change[2] / 4
    lost = 1.5 * 0.5 * current @ current + 1e-4 * speed**2
    assert 1.5 * u @ current == pytest.approx(stored + lost + x[4] * speed)


def test_the_drive_s_controller_keeps_it_turning_through_every_angle():
    for run in nc.simulate(pmsm.plant, 2, 400, controller=pmsm.controller):
        assert np.abs(run.x[:, 2]).min() > 50 and np.hypot(*run.x[:, :2].T).max() < 7
        assert -math.pi <= run.x[:, 3].min() < -3 and 3 < run.x[:, 3].max() < math.pi


def test_the_drive_s_mpc_reaches_its_speed_with_no_current_wasted():
    task = dataclasses.replace(pmsm.task, setpoints={"speed": 350}, samples=150)
    loop = nc.closed_loop(pmsm.plant, nc.MPC(pmsm.plant, task), x0=[0, 0, 250, 2, 0.3])
    i_alpha, i_beta, speed, angle, load = loop.run.x[-1]
    assert loop.failures == 0 and speed == pytest.approx(350, rel=0.03)
    assert i_alpha * math.cos(angle) + i_beta * math.sin(angle) == pytest.approx(0, abs=0.1)
    assert math.hypot(i_alpha, i_beta) == pytest.approx(load / 0.3, abs=0.2)


def test_at_rest_the_building_loses_all_its_heat_through_two_paths():
    x = optimize.fsolve(lambda x: rate(building.plant, x, [5, -3, 0.1]), [30, 20, 18, 1])
    conductance = 0.15 + 1 / (1 / 1.0 + 1 / 0.2)
    assert_allclose(x[1], -3 + (5 + 0.8 + 0.8) / conductance)


def test_a_forecast_lowers_the_building_s_cost():
    morning = {name: series[28:68] for name, series in building.weather.items()}
    task = dataclasses.replace(building.task, samples=40, known_inputs=morning)

    def cost(preview):
        mpc = nc.MPC(building.plant, dataclasses.replace(task, preview=preview))
        return nc.closed_loop(building.plant, mpc, x0=[38, 21, 18, 0.8]).cost

    assert cost(True) < 0.9 * cost(False)


def test_the_command_simulates_the_drive_under_feedback_and_passes_its_angle_on(nlox, tmp_path):
    status, out, _ = nlox("simulate", "pmsm", "--samples", "60", "-o", tmp_path / "run.csv")
    words = shlex.split(out.splitlines()[-1])
    assert status == 0 and {f"angle={2 * math.pi!r}", "load=-0.5,0.5"} <= set(words)
    [run] = nc.read_runs(tmp_path / "run.csv", inputs=["v_alpha", "v_beta"], states=["speed"])
    [expected] = nc.simulate(pmsm.plant, 1, 60, controller=pmsm.controller)
    assert_allclose(run.u, expected.u, atol=1e-4)
