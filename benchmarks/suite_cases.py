"""The cases of the quick suite: simulated plants, and the training parts of real logs.

A case returns training runs, and test runs with the first row to score. Real logs are split
forward in time, and their test parts are never read.
"""

import numpy as np
import pandas as pd

import nlox_ctrl as nc
from benchmarks import cases, real_logs
from plant_models import bioreactor, quadruple_tank, williams_otto

SEED = 12
SETTLED = 50


def _simulated(plant, runs, samples, noise, inputs=None):
    made = cases.simulated(plant, runs + 60, samples, SEED, inputs)
    sigma, rng = noise * cases.output_ranges(made), np.random.default_rng(SEED)
    made = [cases.altered(run, y=run.y + sigma * rng.normal(size=run.y.shape)) for run in made]
    tests = {"whole": [(run, 0) for run in made[runs:]]}
    return made[:runs], tests | {"settled": [(run, SETTLED) for run in made[runs:]]}


def clean_bioreactor(_):
    return _simulated(bioreactor.plant, 200, 200, 0.0)


def noisy_reactor(_):
    return _simulated(williams_otto.plant, 140, 500, 0.01, williams_otto.paper_inputs)


def rare_labels(_):
    training, tests = noisy_reactor(_)
    rng = np.random.default_rng(SEED)
    kept = (np.where(rng.uniform(size=(len(run), 1)) < 0.02, run.x, np.nan) for run in training)
    return [cases.altered(run, x=x) for run, x in zip(training, kept, strict=True)], tests


def few_runs(_):
    training, tests = _simulated(quadruple_tank.plant, 4, 800, 0.01)
    return training, {"settled": tests["settled"]}


def table_run(path, inputs, outputs, states):
    table = pd.read_csv(path)
    return nc.Trajectory(table[outputs], table[inputs], table[states])


def windows(run, length, every):
    """Cold starts in mid-run, each scored on its second half."""
    return [(run[k : k + length], length // 2) for k in range(0, len(run) - length + 1, every)]


def silverbox_run(data):
    return table_run(data / "silverbox/silverbox.csv", ["input"], ["position"], ["velocity"])


def silverbox(data):
    run = silverbox_run(data)[40_650:105_712]
    return [run[:50_000]], {"": windows(run[50_000:], 2048, 1024)}


def turbine_year(data, year):
    outputs = ["AFDP", "GTEP", "TIT", "TAT", "CDP"]
    return table_run(data / f"turbine/{year}.csv", ["AT", "AP", "AH", "TEY"], outputs, ["NOX"])


def turbine(data):
    return [turbine_year(data, 2011)], {"": [(turbine_year(data, 2012), 0)]}


def emps(data):
    run = table_run(data / "emps/train.csv", ["force"], ["position"], ["velocity"])[200:-200]
    tests, outages = windows(run[18_000:], 2000, 500), []
    lost = (np.arange(2000) >= 1050) & ((np.arange(2000) - 1050) % 250 < 100)
    for test, first in tests:
        y, x = np.where(lost[:, None], np.nan, test.y), np.where(lost[:, None], test.x, np.nan)
        outages.append((cases.altered(test, y=y, x=x), first))
    return [run[:18_000]], {"": tests, "outages": outages}


def _short(read, start, training=1700, test=700):
    """A log so short that a network can do little but overfit."""

    def case(data):
        run = read(data)[start : start + training + test]
        return [run[:training]], {"": [(run, training)]}

    return case


def _sru(data):
    return real_logs.sru(data, development=True)[0][0]


def _tanks(data):
    return table_run(data / "tanks/train.csv", ["pump"], [], ["level"])


def _development(name):
    def read(data):
        training, tests = real_logs.CASES[name][0](data, development=True)
        return training, {"": next(iter(tests.values()))}

    return read


SIMULATED = {f.__name__: f for f in (clean_bioreactor, noisy_reactor, rare_labels, few_runs)}
REAL = {name: _development(name) for name in ("tclab", "sru", "battery", "yeast")}
REAL |= {f.__name__: f for f in (silverbox, turbine, emps)}
REAL |= {
    "sru_a": _short(_sru, 0),
    "sru_b": _short(_sru, 3000),
    "turbine_a": _short(lambda data: turbine_year(data, 2011), 0),
    "turbine_b": _short(lambda data: turbine_year(data, 2012), 3000),
    "tanks": _short(_tanks, 0, 750, 274),
}
