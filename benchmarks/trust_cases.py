"""The plants and logs on which trust is measured, and the faults that are put into them."""

import numpy as np

import nlox_ctrl as nc
from benchmarks import cases, real_logs, suite_cases
from plant_models import bioreactor, pmsm, quadruple_tank, williams_otto

FAULT_SAMPLES = 100


def _simulated(plant, runs, samples):
    def make(_, development):
        made = cases.simulated(plant, runs + 30, samples, suite_cases.SEED + (not development))
        sigma, rng = 0.01 * cases.output_ranges(made), np.random.default_rng(0)
        made = [cases.altered(run, y=run.y + sigma * rng.normal(size=run.y.shape)) for run in made]
        return made[:runs], [(run, 0) for run in made[runs:]]

    return make


def drive_runs(count, seed, speeds=pmsm.SPEEDS):
    usual, pmsm.SPEEDS = pmsm.SPEEDS, speeds
    try:
        settings = {"seed": seed, "controller": pmsm.controller, "tolerance": 1e-5}
        return nc.simulate(pmsm.plant, count, 400, **settings)
    finally:
        pmsm.SPEEDS = usual


def drive(_, development):
    made = drive_runs(120, 1 if development else 3)
    return made[:100], [(run, 0) for run in made[100:]]


def _real(name):
    def read(data, development):
        training, tests = real_logs.CASES[name][0](data, development)
        return training, [entry for scored in tests.values() for entry in scored]

    return read


def turbine(data, development):
    years = [suite_cases.turbine_year(data, 2011)]
    return years, [(suite_cases.turbine_year(data, 2012 if development else 2013), 0)]


def emps(data, _development):
    training, tests = suite_cases.emps(data)
    return training, tests[""]


# Each gives training runs, and test runs with the first row that was not trained on.
SIMULATED = {
    "bioreactor": _simulated(bioreactor.plant, 100, 400),
    "williams-otto": _simulated(williams_otto.plant, 100, 400),
    "quadruple-tank": _simulated(quadruple_tank.plant, 100, 400),
    "drive": drive,
}
REAL = {name: _real(name) for name in real_logs.CASES} | {"turbine": turbine, "emps": emps}


def _set(value, samples=FAULT_SAMPLES):
    def fault(signal, at, _span):
        signal[at : at + samples] = signal[at - 1] if value is None else value

    return fault


def _drift(signal, at, span):
    """Away by two ranges, at 2 % of the range a sample. Then the sensor is repaired."""
    part = signal[at : at + FAULT_SAMPLES]
    part += 0.02 * span * np.arange(1, len(part) + 1)


def _spike(signal, at, span):
    signal[at : at + 5] += 2 * span


# Each changes one signal of a group in place, from a row on.
FAULTS = {
    "sentinel": ("y", _set(-9999.0, 5)),
    "zero": ("y", _set(0.0)),
    "frozen": ("y", _set(None)),
    "dead": ("y", _set(np.nan)),
    "drift": ("y", _drift),
    "input spike": ("u", _spike),
    "input sentinel": ("u", _set(-9999.0, 5)),
}
