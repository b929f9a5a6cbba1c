"""The learned controller, beside a tuned EKF with IPOPT, and in C beside the embedded MPC.

Neither gets a preview. The EKF also estimates the disturbances and the uncertain parameters.
"""

import argparse
import dataclasses
import tempfile
import time
from pathlib import Path

import numpy as np

import nlox_ctrl as nc
from benchmarks import cart_pole, cortex_m4
from benchmarks.controller import c_loop, observer_of, timed_c
from benchmarks.table import Targets
from nlox_ctrl.control.augmentation import with_unknowns
from plant_models import bioreactor, building, pmsm, williams_otto

# Each with the parameters that may be 20 % off.
CASES = {
    "bioreactor": (bioreactor, ["max_growth"]),
    "williams_otto": (williams_otto, ["k1", "k2"]),
    "building": (building, ["emission", "ventilation"]),
    "pmsm": (pmsm, ["R", "J"]),
    "cart_pole": (cart_pole, ["cart_mass", "length"]),
}
PAPERS = "bioreactor", "williams_otto"
LOOPS, FLASH = range(100, 108), 24_000


def with_parameters(plant, names, factors):
    usual = dict(zip(plant.p_names, plant.nominal_parameters, strict=True))
    values = {name: usual[name] * factor for name, factor in zip(names, factors, strict=True)}
    return plant.variant(parameters={k: tuple(v) if np.ndim(v) else v for k, v in values.items()})


def true_plant(plant, names, seed):
    """Each of these parameters is 20 % too high or too low, in every combination by turns."""
    return with_parameters(plant, names, [(0.8, 1.2)[seed >> k & 1] for k in range(len(names))])


def broken(controller, loop):
    """Count the moves that break a hard limit."""
    limits, u = controller._law._actuators, loop.run.u
    kept = (u >= limits.low - 1e-9) & (u <= limits.high + 1e-9)
    kept &= np.abs(np.diff(u, axis=0, prepend=[limits.initial])) <= limits.rate + 1e-9
    return np.count_nonzero(~kept[:, limits.manipulated])


def costs(table, name, uncertain, seeds):
    """Return the median over the seeds of the learned cost, divided by the MPC's."""
    module, names = CASES[name][0], CASES[name][1] * uncertain
    task = dataclasses.replace(module.task, preview=False)
    known = with_parameters(module.plant, names, [np.array([0.8, 1.2])] * len(names))
    plants = {seed: true_plant(module.plant, names, seed) for seed in LOOPS}
    found, faults, best = [], 0, None
    for seed in seeds:
        controller = nc.train_controller(known, task, seed, progress=False)
        loops = [nc.closed_loop(plant, controller, seed=s) for s, plant in plants.items()]
        faults += sum(broken(controller, loop) for loop in loops)
        found.append(np.mean([loop.cost for loop in loops]))
        if best is None:
            model = with_unknowns(known, task.disturbances)
            runs = [loop.run for loop in controller.trial.loops["learned"]]
            ekf, mpc = nc.tune("ekf", model, runs, trials=200), nc.MPC(model, task)
            best = np.mean([nc.closed_loop(p, mpc, ekf, seed=s).cost for s, p in plants.items()])
    what, ratio = name + ", parameters 20 % off" * uncertain, np.median(found) / best
    each = ", ".join(f"{cost:.4g}" for cost in found)
    table.check(f"{what}: cost ({each} against {best:.4g})", ratio, "≤", 1.05, "×")
    table.check(f"{what}: hard limits broken", faults, "≤", 0)
    return ratio


def in_c(table, name):
    """Time the MPC in double precision, and the learned controllers in single."""
    plant, task = CASES[name][0].plant, CASES[name][0].task
    start = time.perf_counter()
    learned = nc.train_controller(plant, task, progress=False)
    table.check(f"{name}: training and trial", time.perf_counter() - start, "≤", 60, "s")
    controllers = {
        "embedded MPC": nc.Controller(observer_of(name), nc.MPC(plant, task)),
        "learned": learned,
        "learned in 24 kB": nc.train_controller(
            plant, task, plan=nc.Plan(flash=FLASH), progress=False
        ),
    }
    slowest = None
    for kind, controller in controllers.items():
        what = f"{name}, {kind}"
        with timed_c(controller, double=slowest is None) as code:
            times = []
            for seed in LOOPS:
                tables, times = c_loop(controller, code, seed)[1], times + code.times
            # A step is no longer than a call of the clock, so whole runs are timed.
            step = code.mean_time(tables)
        slowest = slowest or step
        table.row(f"{what}: step", f"{step:.3g} µs, at worst {max(times):.3g}")
        if controller.mpc is None:
            table.check(f"{what}: quicker than the MPC", slowest / step, "≥", 50, "×")
        if cortex_m4.available():
            with tempfile.TemporaryDirectory() as folder:
                source = nc.to_c(controller, Path(folder), "loop", compile=False)
                run = cortex_m4.emulate(source, tables, [len(plant.inputs), None, None])
                flash = cortex_m4.flash_bytes(source)
            for memory, size, most in (("flash", flash, FLASH), ("stack", run.stack, 2000)):
                if controller.mpc is None:
                    table.check(f"{what}: {memory}", size / 1000, "≤", most / 1000, "kB")
                else:
                    table.note(f"{what}: {memory}", size / 1000, "kB")
            table.row(f"{what}: instructions on a Cortex-M4", f"{run.instructions.mean():,.0f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["costs", "steps"])
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    arguments, table = parser.parse_args(), Targets()
    for name in arguments.only:
        if arguments.part == "steps" and name in PAPERS:
            in_c(table, name)
    for uncertain in (False, True) if arguments.part == "costs" else ():
        ratios = [costs(table, name, uncertain, range(arguments.seeds)) for name in arguments.only]
        if not uncertain:
            table.check("cost, geometric mean", np.exp(np.mean(np.log(ratios))), "≤", 1, "×")


if __name__ == "__main__":
    main()
