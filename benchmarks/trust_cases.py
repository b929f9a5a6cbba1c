"""The plants and logs on which trust is measured, and the faults that are put into them."""

import numpy as np
import pandas as pd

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
    years = [suite_cases.turbine_year(data, year) for year in range(2011, 2016)]
    training, tests = (years[:1], years[1:2]) if development else (years[:2], years[2:])
    return training, [(year, 0) for year in tests]


def emps(data, development):
    if development:
        training, tests = suite_cases.emps(data)
        return training, tests[""]
    signals = ["force"], ["position"], ["velocity"]
    training, test = (
        suite_cases.table_run(data / f"emps/{name}.csv", *signals)[200:-200]
        for name in ("train", "pulses")
    )
    return [training], suite_cases.windows(test, 2000, 1000)


def silverbox(data, development):
    if development:
        training, tests = suite_cases.silverbox(data)
        return training, tests[""]
    run = suite_cases.silverbox_run(data)
    parts = run[105_712:127_400], run[100:40_575]
    return [run[40_650:105_712]], [w for p in parts for w in suite_cases.windows(p, 2048, 1024)]


def _cell(files):
    return [
        suite_cases.table_run(f, ["current"], ["voltage", "temperature"], ["soc"]) for f in files
    ]


def lfp(data, development):
    training = _cell(sorted(data.glob("lfp/dst_*")))
    if development:
        tests = [training.pop(3), training.pop(1)]
    else:
        tests = _cell(sorted(data.glob("lfp/us06_*")))
    return training, [(run, 0) for run in tests]


def cold_battery(data, development):
    def cycles(numbers):
        degrees = "10", "0", "minus10"
        return _cell(data / f"battery/cold/{t}_cycle_{n}.csv" for t in degrees for n in numbers)

    last = 3 if development else 4
    return cycles(range(1, last)), [(run, 0) for run in cycles([last])]


def flotation(data, development):
    path, label = data / "flotation/hourly.csv", "% Silica Concentrate"
    measured = [name for name in pd.read_csv(path, nrows=0) if name != label]
    run = suite_cases.table_run(path, [], measured, [label])
    run = run[:-646] if development else run
    return [run[:-646]], [(run, len(run) - 646)]


# Each gives training runs, and test runs with the first row that was not trained on.
SIMULATED = {
    "bioreactor": _simulated(bioreactor.plant, 100, 400),
    "williams-otto": _simulated(williams_otto.plant, 100, 400),
    "quadruple-tank": _simulated(quadruple_tank.plant, 100, 400),
    "drive": drive,
}
REAL = {name: _real(name) for name in real_logs.CASES}
REAL |= {f.__name__: f for f in (turbine, emps, silverbox, lfp, cold_battery, flotation)}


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


def _scaled(factor, offset=0.0):
    def fault(signal, at, _span):
        signal[at:] = factor * signal[at:] + offset

    return fault


def _shifted(ranges, samples):
    def fault(signal, at, span):
        signal[at:] += ranges * span * np.minimum(np.arange(1, len(signal) - at + 1) / samples, 1)

    return fault


# Each changes one signal of a group in place, from a row on. A wrong unit lasts to the end.
FAULTS = {
    "sentinel": ("y", _set(-9999.0, 5)),
    "zero": ("y", _set(0.0)),
    "frozen": ("y", _set(None)),
    "dead": ("y", _set(np.nan)),
    "drift": ("y", _drift),
    "input spike": ("u", _spike),
    "input sentinel": ("u", _set(-9999.0, 5)),
    "× 1000": ("y", _scaled(1000)),
    "÷ 1000": ("y", _scaled(0.001)),
    "°F for °C": ("y", _scaled(1.8, 32)),
    "input × 1000": ("u", _scaled(1000)),
}
# These stay inside the gate, or look like a real move, so they have no target.
UNDETECTABLE = {
    "offset of 5 %": ("y", _shifted(0.05, 1)),
    "drift to 20 % in 500 samples": ("y", _shifted(0.2, 500)),
    "input ÷ 1000": ("u", _scaled(0.001)),
}


def _with_labs(make):
    return lambda plant, runs, **settings: make(plant, runs, lab_delay=4, **settings)


def _observer(_plant, runs, **settings):
    return nc.train(runs, **settings)


def _tuned(plant, runs, lab_delay=None, **_):
    return nc.tune(nc.EKF, plant, runs, lab_delay=lab_delay)


# The other kinds of estimator, from a plant with its noise declared, and runs of it.
KINDS = {
    "untuned EKF": lambda plant, _runs, **_: nc.EKF(plant),
    "untuned UKF": lambda plant, _runs, **_: nc.UKF(plant),
    "untuned MHE": lambda plant, _runs, **_: nc.MHE(plant),
    "1,000 particles": lambda plant, _runs, seed, **_: nc.ParticleFilter(plant, 1000, seed),
    "tuned EKF": _tuned,
    "hybrid": lambda plant, runs, **settings: nc.train(runs[:30], plant=plant, **settings),
    "observer with lab feedback": _with_labs(_observer),
    "tuned EKF with lab feedback": _with_labs(_tuned),
}
PLANTS = {"bioreactor": bioreactor.plant, "quadruple-tank": quadruple_tank.plant}
