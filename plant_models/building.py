"""A heated building: the weather is known but not ours to set, and the heat arrives late.

Three heat stores (radiators, room air with the furniture, and walls) exchange heat through fixed
conductances. The heat from people and machines wanders, and is not measured. One coarse thermometer
reads the air. Time is in hours.
"""

from __future__ import annotations

from typing import Any

import numpy as np

import nlox_ctrl as nc

RADIATORS, AIR, WALLS = 0.4, 1.5, 12.0  # kWh/K
DT = 0.25


def dynamics(x: Any, u: Any, p: Any) -> list[Any]:
    emitted = p.emission * (x.radiator - x.air)
    to_walls = p.surface * (x.air - x.wall)
    gained = emitted + x.gains + p.windows * u.sun
    return [
        (u.heat - emitted) / RADIATORS,
        (gained - to_walls - p.ventilation * (x.air - u.outside)) / AIR,
        (to_walls - p.insulation * (x.wall - u.outside)) / WALLS,
        (0.8 - x.gains) / 24,
    ]


plant = nc.Plant(
    name="building",
    states=[
        nc.State("radiator", (25, 45), "°C"),
        nc.State("air", (18, 23), "°C"),
        nc.State("wall", (16, 21), "°C"),
        nc.State("gains", (0.3, 1.3), "kW", bounds=(0, 3), noise=0.03),
    ],
    inputs=[
        nc.Input("heat", (0, 12), "kW", delay=0.6),
        nc.Input("outside", (-12, 15), "°C", manipulated=False),
        nc.Input("sun", (0, 0.6), "kW/m2", manipulated=False),
    ],
    outputs=[nc.Output("air", "°C", noise=0.03, resolution=0.1)],
    parameters=[
        nc.Parameter("emission", 0.3, "kW/K"),
        nc.Parameter("surface", 1.0, "kW/K"),
        nc.Parameter("ventilation", 0.15, "kW/K"),
        nc.Parameter("insulation", 0.2, "kW/K"),
        nc.Parameter("windows", 8.0, "m2"),
    ],
    dynamics=dynamics,
    dt=DT,
)


def controller(now: Any) -> list[float]:
    """A weather-compensated thermostat with dither, set at random.

    Under random inputs the air would range over 40 K, and training would be wasted on
    temperatures that no building has.
    """
    if now.k == 0 or now.rng.uniform() < 1 / 50:
        now.memory["target"] = now.rng.uniform(18, 24)
    target = now.memory["target"]
    steady = 0.32 * (target - now.u.outside) - 8 * now.u.sun - 0.8
    return [steady + 1.5 * (target - now.y.air) + 0.3 * (now.u.heat - 6)]


# Three winter days: a sunny one, a cold front with clouds, and a clear cold one.
_hours = np.arange(0, 72, DT)
_daily = np.cos(2 * np.pi * (_hours - 13) / 24)
weather = {
    "outside": (4 * _daily + np.interp(_hours, [30, 36], [4, -5])).tolist(),
    "sun": (np.fmax(_daily - 0.4, 0) * np.repeat([0.8, 0.2, 0.9], 96)).tolist(),
}
task = nc.Task(
    setpoints={"air": 21.0},
    samples=len(_hours),
    scales={"air": 0.5},
    economic_cost=lambda x, u: 0.05 * u.heat,
    known_inputs=weather,
    preview=True,
)
