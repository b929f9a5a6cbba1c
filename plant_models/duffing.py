"""Duffing's oscillator, a forced mass on a hardening spring: the position is measured."""

from __future__ import annotations

from typing import Any

import nlox_ctrl as nc


def dynamics(x: Any, u: Any, p: Any) -> list[Any]:
    spring = p.stiffness * x.position + p.hardening * x.position**3
    return [x.velocity, u.force - p.damping * x.velocity - spring]


plant = nc.Plant(
    name="duffing",
    states=[nc.State("position", initial=(-1.0, 1.0)), nc.State("velocity", initial=(-1.0, 1.0))],
    inputs=[nc.Input("force", (-1.0, 1.0))],
    outputs=["position"],
    parameters=[
        nc.Parameter("damping", 0.3),
        nc.Parameter("stiffness", 1.0),
        nc.Parameter("hardening", 1.0),
    ],
    dynamics=dynamics,
    dt=0.1,
)
uncertain = plant.variant(parameters={"damping": (0.225, 0.375), "stiffness": (0.75, 1.25)})
