"""An observer of Williams-Otto, with noise and disturbances, in ever less flash on a Cortex-M4.

Errors are means over the seeds. The sizes and the instructions are those of the first seed.
"""

import argparse
import re
import tempfile
import time
import warnings

import numpy as np

import nlox_ctrl as nc
from benchmarks import cases, cortex_m4
from benchmarks.table import markdown
from nlox_ctrl.core.arrays import delayed
from plant_models import williams_otto

# 1 % of each output's range, and 5 % of each input's.
PLANT = williams_otto.plant.variant(
    noise={"E": 0.004, "P": 0.0012},
    disturbance={entry.name: 0.05 * np.ptp(entry.bounds) for entry in williams_otto.plant.inputs},
    name="disturbed_williams_otto",
)
PLANS = {
    "the large network": nc.Plan(stages=3),
    "default": nc.Plan(),
    "flash=16_000": nc.Plan(flash=16_000),
    "flash=12_000": nc.Plan(flash=12_000),
}


def on_the_target(observer, run):
    """Return the flash as stated, at -Os and at -O2; the stack; and a step's instructions."""
    with tempfile.TemporaryDirectory() as folder:
        source = nc.to_c(observer, folder)
        stated = re.search(r"FLASH_BYTES (\d+)", source.with_suffix(".h").read_text())[1]
        found = cortex_m4.emulate(source, [run.y[:50], delayed(run.u)[:50]], [run.x.shape[1]])
        built = [cortex_m4.flash_bytes(source, level) for level in ("-Os", "-O2")]
    sizes = int(stated), *built, found.stack, int(found.instructions.max())
    return [f"{size:,}" for size in sizes]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--quick", dest="steps", action="store_const", const=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", nc.NloxWarning)
    runs, errors, rows = cases.simulated(PLANT, 360, 400), {}, {}
    training, tests = runs[:300], runs[300:]
    for name, plan in PLANS.items():
        began = time.process_time()
        made = [nc.train(training, seed=s, steps=options.steps, plan=plan) for s in options.seeds]
        seconds = (time.process_time() - began) / len(made)
        errors[name] = np.mean([cases.score(each, tests, training).rsse_settled for each in made])
        rows[name] = [f"{seconds:.0f}", *on_the_target(made[0], tests[0])]
    heads = ["settled RSSE", "divided by the default's (≤ 1.15 in 16 kB)", "CPU seconds"]
    heads += ["flash, stated", "at -Os", "at -O2", "stack", "instructions"]
    table = [[name, errors[name], errors[name] / errors["default"], *rows[name]] for name in PLANS]
    print(markdown(["", *heads], table))


if __name__ == "__main__":
    main()
