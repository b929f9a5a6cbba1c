"""A cooled, stirred tank with one exothermic reaction: the temperature is measured.

The reactor of Seborg, Edgar and Mellichamp, Process Dynamics and Control. The coolant stays below
the temperature at which it ignites. Time is in minutes.
"""

from __future__ import annotations

from typing import Any

import casadi as ca

import nlox_ctrl as nc

VOLUME = 100.0  # L
HEAT_CAPACITY = 239.0  # J/(L K)
REACTION_HEAT = 5e4  # J/mol
ACTIVATION = 8750.0  # K


def dynamics(x: Any, u: Any, p: Any) -> list[Any]:
    reaction = p.k0 * ca.exp(-ACTIVATION / x.T) * x.C_A
    heating = REACTION_HEAT * reaction + p.UA / VOLUME * (u.T_c - x.T)
    return [
        p.flow / VOLUME * (p.C_feed - x.C_A) - reaction,
        p.flow / VOLUME * (p.T_feed - x.T) + heating / HEAT_CAPACITY,
    ]


plant = nc.Plant(
    name="cstr",
    states=[
        nc.State("C_A", initial=(0.6, 1.0), unit="mol/L", bounds=(0, 2)),
        nc.State("T", initial=(300.0, 325.0), unit="K", bounds=(250, 600)),
    ],
    inputs=[nc.Input("T_c", (270.0, 294.0), unit="K")],
    outputs=["T"],
    parameters=[
        nc.Parameter("k0", 7.2e10, unit="1/min"),
        nc.Parameter("UA", 5e4, unit="J/(min K)"),
        nc.Parameter("flow", 100.0, unit="L/min"),
        nc.Parameter("C_feed", 1.0, unit="mol/L"),
        nc.Parameter("T_feed", 350.0, unit="K"),
    ],
    dynamics=dynamics,
    dt=0.05,
)
uncertain = plant.variant(parameters={"k0": (5.4e10, 9e10), "flow": (75.0, 125.0)})
