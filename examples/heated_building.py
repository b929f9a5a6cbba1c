"""Heat a building whose heat arrives late, with and without a weather forecast."""

import dataclasses

import numpy as np

import nlox_ctrl as nc
from plant_models.building import controller, plant, task

runs = nc.simulate(plant, runs=60, samples=300, controller=controller, tolerance=1e-6)
observer = nc.train(runs, seconds=15)
for name, preview in (("no forecast", False), ("forecast", True)):
    mpc = nc.MPC(plant, dataclasses.replace(task, preview=preview))
    loop = nc.closed_loop(plant, mpc, observer)
    worst = np.abs(loop.signals["air"][24:] - 21).max()
    print(f"{name}: cost {loop.cost:.3f}; after six hours the air stays within {worst:.2f} K")
