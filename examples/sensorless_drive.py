"""Control a motor's speed with no encoder: its angle and speed are estimated from the currents."""

import numpy as np

import nlox_ctrl as nc
from plant_models.pmsm import controller, plant, task

# Random voltages would not turn the motor, so the training runs are made under feedback.
runs = nc.simulate(plant, runs=60, samples=300, controller=controller, tolerance=1e-6)
observer = nc.train(runs, seconds=30)

mpc, turning = nc.MPC(plant, task), [0, 0, 150, 2.0, 0.1]
print("true state:", nc.closed_loop(plant, mpc, x0=turning))
loop = nc.closed_loop(plant, mpc, observer, x0=turning)
print("observer:  ", loop)
errors = (np.degrees(loop.estimates["angle"] - loop.signals["angle"]) + 180) % 360 - 180
print(f"angle error from sample 50 on: {np.sqrt(np.mean(errors[50:] ** 2)):.2f}° RMS")
