"""The Williams-Otto reactor: six mass fractions, of which E and P are measured.

The second case study of Woelk, Morris and Tang (arXiv 2602.24252). Time is in residence times.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

import nlox_ctrl as nc

HOLDUP = 2500.0  # kg
RESIDENCE_TIME = 263.2  # s


def dynamics(x: Any, u: Any, p: Any) -> list[Any]:
    kelvin = u.T_R + 273.15
    dilution = (p.F_A + u.F_B) / HOLDUP
    r1 = p.k1 * ca.exp(-6666.67 / kelvin) * x.A * x.B
    r2 = p.k2 * ca.exp(-8333.33 / kelvin) * x.B * x.C
    r3 = p.k3 * ca.exp(-11111.0 / kelvin) * x.C * x.P
    per_second = [
        p.F_A / HOLDUP - dilution * x.A - r1,
        u.F_B / HOLDUP - dilution * x.B - r1 - r2,
        -dilution * x.C + 2 * r1 - 2 * r2 - r3,
        -dilution * x.E + 2 * r2,
        -dilution * x.G + 1.5 * r3,
        -dilution * x.P + r2 - 0.5 * r3,
    ]
    return [RESIDENCE_TIME * rate for rate in per_second]


def charge(rng: np.random.Generator) -> list[float]:
    """The reactor starts filled with A and B alone."""
    a = rng.uniform(0.2, 0.6)
    return [a, 1 - a, 0, 0, 0, 0]


plant = nc.Plant(
    name="williams-otto",
    states=[
        nc.State("A", initial=(0.2, 0.6), unit="kg/kg", bounds=(0, 1)),
        nc.State("B", initial=(0.4, 0.8), unit="kg/kg", bounds=(0, 1)),
        *(nc.State(name, initial=0.0, unit="kg/kg", bounds=(0, 1)) for name in "CEGP"),
    ],
    inputs=[nc.Input("F_B", (3.0, 9.0), unit="kg/s"), nc.Input("T_R", (60.0, 130.0), unit="°C")],
    outputs=["E", "P"],
    parameters=[
        nc.Parameter("k1", 1.6599e6, unit="1/s"),
        nc.Parameter("k2", 7.2117e8, unit="1/s"),
        nc.Parameter("k3", 2.6745e12, unit="1/s"),
        nc.Parameter("F_A", 3.5, unit="kg/s"),
    ],
    dynamics=dynamics,
    initial=charge,
    dt=0.1,
)
disturbed = plant.variant(disturbance={"F_B": 1.2}, name="williams-otto-disturbed")
paper_inputs = {
    "F_B": nc.NormalSteps(6.0, 1.0, hold=50),
    "T_R": nc.NormalSteps(100.0, 15.0, hold=50),
}
task = nc.Task(
    setpoints={"G": (0.2, 0.1, 0.22, 0.12, 0.18)},
    rate_limits={"F_B": 1.0, "T_R": 10.0},
    disturbances={"T_R": (0.0, 6.0, -6.0)},
)
