"""Teach an observer a mass balance in a PyTorch loop of your own, and export the result.

The reactor's six mass fractions sum to 1. Only a few runs have labels, but the balance needs none,
so it can be trained on any run that the plant logs.
"""

import argparse

import numpy as np
import torch

import nlox_ctrl as nc
from plant_models.williams_otto import plant

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu", help="such as cuda")
parser.add_argument("--updates", type=int, default=60)
options = parser.parse_args()

runs = nc.simulate(plant.variant(noise={"E": 0.004, "P": 0.0012}), 110, 120, tolerance=1e-6)
labelled, logged, calibration, tests = runs[:10], runs[10:60], runs[60:90], runs[90:]


def tensors(runs):
    arrays = (np.array([getattr(run, key) for run in runs]) for key in "yux")
    return [torch.tensor(array, device=options.device) for array in arrays]


observer = nc.train(labelled, steps=2000, plan=nc.Plan(members=1), device=options.device)
module = nc.to_torch(observer).to(options.device)
optimiser = torch.optim.Adam(module.parameters(), lr=1e-4)
(y, u, x), (y_logged, u_logged, _) = tensors(labelled), tensors(logged)
for _ in range(options.updates):
    batch = torch.randint(len(logged), (10,))
    fit = (module(y, u) - x).square().mean()
    balance = (module(y_logged[batch], u_logged[batch]).sum(dim=-1) - 1).square().mean()
    optimiser.zero_grad()
    (fit + 3 * balance).backward()
    optimiser.step()

balanced = module.to_observer(calibration)
y, u, x = (tensor.cpu().numpy() for tensor in tensors(tests))
for name, estimator in (("labels alone", observer), ("with the balance", balanced)):
    x_hat = estimator.run(y, u)
    error, imbalance = (np.sqrt(np.mean(e**2)) for e in (x_hat - x, x_hat.sum(axis=-1) - 1))
    print(f"{name}: RMS error {error:.4f}, RMS of the sum less 1: {imbalance:.4f}")
print("Wrote", nc.to_onnx(balanced, "balanced.onnx"), "and", nc.to_c(balanced, "balanced"))
