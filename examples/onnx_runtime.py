"""Export an observer to ONNX, then run it sample by sample with onnxruntime and numpy alone."""

import json

import numpy as np
import onnxruntime

import nlox_ctrl as nc
from plant_models.bioreactor import plant

observer = nc.train(nc.simulate(plant, runs=120, samples=125), steps=2000)
nc.to_onnx(observer, "bioreactor.onnx")

(run,) = nc.simulate(plant, runs=1, samples=100, seed=1)
y, u = run.y.astype(np.float32), run.u.astype(np.float32)
y[60:70] = np.nan  # the sensor drops out

# From here on, nothing needs nlox_ctrl.
session = onnxruntime.InferenceSession("bioreactor.onnx")
names = json.loads(session.get_modelmeta().custom_metadata_map["x_names"])
state = np.zeros((1, session.get_inputs()[0].shape[1]), np.float32)  # zeros: a cold start
u_prev = np.zeros_like(u[:1])

print(f"sample  true {names[1]}  estimate  90 % band           status")
for k in range(len(y)):
    feed = {"state": state, "y": y[k : k + 1], "u_prev": u_prev}
    x_hat, state, lower, upper, status = session.run(None, feed)
    u_prev = u[k : k + 1]  # a controller would choose it here, from x_hat
    if k % 8 == 0:
        band = f"{lower[0, 1]:7.4f} to {upper[0, 1]:7.4f}"
        print(f"{k:6}  {run.x[k, 1]:7.4f}  {x_hat[0, 1]:8.4f}  {band}  {status.item():6}")
