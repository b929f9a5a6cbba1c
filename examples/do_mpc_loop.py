"""Learn an observer from a do-mpc model, and put it between do-mpc's simulator and its MPC.

The biomass of a bioreactor is measured. The MPC holds the substrate, which is not, at a set-point.
"""

import do_mpc
import numpy as np

import nlox_ctrl as nc

DT, SET_POINT = 0.1, 0.04

model = do_mpc.model.Model("continuous")
biomass, substrate = model.set_variable("_x", "biomass"), model.set_variable("_x", "substrate")
feed = model.set_variable("_u", "feed")
growth = substrate / (biomass + substrate) * biomass
model.set_rhs("biomass", growth - feed * biomass)
model.set_rhs("substrate", -growth + feed * (0.1 - substrate))
model.set_meas("turbidity", biomass)
model.setup()

plant = nc.from_do_mpc(
    model,
    dt=DT,
    states=[nc.State("biomass", initial=(0.05, 0.1)), nc.State("substrate", initial=(0.05, 0.1))],
    inputs=[nc.Input("feed", bounds=(0.05, 0.8))],
)
observer = nc.train(nc.simulate(plant, runs=120, samples=125), steps=2000)
estimator = nc.to_do_mpc(observer, model)

simulator = do_mpc.simulator.Simulator(model)
simulator.settings.t_step = DT
simulator.setup()
simulator.x0 = np.array([0.06, 0.09])

mpc = do_mpc.controller.MPC(model)
mpc.settings.n_horizon, mpc.settings.t_step = 10, DT
mpc.settings.supress_ipopt_output()
cost = 1e4 * (model.x["substrate"] - SET_POINT) ** 2
mpc.set_objective(mterm=cost, lterm=cost)
mpc.set_rterm(feed=1.0)
mpc.bounds["lower", "_u", "feed"], mpc.bounds["upper", "_u", "feed"] = 0.05, 0.8
mpc.setup()

x0 = mpc.x0 = estimator.make_step([0.06])  # the first measurement
mpc.set_initial_guess()
for _ in range(80):
    u0 = mpc.make_step(x0)
    y_next = simulator.make_step(u0)
    x0 = estimator.make_step(y_next, u0)

true = float(simulator.x0["substrate"])
print(f"substrate: set-point {SET_POINT}, true {true:.4f}, estimated {x0[1, 0]:.4f}")
