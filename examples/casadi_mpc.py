"""The observer in CasADi: inside an MPC's prediction, and joined to an MPC as one function."""

import casadi as ca
import numpy as np

import nlox_ctrl as nc
from plant_models.bioreactor import plant, task

observer = nc.train(nc.simulate(plant, runs=60, samples=250), seconds=10)
x, u, p = ca.SX.sym("x", 2), ca.SX.sym("u"), plant.nominal_parameters
reactor = ca.integrator("reactor", "rk", {"x": x, "p": u, "ode": plant.f(x, u, p)}, 0, plant.dt)
TARGET = 0.04

# 1. An MPC that predicts the plant, its sensor and the observer, and steers the future estimate.
smooth = nc.to_casadi(observer, variant="plain")
opti = ca.Opti()
inputs = opti.variable(6)
estimate, memory, last = opti.parameter(2), opti.parameter(smooth.numel_in(0)), opti.parameter()
ahead, state, cost = estimate, memory, 0
for move in ca.vertsplit(inputs):
    ahead = reactor(x0=ahead, p=move)["xf"]
    x_hat, state = smooth(state, plant.h(ahead, p), move)
    cost += ((x_hat[1] - TARGET) / 0.01) ** 2
opti.minimize(cost + 10 * ca.sumsqr(ca.diff(ca.vertcat(last, inputs))))
opti.subject_to(opti.bounded(0.05, inputs, 0.8))
opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-4})
plan = opti.to_function("plan", [estimate, memory, last, inputs], [inputs])

true, state, applied = np.array([0.05, 0.05]), 0, 0.4
for _ in range(30):
    x_hat, state = smooth(state, plant.h(true, p), applied)
    applied = plan(x_hat, state, applied, applied)[0]
    true = reactor(x0=true, p=applied)["xf"]
print(f"observer in the prediction: x2 = {float(true[1]):.4f} for a set-point of {TARGET}")

# 2. The observer and the built-in MPC as one function from measurement to input, saved to a file.
estimator, controller = nc.to_casadi(observer), nc.MPC(plant, task).function
sizes = [estimator.numel_in("state"), controller.numel_in("state")]
both = ca.MX.sym("state", sum(sizes))
y, u_prev, setpoint = ca.MX.sym("y"), ca.MX.sym("u_prev"), ca.MX.sym("setpoint")
seen = estimator(state=both[: sizes[0]], y=y, u_prev=u_prev)
chosen = controller(state=both[sizes[0] :], x_hat=seen["x_hat"], u_prev=u_prev, setpoints=setpoint)
results = [chosen["u"], ca.vertcat(seen["next_state"], chosen["next_state"]), chosen["status"]]
ca.Function("feedback", [both, y, u_prev, setpoint], results).save("feedback.casadi")

feedback = ca.Function.load("feedback.casadi")
true, state, applied = np.array([0.05, 0.05]), 0, 0.4
for _ in range(30):
    applied, state, status = feedback(state, plant.h(true, p), applied, TARGET)
    true = reactor(x0=true, p=applied)["xf"]
print(f"one function: x2 = {float(true[1]):.4f}, status {int(status)}")
