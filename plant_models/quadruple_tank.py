"""Four coupled water tanks fed by two pumps: the lower two levels are measured.

Johansson, "The quadruple-tank process", IEEE Transactions on Control Systems Technology, 2000, at
its minimum-phase setting. Time is in seconds.
"""

from __future__ import annotations

from typing import Any

import casadi as ca

import nlox_ctrl as nc

GRAVITY = 981.0  # cm/s²
AREAS = (28.0, 32.0, 28.0, 32.0)  # cm²
EMPTY = 1e-3  # cm; the outflow's derivative is infinite at a level of zero


def dynamics(x: Any, u: Any, p: Any) -> list[Any]:
    outlets = (p.a1, p.a2, p.a3, p.a4)
    q1, q2, q3, q4 = (
        outlet * ca.sqrt(2 * GRAVITY * ca.fmax(level, EMPTY))
        for outlet, level in zip(outlets, x, strict=True)
    )
    pump1, pump2 = p.k1 * u.v1, p.k2 * u.v2
    net_flows = [
        p.gamma1 * pump1 + q3 - q1,
        p.gamma2 * pump2 + q4 - q2,
        (1 - p.gamma2) * pump2 - q3,
        (1 - p.gamma1) * pump1 - q4,
    ]
    return [net / area for net, area in zip(net_flows, AREAS, strict=True)]


plant = nc.Plant(
    name="quadruple-tank",
    states=[
        *(nc.State(name, (5.0, 18.0), "cm", bounds=(EMPTY, 50)) for name in ("h1", "h2")),
        *(nc.State(name, (0.5, 4.0), "cm", bounds=(EMPTY, 50)) for name in ("h3", "h4")),
    ],
    inputs=[nc.Input(name, (1.5, 4.0), unit="V") for name in ("v1", "v2")],
    outputs=["h1", "h2"],
    parameters=[
        *(nc.Parameter(name, 0.071, unit="cm²") for name in ("a1", "a3")),
        *(nc.Parameter(name, 0.057, unit="cm²") for name in ("a2", "a4")),
        nc.Parameter("k1", 3.33, unit="cm³/(V s)"),
        nc.Parameter("k2", 3.35, unit="cm³/(V s)"),
        nc.Parameter("gamma1", 0.7),
        nc.Parameter("gamma2", 0.6),
    ],
    dynamics=dynamics,
    dt=3.0,
)
uncertain = plant.variant(parameters={"k1": (2.4975, 4.1625), "k2": (2.5125, 4.1875)})
