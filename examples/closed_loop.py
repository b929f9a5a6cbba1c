"""One controller with four sources of feedback, then retraining on the loop's own data."""

import nlox_ctrl as nc
from plant_models.bioreactor import plant, task

runs = task.simulate(plant, runs=60, samples=250)  # with disturbances like the task's
observer = nc.train(runs, seconds=10)
nc.to_onnx(observer, "bioreactor.onnx")

mpc = nc.MPC(plant, task)
sources = {
    "true state": None,
    "observer": observer,
    "ONNX file": "bioreactor.onnx",
    "EKF": nc.tune(nc.EKF, plant, runs, trials=10),
}
for name, estimator in sources.items():
    print(f"{name:>10}: cost {nc.closed_loop(plant, mpc, estimator).cost:.4f}")

# The real feed is richer than the model's. Runs of the loop, with their states, mend the observer.
real = plant.variant(parameters={"feed": 0.11})
logged = [nc.closed_loop(real, mpc, observer, seed=seed).run for seed in (1, 2, 3)]
retrained = nc.train(logged, start=observer, seconds=5)
for name, estimator in {"before": observer, "retrained": retrained}.items():
    print(f"{name:>10}: cost {nc.closed_loop(real, mpc, estimator).cost:.4f} on the real plant")
