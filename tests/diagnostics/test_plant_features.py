import math

import casadi as ca

import nlox_ctrl as nc


def holds(plant):
    return {finding.name: finding.holds for finding in nc.diagnose(plant).findings}


def test_a_tank_that_runs_empty_behind_a_pipe_with_a_slow_sensor_is_stable_and_observable():
    tank = nc.Plant(
        states=[nc.State("level", (0.2, 1), bounds=(0, 5), noise=0.01)],
        inputs=[nc.Input("pump", (0, 1), delay=1.5)],
        outputs=[nc.Output("pressure", every=3, resolution=0.5)],
        dynamics=lambda x, u, p: [u.pump - ca.sqrt(ca.fmax(x.level, 0))],
        measure=lambda x, u, p: [x.level + u.pump**2],
        dt=0.5,
    )
    found = holds(tank)
    assert found["observable"] and found["incremental_stability"]


def test_runs_that_end_a_whole_turn_apart_have_met():
    vane = nc.Plant(
        states=[nc.State("angle", (0, 2 * math.pi), period=2 * math.pi)],
        outputs=["angle"],
        dynamics=lambda x, u, p: [x.angle - 0.5 * ca.sin(x.angle)],
        discrete=True,
        dt=1,
    )
    assert holds(vane)["incremental_stability"]
