"""Closed-loop cost with learned observers, beside the same MPC given the true state."""

import argparse
import dataclasses
import math

import numpy as np

import nlox_ctrl as nc
from benchmarks.open_loop import OpenLoop
from benchmarks.table import Targets
from nlox_ctrl.core.metrics import state_ranges
from plant_models import bioreactor, williams_otto

# Sensor noise of 1 % of each output's range.
REACTOR = williams_otto.plant.variant(noise={"E": 0.004, "P": 0.0012})
RATES = {p.name: p.value for p in REACTOR.parameters if p.name in ("k1", "k2", "k3")}


@dataclasses.dataclass(frozen=True)
class Effort:
    """The loops' seeds, and the share of the full data and training time to use."""

    seeds: range
    share: float

    def simulate(self, plant, runs=200, simulate=nc.simulate):
        return simulate(plant, max(12, int(runs * self.share)), 250, seed=1000)

    def train(self, runs, seconds, **options):
        return nc.train(runs, seconds=seconds * self.share, progress=False, **options)

    def loops(self, plant_for, mpc, estimator=None, **options):
        """Run a loop for each seed; `plant_for` is a plant, or gives one for a seed."""
        plants = plant_for if callable(plant_for) else lambda seed: plant_for
        return [nc.closed_loop(plants(s), mpc, estimator, seed=s, **options) for s in self.seeds]


def mean_cost(loops, start=0):
    return float(np.mean([loop.costs[start:] for loop in loops]))


def mismatched(seed):
    """The reactor with each rate constant 20 % too high or too low."""
    factors = np.random.default_rng(seed).choice([0.8, 1.2], len(RATES))
    changed = {name: RATES[name] * factor for name, factor in zip(RATES, factors, strict=True)}
    return REACTOR.variant(parameters=changed)


def tracking(table, effort):
    for case, seconds in ((bioreactor, 10), (williams_otto, 20)):
        plant, mpc = case.plant, nc.MPC(case.plant, case.task)
        runs = effort.simulate(plant, simulate=case.task.simulate)
        ideal = mean_cost(effort.loops(plant, mpc))
        table.note(f"{plant.name}: cost with the true state", ideal)
        learned = mean_cost(effort.loops(plant, mpc, effort.train(runs, seconds)))
        table.check(f"{plant.name}: learned observer", learned / ideal, "≤", 1.05, "×")
        offsets = {name: (min(d), max(d)) for name, d in case.task.disturbances.items()}
        others = {
            "tuned EKF": nc.tune(nc.EKF, plant, runs),
            "tuned EKF with a disturbance state": nc.tune(nc.EKF, nc.augment(plant, offsets), runs),
            "ignoring y": OpenLoop(plant),
        }
        for name, estimator in others.items():
            cost = mean_cost(effort.loops(plant, mpc, estimator))
            table.note(f"{plant.name}: {name}", cost / ideal, "×")


def offset_free(table, effort):
    ranges = {name: (0.7 * value, 1.3 * value) for name, value in RATES.items()}
    model = nc.augment(REACTOR.variant(parameters=ranges))
    task = dataclasses.replace(williams_otto.task, disturbances={})
    runs, mpc = effort.simulate(model, 400), nc.MPC(model, task)
    size = state_ranges(runs)[model.x_names.index("G")]

    def offset(loops):
        """The mean size, over seeds and set-points, of the error in the last third of a hold."""
        errors = np.array([loop.signals["G"] - loop.setpoints["G"] for loop in loops])
        holds = errors.reshape(len(loops), len(task.setpoints["G"]), 3, -1)
        return 100 * float(np.abs(holds[:, :, -1].mean(axis=-1)).mean()) / size

    title = "rate constants 20 % off, 1 % noise"
    ideal = mean_cost(effort.loops(mismatched, mpc))
    table.note(f"{title}: cost with the true state and constants", ideal)
    loops = effort.loops(mismatched, mpc, effort.train(runs, 25))
    table.check(f"{title}: learned, constants estimated", mean_cost(loops) / ideal, "≤", 1.1, "×")
    table.check(f"{title}: its steady offset", offset(loops), "<", 1, "% of range")
    ekf = nc.tune(nc.EKF, REACTOR, effort.simulate(REACTOR, 12))
    loops = effort.loops(mismatched, nc.MPC(REACTOR, task), ekf)
    table.note(f"{title}: nominal model and tuned EKF", mean_cost(loops) / ideal, "×")
    table.note(f"{title}: its steady offset", offset(loops), "% of range")


def no_labels(table, effort):
    logs = [
        nc.Trajectory(run.y, run.u, dt=run.dt, y_names=run.y_names, u_names=run.u_names)
        for run in effort.simulate(REACTOR)
    ]
    observer = effort.train(logs, 25)
    task = nc.Task({"E": (0.3, 0.22, 0.32, 0.25)}, samples=100)
    ideal = effort.loops(REACTOR, nc.MPC(REACTOR, task))
    learned = effort.loops(REACTOR, nc.MPC(observer.as_plant(), task), observer)
    # Filling the empty reactor costs every controller alike, and would hide the difference.
    for start, part in ((0, "whole run"), (25, "after the start-up")):
        ratio = mean_cost(learned, start) / mean_cost(ideal, start)
        table.check(f"MPC on the model learned with no labels, {part}", ratio, "≤", 1.2, "×")


def back_off(table, effort):
    def loss(x, u):
        return 76.23 * 3.5 + 114.34 * u.F_B - (3.5 + u.F_B) * (1143.38 * x.P + 25.92 * x.E)

    limits = {"G": (-math.inf, 0.08)}
    mpc = nc.MPC(REACTOR, nc.Task(economic_cost=loss, limits=limits, move_weight=300, samples=100))
    observer = effort.train(effort.simulate(REACTOR), 15)
    for level, name in ((None, "no back-off"), (0.9, "back-off by the 90 % band")):
        loops = effort.loops(REACTOR, mpc, observer, back_off=level)
        share = np.mean([loop.violations["G"]["share"] for loop in loops])
        table.note(f"economic MPC, {name}: G over its limit", 100 * share, "% of samples")
        table.row(f"economic MPC, {name}: profit", f"{-mean_cost(loops):.1f}")


def retraining(table, effort):
    plant, task = bioreactor.plant, bioreactor.task
    real, mpc = plant.variant(parameters={"feed": 0.11}), nc.MPC(plant, task)
    observer = effort.train(effort.simulate(plant, 100, task.simulate), 5)
    logged = [nc.closed_loop(real, mpc, observer, seed=1000 + i).run for i in range(5)]
    retrained = effort.train(logged, 5, start=observer)
    ideal = mean_cost(effort.loops(real, mpc))
    for name, estimator in (("before", observer), ("after", retrained)):
        cost = mean_cost(effort.loops(real, mpc, estimator))
        table.note(f"bioreactor, feed 10 % off: {name} retraining on five loops", cost / ideal, "×")


PARTS = {part.__name__: part for part in (tracking, offset_free, no_labels, back_off, retraining)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a smoke run: one seed, little data")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    effort = Effort(range(1), 0.05) if arguments.quick else Effort(range(10), 1.0)
    table = Targets()
    for name in arguments.only:
        PARTS[name](table, effort)


if __name__ == "__main__":
    main()
