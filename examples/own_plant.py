"""From your own equations to a closed loop: hold a concentration from a temperature alone."""

import casadi as ca

import nlox_ctrl as nc


def dynamics(x, u, p):
    reaction = p.rate * ca.exp(4000 * (1 / 330 - 1 / x.T)) * x.c
    return [1 - x.c - reaction, 310 - x.T + 25 * reaction + 2 * (u.jacket - x.T)]


plant = nc.Plant(
    states=[nc.State("c", (0.2, 0.9), unit="mol/L"), nc.State("T", (310, 340), unit="K")],
    inputs=[nc.Input("jacket", (290, 360), unit="K")],
    outputs=[nc.Output("T", unit="K", noise=0.1)],
    parameters=[nc.Parameter("rate", 1.0, unit="1/min")],
    dynamics=dynamics,
    dt=0.1,
)
task = nc.Task(setpoints={"c": [0.6, 0.35, 0.5]}, rate_limits={"jacket": 5.0})

if __name__ == "__main__":
    observer = nc.train(nc.simulate(plant, runs=60, samples=250), seconds=10)
    mpc = nc.MPC(plant, task)
    print("with the observer:  ", nc.closed_loop(plant, mpc, observer))
    print("with the true state:", nc.closed_loop(plant, mpc))
