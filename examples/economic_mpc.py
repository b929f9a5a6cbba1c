"""Run the Williams-Otto reactor for profit, with a limit on the unmeasured waste product G."""

import math

import nlox_ctrl as nc
from plant_models import williams_otto

plant = williams_otto.plant.variant(noise={"E": 0.004, "P": 0.0012})
FEED_A = 3.5  # kg/s


def loss(x, u):
    """The cost of the feeds less the value of the products, each second."""
    sales = (FEED_A + u.F_B) * (1143.38 * x.P + 25.92 * x.E)
    return 76.23 * FEED_A + 114.34 * u.F_B - sales


task = nc.Task(economic_cost=loss, limits={"G": (-math.inf, 0.08)}, move_weight=300)
mpc = nc.MPC(plant, task)
observer = nc.train(nc.simulate(plant, runs=80, samples=250), seconds=20)

loops = {
    "true state": nc.closed_loop(plant, mpc),
    "observer": nc.closed_loop(plant, mpc, observer),
    "observer, backing off": nc.closed_loop(plant, mpc, observer, back_off=0.9),
}
for name, loop in loops.items():
    beyond = loop.violations["G"]["share"]
    print(f"{name}: profit {-loop.cost:.1f}; G is over its limit in {beyond:.0%} of the samples")
