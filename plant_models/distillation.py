"""A binary distillation column: 32 liquid compositions, of which three are measured.

Constant relative volatility and molar overflow, with the sizes of Hahn and Edgar, "An improved
method for nonlinear model reduction using balancing of empirical gramians", Computers and Chemical
Engineering, 2002. Stage 1 is the condenser and stage 32 the reboiler. Time is in minutes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

import nlox_ctrl as nc

STAGES = 32
FEED_STAGE = 17
HOLDUPS = (0.5, *[0.25] * (STAGES - 2), 1.0)  # mol
DISTILLATE = 0.2  # mol/min


def dynamics(x: Any, u: Any, p: Any) -> list[Any]:
    reflux = u.reflux_ratio * DISTILLATE
    boilup = reflux + DISTILLATE
    # The net flow of the light component from each stage down to the next.
    down = [-DISTILLATE * x[0]]
    for stage in range(1, STAGES):
        liquid = reflux if stage < FEED_STAGE else reflux + u.feed
        vapour = p.volatility * x[stage] / (1 + (p.volatility - 1) * x[stage])
        down.append(liquid * x[stage - 1] - boilup * vapour)
    down.append((u.feed - DISTILLATE) * x[STAGES - 1])
    gained = [down[i] - down[i + 1] for i in range(STAGES)]
    gained[FEED_STAGE - 1] += u.feed * p.feed_fraction
    return [gain / holdup for gain, holdup in zip(gained, HOLDUPS, strict=True)]


def profile(rng: np.random.Generator) -> Any:
    """The column starts with a smooth profile from a light top to a heavy bottom."""
    top, middle, bottom = rng.uniform([0.7, 0.35, 0.05], [0.95, 0.65, 0.3])
    return np.interp(np.arange(1, STAGES + 1), [1, FEED_STAGE, STAGES], [top, middle, bottom])


plant = nc.Plant(
    name="distillation",
    states=[nc.State(f"x{i + 1}", (0.05, 0.95), "mol/mol", bounds=(0, 1)) for i in range(STAGES)],
    inputs=[nc.Input("reflux_ratio", (1.5, 5.0)), nc.Input("feed", (0.34, 0.46), unit="mol/min")],
    outputs=["x6", "x17", "x27"],
    parameters=[nc.Parameter("volatility", 1.6), nc.Parameter("feed_fraction", 0.5)],
    dynamics=dynamics,
    initial=profile,
    dt=1.0,
)
uncertain = plant.variant(parameters={"volatility": (1.2, 2.0), "feed_fraction": (0.375, 0.625)})
