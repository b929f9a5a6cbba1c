"""A sensorless drive: a surface permanent-magnet motor whose two currents alone are measured.

The model is in the stator's αβ frame. Speed and angle are electrical, and time is in seconds. The
rotor shows only through its back-EMF, so it must turn: simulate it with `controller`.
"""

from __future__ import annotations

import cmath
import math
from typing import Any

import casadi as ca
import numpy as np

import nlox_ctrl as nc

POLE_PAIRS = 4
RESISTANCE, INDUCTANCE, FLUX = 0.5, 2e-3, 0.05
SPEEDS = (80.0, 400.0)  # rad/s, in either direction
MOST_CURRENT = 5.0  # A
DT = 2e-4


def dynamics(x: Any, u: Any, p: Any) -> list[Any]:
    sin, cos = ca.sin(x.angle), ca.cos(x.angle)
    torque = 1.5 * POLE_PAIRS * p.flux * (x.i_beta * cos - x.i_alpha * sin)
    return [
        (u.v_alpha - p.R * x.i_alpha + p.flux * x.speed * sin) / p.L,
        (u.v_beta - p.R * x.i_beta - p.flux * x.speed * cos) / p.L,
        (POLE_PAIRS * (torque - x.load) - p.friction * x.speed) / p.J,
        x.speed,
        0,
    ]


def _turning(rng: np.random.Generator) -> list[float]:
    speed = rng.choice([-1, 1]) * rng.uniform(*SPEEDS)
    return [*rng.uniform(-1, 1, 2), speed, rng.uniform(-math.pi, math.pi), rng.uniform(-0.3, 0.3)]


plant = nc.Plant(
    name="pmsm",
    states=[
        nc.State("i_alpha", (-1, 1), "A"),
        nc.State("i_beta", (-1, 1), "A"),
        nc.State("speed", (-SPEEDS[1], SPEEDS[1]), "rad/s"),
        nc.State("angle", (-math.pi, math.pi), "rad", period=2 * math.pi),
        nc.State("load", (-0.3, 0.3), "N m", bounds=(-0.5, 0.5), noise=2e-3),
    ],
    inputs=[nc.Input("v_alpha", (-30, 30), "V"), nc.Input("v_beta", (-30, 30), "V")],
    outputs=[nc.Output("i_alpha", "A", noise=0.02), nc.Output("i_beta", "A", noise=0.02)],
    parameters=[
        nc.Parameter("R", RESISTANCE, "ohm"),
        nc.Parameter("L", INDUCTANCE, "H"),
        nc.Parameter("flux", FLUX, "Wb"),
        nc.Parameter("J", 5e-4, "kg m2"),
        nc.Parameter("friction", 1e-4, "N m s"),
    ],
    dynamics=dynamics,
    initial=_turning,
    dt=DT,
)


def controller(now: Any) -> list[float]:
    """Field-oriented control of the speed, to set-points that change at random.

    Its angle is off by a random amount, and its voltages are dithered. Otherwise they would give
    the true angle away, and an observer would learn to read it from them.
    """
    x, rng, memory = now.x, now.rng, now.memory
    if now.k == 0:
        memory.update(direction=math.copysign(1, x.speed), integral=0.0)
    if now.k == 0 or rng.uniform() < 1 / 200:
        memory["speed"] = memory["direction"] * rng.uniform(*SPEEDS)
        memory["angle error"] = rng.normal(0, 0.2)
    error = memory["speed"] - x.speed
    wanted = 0.05 * error + memory["integral"]
    if abs(wanted) < MOST_CURRENT:
        memory["integral"] += DT * error
    # Vectors are complex numbers: d + jq in the rotor's frame, and α + jβ in the stator's.
    rotor = cmath.exp(1j * (x.angle + memory["angle error"]))
    current = complex(now.y.i_alpha, now.y.i_beta) / rotor
    target = 1j * min(max(wanted, -MOST_CURRENT), MOST_CURRENT)
    steady = RESISTANCE * target + 1j * x.speed * (INDUCTANCE * current + FLUX)
    voltage = (steady + 3.0 * (target - current)) * rotor + complex(*rng.normal(0, 1.0, 2))
    return [voltage.real, voltage.imag]


task = nc.Task(
    setpoints={"speed": (200.0, 350.0, 150.0)},
    samples=600,
    scales={"speed": 50.0},
    economic_cost=lambda x, u: 0.01 * (x.i_alpha**2 + x.i_beta**2),
    limits=dict.fromkeys(("i_alpha", "i_beta"), (-MOST_CURRENT, MOST_CURRENT)),
)
