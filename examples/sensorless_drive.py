"""Control a motor's speed with no encoder: its angle and speed are estimated from the currents."""

import numpy as np

import nlox_ctrl as nc
from plant_models.pmsm import controller, plant, task

# Random voltages would not turn the motor, so the runs are made under feedback.
runs = nc.simulate(plant, runs=60, samples=300, controller=controller, tolerance=1e-6)
observer = nc.train(runs[5:], seconds=20)
errors = nc.compare({"learned": observer}, runs[:5])["learned"].score.rmse_settled
print(f"learned observer, watching the drive: angle error {np.degrees(errors[3]):.2f}° RMS")

# A loop must not close on a cold start, whose angle can be half a turn off. As in a real drive,
# a start-up has given a rough speed and angle, from which a filter takes over.
ekf = nc.EKF(
    plant,
    first_guess={"speed": 120, "angle": 1.6},
    guess_error={"i_alpha": 1, "i_beta": 1, "speed": 50, "angle": 0.5, "load": 0.2},
    process_noise={"i_alpha": 1e-3, "i_beta": 1e-3, "speed": 0.01, "angle": 1e-4},
)
mpc, turning = nc.MPC(plant, task), [0, 0, 150, 2.0, 0.1]
print("true state:", nc.closed_loop(plant, mpc, x0=turning))
loop = nc.closed_loop(plant, mpc, ekf, x0=turning)
print("sensorless:", loop)
errors = (np.degrees(loop.estimates["angle"] - loop.signals["angle"]) + 180) % 360 - 180
print(f"angle error in the loop, from sample 50 on: {np.sqrt(np.mean(errors[50:] ** 2)):.2f}° RMS")
