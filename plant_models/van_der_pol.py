"""Van der Pol's oscillator, which settles on a limit cycle. It has no input.

Van der Pol, "On relaxation-oscillations", Philosophical Magazine, 1926.
"""

from __future__ import annotations

from typing import Any

import nlox_ctrl as nc


def dynamics(x: Any, u: Any, p: Any) -> list[Any]:
    return [x.velocity, p.mu * (1 - x.position**2) * x.velocity - x.position]


plant = nc.Plant(
    name="van-der-pol",
    states=[nc.State("position", initial=(-2.0, 2.0)), nc.State("velocity", initial=(-2.0, 2.0))],
    outputs=["position"],
    parameters=[nc.Parameter("mu", 1.0)],
    dynamics=dynamics,
    dt=0.1,
)
uncertain = plant.variant(parameters={"mu": (0.75, 1.25)})
