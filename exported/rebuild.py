"""Retrain the ready observers and rewrite this folder: python -m exported.rebuild"""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

import nlox_ctrl as nc
from benchmarks.table import markdown
from nlox_ctrl.core.metrics import SETTLED_FROM, score, state_ranges
from plant_models import bioreactor, williams_otto

FOLDER = Path(__file__).parent
STEPS = 30_000
RUNS, TEST_RUNS, SAMPLES = 400, 20, 500
# Sensor noise is 1 % of each output's range.
PLANTS = {
    "bioreactor": bioreactor.plant.variant(noise={"x1": 0.0007}),
    "williams_otto": williams_otto.plant.variant(noise={"E": 0.004, "P": 0.0012}),
}

README = """\
# Ready observers

Observers for the two case studies, each as `.nlox`, `.onnx`, `.casadi` and C (`.h` and `.c`).
[Onto hardware and into other tools](../docs/hardware.md) shows how to run them.

{table}

They were trained on {runs} simulated runs of {samples} samples, with `MixedSteps` inputs and
sensor noise of 1 % of each output's range. RSSE is measured on {test_runs} other runs, from a cold
start (whole) and from sample {settled_from} on (settled). `accuracy.json` holds the same figures,
and the tests check each file against them.

This command retrains them and rewrites everything here, this page too:

    python -m exported.rebuild --steps {steps}

Then `.ci/oldest build/oldest casadi` writes the `.casadi` files again with the oldest CasADi that
is allowed, since a newer one's files do not load in it.
"""


def unseen_runs(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return y, u and x of the runs that the stated accuracy is measured on."""
    runs = nc.simulate(PLANTS[name], TEST_RUNS, SAMPLES, seed=1)
    return tuple(np.stack([getattr(run, group) for run in runs]) for group in "yux")


def accuracy(x_hat: np.ndarray, x: np.ndarray, ranges: Any) -> dict[str, float]:
    """Return the whole and the settled RSSE."""
    errors = score(list(x_hat), list(x), np.asarray(ranges))
    return {"rsse": errors.rsse, "rsse_settled": errors.rsse_settled}


def rebuild(name: str, folder: Path, steps: int) -> dict[str, Any]:
    """Train and export one observer, and return its accuracy."""
    runs = nc.simulate(PLANTS[name], RUNS, SAMPLES, seed=0)
    observer = nc.train(runs, steps=steps, seed=0, plan=nc.Plan(stages=2, excerpt=0))
    observer.save(folder / f"{name}.nlox")
    nc.to_onnx(observer, folder / f"{name}.onnx")
    nc.to_casadi(observer, folder / f"{name}.casadi")
    nc.to_c(observer, folder, name)
    y, u, x = unseen_runs(name)
    ranges = state_ranges(runs)
    return accuracy(observer.run(y, u), x, ranges) | {"ranges": ranges.tolist()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=STEPS, help="training updates an observer")
    parser.add_argument("--out", type=Path, default=FOLDER, help="the folder to write")
    options = parser.parse_args()
    stated = {name: rebuild(name, options.out, options.steps) for name in PLANTS}
    signals = {
        name: [", ".join(names) for names in (plant.y_names, plant.u_names, plant.x_names)]
        for name, plant in PLANTS.items()
    }
    table = markdown(
        ["files", "y", "u", "x_hat", "dt", "RSSE whole", "RSSE settled"],
        [
            [f"`{name}.*`", *signals[name], PLANTS[name].dt, row["rsse"], row["rsse_settled"]]
            for name, row in stated.items()
        ],
    )
    page = README.format(
        table=table,
        runs=RUNS,
        samples=SAMPLES,
        test_runs=TEST_RUNS,
        settled_from=SETTLED_FROM,
        steps=options.steps,
    )
    (options.out / "accuracy.json").write_text(json.dumps(stated, indent=2) + "\n")
    (options.out / "README.md").write_text(page)
    print(table)


if __name__ == "__main__":
    main()
