"""Faults, bands and flags: the paper's Williams-Otto data with 1 % sensor noise."""

import functools
from dataclasses import replace

import numpy as np

import nlox_ctrl as nc
from benchmarks import cases
from benchmarks.table import Targets
from nlox_ctrl.plants.integration import flow
from plant_models import williams_otto

CHANGE_AT, WITHIN = 200, 50
ALARMS = nc.Status.OUT_OF_RANGE | nc.Status.PLANT_CHANGED | nc.Status.NEW_GROUND


@functools.cache
def prepared(quick, name):
    training, tests = cases.paper_data(name, quick, noise=0.01)
    return nc.train(training, steps=100 if quick else None), training, tests


def thinned(array, share, rng, shape=None):
    return np.where(rng.uniform(size=shape or array.shape) < share, np.nan, array)


def faults(table, quick):
    observer, training, tests = prepared(quick, "williams-otto")
    rng, ranges = np.random.default_rng(1), cases.output_ranges(training)
    clean = cases.score(observer, tests, training).rsse_settled
    table.note("settled RSSE with no faults", clean)

    def check(what, estimator, runs, target):
        table.check(
            what, cases.score(estimator, runs, training).rsse_settled / clean, "≤", target, "×"
        )

    gapped = [cases.altered(run, y=thinned(run.y, 0.3, rng)) for run in tests]
    check("30 % of samples missing", observer, gapped, 1.5)
    spikes = rng.choice([0, -0.5, 0.5], (len(tests), *tests[0].y.shape), p=[0.99, 0.005, 0.005])
    spiked = [cases.altered(r, y=r.y + s * ranges) for r, s in zip(tests, spikes, strict=True)]
    check("1 % of samples are spikes of half the range", observer, spiked, 1.5)
    rare = [cases.altered(run, x=thinned(run.x, 0.98, rng, (len(run), 1))) for run in training]
    check("2 % of rows have labels", nc.train(rare, steps=100 if quick else None), tests, 2)
    plain = nc.train(training, steps=100 if quick else None, plan=nc.Plan(gaps=0.0))
    # The guard is trained apart from the filter, so this is the observer trained without one.
    bare = nc.Observer(replace(plain.model, guard=None, bands=None, monitor=None), plain.dt, {})
    cost = clean / cases.score(bare, tests, training).rsse_settled - 1
    table.check("what the guard and training on gaps cost on clean data", 100 * cost, "≤", 20, "%")


def bands(table, quick):
    for name in cases.PAPER_RUNS:
        observer, _, tests = prepared(quick, name)
        y, u, x = cases.stacked(tests)
        burst = y.copy()
        burst[:, 100:150] = np.nan

        def inside(measured, observer=observer, u=u, x=x):
            result = observer.assess(measured, u)
            return 100 * ((result.lower <= x) & (x <= result.upper))

        cover = inside(y).mean(axis=(0, 1))
        met = cover.min() >= 87 and cover.max() <= 95
        span = f"{cover.min():.1f} to {cover.max():.1f} %"
        table.row(f"{name}, cover of the 90 % bands, by state", span, "87 to 95 %", met)
        first = inside(y)[:, :10].mean(axis=(0, 1)).min()
        table.check(f"{name}, in the first 10 samples, worst state", first, "≥", 85, "%")
        scattered = thinned(y, 0.3, np.random.default_rng(2))
        for what, gapped in (("30 % missing", scattered), ("no sensor for 50 samples", burst)):
            worst = inside(gapped)[np.isnan(gapped).any(axis=2)].mean(axis=0).min()
            table.check(f"{name}, in dropouts ({what}), worst state", worst, "≥", 85, "%")
        result = observer.assess(y, u)
        half, error = (result.upper - result.x_hat)[:, 50:], (result.x_hat - x)[:, 50:]
        widest = (half.mean(axis=(0, 1)) / np.sqrt((error**2).mean(axis=(0, 1)))).max()
        table.check(f"{name}, settled half-width over RMSE, widest state", widest, "≤", 2.5, "×")


def flags(table, quick):
    observer, training, tests = prepared(quick, "williams-otto")
    plant, rng = williams_otto.plant, np.random.default_rng(3)
    change = min(CHANGE_AT, len(tests[0]) - WITHIN - 1)
    advance, sigma = flow(plant, WITHIN), 0.01 * cases.output_ranges(training)
    y, u, x = cases.stacked([run[: change + WITHIN + 1] for run in tests])
    healthy = observer.assess(*cases.stacked(tests)[:2]).status & ~nc.Status.WARMING_UP
    table.check("alarms of any kind on healthy samples", 100 * (healthy != 0).mean(), "≤", 1, "%")

    def check(what, inputs, parameters):
        after = [
            advance(s[change], i[change:-1].T, parameters).full().T
            for s, i in zip(x, inputs, strict=True)
        ]
        outputs = np.array(after)[..., [plant.x_names.index(name) for name in plant.y_names]]
        measured = np.hstack([y[:, : change + 1], outputs + sigma * rng.normal(size=outputs.shape)])
        raised = (observer.assess(measured, inputs).status[:, change + 1 :] & ALARMS).any(axis=1)
        table.check(
            f"{what}: runs flagged within {WITHIN} samples", 100 * raised.mean(), "≥", 95, "%"
        )

    seen, outside = np.concatenate([run.u for run in training]), u.copy()
    outside[:, change:, 0] = seen[:, 0].max() + 0.1 * np.ptp(seen[:, 0])
    check("F_B 10 % of its range too high", outside, plant.nominal_parameters)
    for name in ("k1", "k2", "k3"):
        for shift in (-0.3, 0.3):
            factors = 1 + shift * np.equal(plant.p_names, name)
            check(f"{name} shifts by {100 * shift:+.0f} %", u, plant.nominal_parameters * factors)


if __name__ == "__main__":
    quick, parts = cases.options(__doc__, {"faults": faults, "bands": bands, "flags": flags})
    table = Targets()
    for part in parts:
        part(table, quick)
