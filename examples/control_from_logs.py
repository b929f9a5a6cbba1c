"""Control a plant that is known from its inputs and outputs alone.

python control_from_logs.py              a simulated reactor
python control_from_logs.py tclab.csv    a TCLab log with the columns time, Q1, Q2, T1 and T2
"""

import sys

import numpy as np

import nlox_ctrl as nc
from plant_models import williams_otto


def reactor():
    plant = williams_otto.plant.variant(noise={"E": 0.004, "P": 0.0012})
    logs = [
        nc.Trajectory(run.y, run.u, dt=run.dt, y_names=run.y_names, u_names=run.u_names)
        for run in nc.simulate(plant, runs=80, samples=250)
    ]
    observer = nc.train(logs, seconds=30)
    task = nc.Task(setpoints={"E": [0.3, 0.22, 0.28]}, samples=60)
    learned = nc.closed_loop(plant, nc.MPC(observer.as_plant(), task), observer)
    print("learned model and its observer:", learned)
    print("true model and true state:     ", nc.closed_loop(plant, nc.MPC(plant, task)))


def tclab(path):
    runs = nc.read_runs(path, inputs=["Q1", "Q2"], outputs=["T1", "T2"], time="time")
    observer = nc.train(runs, seconds=30)
    model = observer.as_plant()
    # The board takes several minutes to settle, so each set-point is held for 500 s.
    levels = np.nanquantile(runs[0].y[:, 0], [0.7, 0.4])
    task = nc.Task(setpoints={"T1": levels}, samples=1000, move_weight=30)
    mpc = nc.MPC(model, task, nc.MPCSettings(horizon=4, stride=10))
    # The learned model stands in for the board, so this tries the controller and not the model.
    # docs/loop.md has the loop to run on the board itself.
    loop = nc.closed_loop(model, mpc, observer)
    for level, reached in zip(levels, loop.signals["T1"][499::500], strict=True):
        print(f"T1 = {reached:.2f} for a set-point of {level:.2f}")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        tclab(sys.argv[1])
    else:
        reactor()
