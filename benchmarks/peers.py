"""The plants, scenarios, runs and tuned filters with which `benchmarks.grey_box` compares ours."""

import importlib
from dataclasses import dataclass

import joblib
import numpy as np

import nlox_ctrl as nc
from nlox_ctrl.plants.sampled import survey

PLANTS = [
    "bioreactor",
    "williams_otto",
    "quadruple_tank",
    "cstr",
    "duffing",
    "van_der_pol",
    "rossler",
    "distillation",
]
SCENARIOS = ("clean", "noisy", "mismatch")
NOISE = 0.01  # of each output's range
DISTURBANCE = 0.05  # of each input's range
MISMATCH = 0.2
UNCERTAINTY = 0.25
SAMPLES = 200
TOLERANCE = 1e-6
# The other plants name theirs in `uncertain`.
UNCERTAIN = {"bioreactor": ("max_growth", "feed"), "williams_otto": ("k1", "k2", "k3")}


@dataclass(frozen=True)
class Data:
    training: list
    validation: list
    test: list


def model(name, scenario):
    """Return what every estimator is told: the noise, or the range of the uncertain parameters."""
    module = importlib.import_module(f"plant_models.{name}")
    plant = module.plant
    if scenario == "clean":
        return plant
    if scenario == "noisy":
        seen = survey(plant)
        ranges = np.ptp(plant.h.map(seen.x.shape[1])(seen.x, seen.p).full(), axis=1)
        return plant.variant(
            noise=dict(zip(plant.y_names, (NOISE * ranges).tolist(), strict=True)),
            disturbance={u.name: DISTURBANCE * float(np.ptp(u.bounds)) for u in plant.inputs},
        )
    if name not in UNCERTAIN:
        return module.uncertain
    values = {p.name: p.value for p in plant.parameters if p.name in UNCERTAIN[name]}
    factors = (1 - UNCERTAINTY, 1 + UNCERTAINTY)
    return plant.variant(parameters={n: [v * f for f in factors] for n, v in values.items()})


def simulate(name, scenario, training_runs=4000, validation_runs=12, test_runs=16, seed=0):
    """Return the runs. Where parameters are uncertain, each is 20 % high or low in a test run."""
    plant = model(name, scenario)
    uncertain = [p for p in plant.parameters if p.bounds]
    test = []
    for number in range(test_runs):
        # The bits of the run's number go through every combination of high and low.
        signs = [1 if number >> bit & 1 else -1 for bit in range(len(uncertain))]
        off = {p.name: p.value * (1 + MISMATCH * s) for p, s in zip(uncertain, signs, strict=True)}
        real = plant.variant(parameters=off)
        test += nc.simulate(real, 1, SAMPLES, seed=1000 * seed + 2 + number)
    validation = nc.simulate(plant, validation_runs, SAMPLES, seed=1000 * seed + 1)
    training = nc.simulate(plant, training_runs, SAMPLES, seed=1000 * seed, tolerance=TOLERANCE)
    return Data(training, validation, test)


def cached(folder):
    """Return `simulate`, with its results kept in `folder`."""
    return joblib.Memory(folder, verbose=0).cache(simulate)


def tuned(kind, name, scenario, data):
    """Return a tuned filter, which estimates the parameters where they are uncertain."""
    told, adaptive = model(name, scenario), scenario == "mismatch"
    # Many states make a sample dear. Estimating parameters fails on rare runs, so it sees more.
    effort = {"samples": 8000} if adaptive and len(told.states) < 5 else {}
    if len(told.states) > 10:
        effort = {"trials": 20, "samples": 800}
    runs = data.validation + data.training
    return nc.tune(kind, told, runs, estimate_parameters=adaptive, **effort)


def errors(estimator, data):
    score = nc.compare({"it": estimator}, data.test, training=data.training)["it"].score
    return {"whole": score.rsse, "settled": score.rsse_settled}
