"""Offset-free tracking: the observer estimates an uncertain parameter as one more state."""

import nlox_ctrl as nc
from plant_models.bioreactor import plant

real = plant.variant(parameters={"max_growth": 0.8})
task = nc.Task(setpoints={"x2": 0.05}, samples=200, move_weight=100)
models = {
    "nominal model": plant,
    "growth rate estimated": nc.augment(plant.variant(parameters={"max_growth": (0.7, 1.3)})),
}
for name, model in models.items():
    observer = nc.train(nc.simulate(model, runs=80, samples=200), seconds=15)
    loop = nc.closed_loop(real, nc.MPC(model, task), observer)
    print(f"{name}: steady offset {loop.signals['x2'][-20:].mean() - 0.05:+.5f}")
print(f"estimated growth rate {loop.estimates['max_growth'][-1]:.3f}; it is really 0.8")
