"""Heat a building whose heat arrives late, with and without a weather forecast."""

import dataclasses

import numpy as np

import nlox_ctrl as nc
from plant_models.building import plant, task

observer = nc.train(nc.simulate(plant, runs=100, samples=300, tolerance=1e-6), seconds=15)
for name, preview in (("no forecast", False), ("forecast", True)):
    mpc = nc.MPC(plant, dataclasses.replace(task, preview=preview))
    loop = nc.closed_loop(plant, mpc, observer)
    worst = np.abs(loop.signals["air"][24:] - 21).max()
    print(f"{name}: cost {loop.cost:.3f}; after six hours the air stays within {worst:.2f} K")
