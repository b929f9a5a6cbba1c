"""Rössler's chaotic system. It has no input, and its second state is measured.

Rössler, "An equation for continuous chaos", Physics Letters A, 1976.
"""

from __future__ import annotations

from typing import Any

import nlox_ctrl as nc


def dynamics(x: Any, u: Any, p: Any) -> list[Any]:
    return [-x.x2 - x.x3, x.x1 + p.a * x.x2, p.b + x.x3 * (x.x1 - p.c)]


plant = nc.Plant(
    name="rossler",
    states=[
        nc.State("x1", initial=(-6.0, 6.0)),
        nc.State("x2", initial=(-6.0, 6.0)),
        nc.State("x3", initial=(0.0, 0.5), bounds=(0, 200)),
    ],
    outputs=["x2"],
    parameters=[nc.Parameter("a", 0.2), nc.Parameter("b", 0.2), nc.Parameter("c", 5.7)],
    dynamics=dynamics,
    dt=0.1,
)
uncertain = plant.variant(parameters={"a": (0.15, 0.25), "c": (4.275, 7.125)})
