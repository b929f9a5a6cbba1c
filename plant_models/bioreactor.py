"""A chemostat with Contois growth: biomass is measured, substrate is not.

The first case study of Woelk, Morris and Tang (arXiv 2602.24252).
"""

from __future__ import annotations

from typing import Any

import nlox_ctrl as nc


def dynamics(x: Any, u: Any, p: Any) -> list[Any]:
    growth = p.max_growth * x.x2 / (p.saturation * x.x1 + x.x2) * x.x1
    return [growth - u.u * x.x1, -growth + u.u * (p.feed - x.x2)]


plant = nc.Plant(
    name="bioreactor",
    states=[
        nc.State("x1", initial=(0.05, 0.1), bounds=(1e-6, 1.0)),
        nc.State("x2", initial=(0.05, 0.1), bounds=(1e-6, 1.0)),
    ],
    inputs=[nc.Input("u", bounds=(0.05, 0.8))],
    outputs=["x1"],
    parameters=[
        nc.Parameter("max_growth", 1.0),
        nc.Parameter("saturation", 1.0),
        nc.Parameter("feed", 0.1),
    ],
    dynamics=dynamics,
    dt=0.1,
)
disturbed = plant.variant(disturbance={"u": 0.01}, name="bioreactor-disturbed")
paper_inputs = {"u": nc.LogNormalSteps(mean=0.4, std=0.2)}
task = nc.Task(
    setpoints={"x2": (0.06, 0.03, 0.05, 0.035, 0.055)},
    rate_limits={"u": 0.2},
    disturbances={"u": (0.0, 0.12, -0.12)},
)
