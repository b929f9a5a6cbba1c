"""The single cases of `benchmarks.grey_box`. Each returns rows for a table of targets."""

import dataclasses
import time

import casadi as ca
import numpy as np

import nlox_ctrl as nc
from benchmarks import cases, suite_cases
from nlox_ctrl.core.signals import Status
from plant_models import pmsm, williams_otto

ROUTINE = Status.WARMING_UP | Status.MEASUREMENT_MISSING | Status.INPUT_MISSING


def filter_of(estimator):
    return estimator.info["hybrid"]["method"] if hasattr(estimator, "filter") else "none"


def _trained(title, runs, plant, options):
    """Return the estimator, and the row that tells its time."""
    began = time.process_time()
    estimator = nc.train(runs, plant=plant, steps=options.steps, progress=False)
    what = f"{title}: CPU time to train (filter: {filter_of(estimator)})"
    return estimator, [what, time.process_time() - began, "≤", 180, "s"]


def _trust(title, estimator, tests):
    """Return rows on the bands and the status."""
    y, u, x = cases.stacked(tests)
    found, channels = estimator.assess(y, u), estimator.signals.x
    errors, half = np.abs(channels.difference(found.x_hat, x)), (found.upper - found.lower) / 2
    calm = found.status & ~int(ROUTINE) == 0
    wrong = ((errors > 3 * half) & (errors > 0.05 * channels.span)).any(axis=-1)
    return [
        [f"{title}: cover of the 90 % bands", 100 * np.mean((errors <= half)[calm]), "≥", 80, "%"],
        [f"{title}: confidently wrong", 100 * np.mean(wrong & calm), "≤", 0.5, "%"],
        [f"{title}: alarms", 100 * np.mean(~calm), "≤", 1, "%"],
    ]


def _settled(estimators, tests, training):
    results = nc.compare(estimators, tests, training=training).results
    return {name: result.score.rsse_settled for name, result in results.items()}


def drive(options):
    """A run is locked if its settled error is below 1°."""
    plant, seed, angle = pmsm.plant, 10 * options.seed, pmsm.plant.x_names.index("angle")
    runs = nc.simulate(plant, 200, controller=pmsm.controller, tolerance=1e-6, seed=seed)
    tests = nc.simulate(plant, 30, controller=pmsm.controller, seed=seed + 1)
    estimator, spent = _trained("drive", runs, plant, options)
    y, u, x = cases.stacked(tests)
    errors = np.degrees(estimator.signals.x.difference(estimator.run(y, u), x)[:, 50:, angle])
    by_run = np.sqrt(np.mean(errors**2, axis=1))
    return [
        ["drive: angle error from sample 50 on", np.sqrt(np.mean(by_run**2)), "≤", 0.1, "° RMS"],
        [f"drive: runs locked (the worst: {by_run.max():.2f}°)", int(sum(by_run < 1)), "≥", 30],
        *_trust("drive", estimator, tests),
        spent,
    ]


def _noisy_reactor():
    plant = williams_otto.plant
    ranges = cases.output_ranges(nc.simulate(plant, 20, 400, tolerance=1e-6))
    return plant.variant(noise=dict(zip(plant.y_names, (0.01 * ranges).tolist(), strict=True)))


def wrong_rates(options):
    """Williams-Otto with 1 % noise. The model gives each rate a range of 30 % either way."""
    nominal, seed = _noisy_reactor(), 10 * options.seed
    values = {p.name: p.value for p in nominal.parameters}
    off = {"k1": 1.2, "k2": 0.85, "k3": 1.15}
    true = nominal.variant(parameters={name: values[name] * off[name] for name in off})
    model = nominal.variant(parameters={n: (0.7 * values[n], 1.3 * values[n]) for n in off})
    logs = [cases.altered(run, x=None) for run in nc.simulate(true, 10, 400, seed=seed + 2)]
    tests = nc.simulate(true, 30, 400, seed=seed + 3)
    ideal = nc.simulate(true, 750, 400, seed=seed + 4, tolerance=1e-6)
    estimator, spent = _trained("wrong rates", logs, model, options)
    reference = nc.train(ideal, steps=options.steps, progress=False)
    errors = _settled({"ours": estimator, "true": reference}, tests, ideal)
    what = (
        f"wrong rates, no labels: settled {errors['ours']:.3g}, over an observer of the true plant"
    )
    ratio = errors["ours"] / errors["true"]
    return [[what, ratio, "≤", 3, "×"], *_trust("wrong rates", estimator, tests), spent]


def _fermenter(inhibited):
    """A chemostat, in which too much substrate slows growth, or in the model does not."""

    def dynamics(x, u, p):
        growth = p.rate * x.S / (p.saturation + x.S + inhibited * x.S**2 / 2.5)
        return [(growth - u.D) * x.X, u.D * (u.feed - x.S) - growth * x.X / p.conversion]

    return nc.Plant(
        name="fermenter",
        states=[nc.State(name, ends, bounds=(0, np.inf)) for name, ends in _FERMENTER.items()],
        inputs=[nc.Input("D", (0.05, 0.25)), nc.Input("feed", (2.0, 8.0))],
        outputs=[nc.Output("X", noise=0.02)],
        parameters=[
            nc.Parameter(name, value, bounds=None if inhibited else (0.3 * value, 2 * value))
            for name, value in {"rate": 0.8, "saturation": 0.6, "conversion": 0.5}.items()
        ],
        dynamics=dynamics,
        dt=0.25,
    )


_FERMENTER = {"X": (0.5, 3.0), "S": (0.2, 4.0)}


def missing_term(options):
    """Twenty logs of 1,000 samples, with labels on 2 % of the rows."""
    true, model, seed = _fermenter(True), _fermenter(False), 10 * options.seed
    full, rng = nc.simulate(true, 20, 1000, seed=seed + 5), np.random.default_rng(seed)
    kept = (np.where(rng.uniform(size=(len(run), 1)) < 0.02, run.x, np.nan) for run in full)
    logs = [cases.altered(run, x=x) for run, x in zip(full, kept, strict=True)]
    tests = nc.simulate(true, 40, 500, seed=seed + 6)
    estimator, spent = _trained("missing term", logs, model, options)
    peers = {
        "logs": nc.train(logs, steps=options.steps, progress=False),
        "ekf": nc.tune("ekf", model, logs, samples=8000),
        "adaptive": nc.tune("ekf", model, logs, samples=8000, estimate_parameters=True),
    }
    errors = _settled({"ours": estimator} | peers, tests, full)
    ours, title = errors["ours"], "missing term, 2 % labels"
    return [
        [f"{title}: settled {ours:.3g}, over a tuned EKF", ours / errors["ekf"], "≤", 1 / 3, "×"],
        [f"{title}: over one that estimates the parameters", ours / errors["adaptive"], "×"],
        [f"{title}: over an observer of the logs alone", ours / errors["logs"], "≤", 1, "×"],
        *_trust("missing term", estimator, tests),
        spent,
    ]


def _axis():
    """The model of Janot, Gautier and Brunot, with rough values and the sign made smooth."""
    rough = {"mass": (80, 20, 200), "viscous": (150, 0, 500), "coulomb": (15, 0, 60)}
    return nc.Plant(
        name="emps",
        states=[nc.State("position", (0.0, 0.25)), nc.State("velocity", (-0.15, 0.15))],
        inputs=[nc.Input("force", (-150, 150))],
        outputs=["position"],
        parameters=[
            nc.Parameter(name, value, bounds=(low, high))
            for name, (value, low, high) in (rough | {"offset": (0, -20, 20)}).items()
        ],
        dynamics=lambda x, u, p: [
            x.velocity,
            (u.force - p.viscous * x.velocity - p.coulomb * ca.tanh(x.velocity / 1e-3) - p.offset)
            / p.mass,
        ],
        dt=1e-3,
    )


def emps(options):
    def read(name):
        path = options.data / f"emps/{name}.csv"
        run = suite_cases.table_run(path, ["force"], ["position"], ["velocity"])[200:-200]
        return dataclasses.replace(run, dt=1e-3)

    log = read("train")
    log, test = (log[:18_000], log[18_000:]) if options.seed else (log, read("pulses"))
    estimator, spent = _trained("EMPS", [log], _axis(), options)
    y, u, x = cases.stacked([window for window, _ in suite_cases.windows(test, 2000, 500)])
    since = np.where(np.arange(2000) >= 1050, (np.arange(2000) - 1050) % 250, 250)
    lost, rows = since < 100, []
    frozen = y[:, np.arange(2000) - np.where(lost, since + 1, 0)]
    for kind, seen in (("frozen", frozen), ("NaN", np.where(lost[:, None], np.nan, y))):
        errors = (estimator.run(seen, u)[..., 1] - x[..., 0])[:, lost]
        score = np.sqrt(np.mean(errors**2, axis=1)).mean() / log.x.std()
        rows.append([f"EMPS in outages, encoder {kind}", score, "≤", 0.0116])
    return [*rows, spent]


CASES = {case.__name__: case for case in (drive, wrong_rates, missing_term, emps)}
