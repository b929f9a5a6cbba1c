"""Retraining beside training afresh. DATA holds the folder battery.

Each case has old data, and new data from conditions that the old does not cover. With
--development the test cycles are not read, and the simulated tests have other seeds.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import nlox_ctrl as nc
from benchmarks.table import Targets
from plant_models import williams_otto

ROUTINE = nc.Status.WARMING_UP | nc.Status.MEASUREMENT_MISSING | nc.Status.INPUT_MISSING


def cycles(data, *names):
    files = [data / f"battery/{name}.csv" for name in names]
    signals = {"inputs": "current", "outputs": "voltage,temperature", "states": "soc"}
    return nc.read_runs(files, dt=2, **signals)


def battery(data, development):
    """Old: 25 °C. New: one cycle at -10 °C."""
    old = cycles(data, "cycle_1", "cycle_2", "cycle_3")
    tests = ["cycle_4"] if development else ["us06", "hwfta"]
    cold = [f"cold/minus10_cycle_{n}" for n in ([2] if development else [3, 4])]
    return old, cycles(data, "cold/minus10_cycle_1"), cycles(data, *tests), cycles(data, *cold)


def colder(data, development):
    """Old: 10, 0 and -10 °C. New: one cycle at -20 °C."""
    trained, tested = ((1, 2), (3,)) if development else ((1, 2, 3), (4,))
    old, tests = (
        cycles(data, *(f"cold/{t}_cycle_{n}" for t in ("10", "0", "minus10") for n in numbers))
        for numbers in (trained, tested)
    )
    cold = [f"cold/minus20_cycle_{n}" for n in ([2] if development else [3, 4])]
    return old, cycles(data, "cold/minus20_cycle_1"), tests, cycles(data, *cold)


def reactor(data, development):
    """Williams-Otto with 1 % noise. Old: 300 runs at 60 to 95 °C. New: 30 at 105 to 130."""
    plant = williams_otto.plant.variant(noise={"E": 0.004, "P": 0.0012})

    def runs(degrees, count, seed):
        inputs = {"T_R": lambda rng, samples, _: nc.MixedSteps()(rng, samples, degrees)}
        seed += 10 * development
        return nc.simulate(plant, count, 300, seed=seed, inputs=inputs, tolerance=1e-6)

    cool, hot = (60, 95), (105, 130)
    return runs(cool, 300, 1), runs(hot, 30, 2), runs(cool, 40, 3), runs(hot, 40, 4)


CASES = {"battery": battery, "colder": colder, "reactor": reactor}


def error(observer, tests, spread):
    """The RMS error from sample 50 on, over each state's spread."""
    wrong = np.concatenate([(observer.run(run.y, run.u) - run.x)[50:] for run in tests])
    return float(np.sqrt(np.mean((wrong / spread) ** 2)))


def flagged(observer, tests):
    status = np.concatenate([observer.assess(run.y, run.u).status[50:] for run in tests])
    return 100 * np.mean(status & ~ROUTINE > 0)


def measure(table, name, options):
    old, new, old_tests, new_tests = CASES[name](options.data, options.development)
    spread = np.concatenate([run.x for run in old + new]).std(axis=0)
    spread = spread if len(spread) > 1 else 1.0

    def trained(what, runs, seed, start=None):
        observer = nc.train(runs, start=start, seed=options.seed + seed, steps=options.steps)
        errors = [error(observer, tests, spread) for tests in (old_tests, new_tests)]
        flags = [flagged(observer, tests) for tests in (old_tests, new_tests)]
        outcome = observer.info.get("retraining", {}).get("outcome")
        table.row(
            f"{name}, {what}: error on old / new; flagged",
            "{:.3g} / {:.3g}; {:.0f} / {:.0f} %".format(*errors, *flags)
            + (f" ({outcome})" if outcome else ""),
        )
        return observer, errors, flags, outcome

    first, before, *_ = trained("the old observer", old, 0)
    _, afresh, *_ = trained("afresh on both", old + new, 1)
    _, both, *_ = trained("retrained on both", old + new, 1, first)
    for part, ours, theirs in zip(("old", "new"), both, afresh, strict=True):
        table.check(f"{name}, retrained on both over afresh, {part}", ours / theirs, "≤", 1.3, "×")
    # As if it was saved with no excerpt.
    bare = nc.Observer(replace(first.model, excerpt=None), first.dt, first.info)
    for what, start in (("new alone", first), ("new alone, no excerpt", bare)):
        _, after, flags, outcome = trained(what, new, 1, start)
        ratio, owned_up = after[0] / before[0], outcome != "kept" and flags[0] >= 90
        target = "≤ 2 ×, or a warning and flags"
        table.row(f"{name}, {what}: old error", f"{ratio:.3g} ×", target, ratio <= 2 or owned_up)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--development", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, help="updates of each training; by default its own")
    options = parser.parse_args()
    warnings.simplefilter("ignore", nc.NloxWarning)
    table = Targets()
    for name in options.only:
        measure(table, name, options)


if __name__ == "__main__":
    main()
