"""Plants on which an EKF does badly: ours beside tuned filters and a large particle filter.

Ours has default settings. The particle filters' results are kept in --cache, and all figures go to
--json. It takes about ten minutes. After a change to a particle filter, delete the cache.
"""

import argparse
import functools
import json
import math
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import joblib
import numpy as np

import nlox_ctrl as nc
from benchmarks import c_particles, cases
from benchmarks.c_steps import c_steps, microseconds
from benchmarks.table import markdown
from nlox_ctrl.core import metrics
from nlox_ctrl.core.files import write_json
from plant_models import batch_reactor, growth, lorenz63, pendulum

SEED = 1993
LARGE = c_particles.MOST
COUNTS = (16, 32, 64, 128, 256, 512, 1024, 2048, 4096, LARGE)
# The large filter takes the roughening that is best with this many particles.
TUNED_AT = 1024
# nc.ParticleFilter is slow, so it is scored on the first runs with about this many samples.
PYTHON_SAMPLES = 1500
MOST_RATIO, LEAST_SPEED_UP = 1.10, 20


def in_clutter(y, clean, _noise):
    noise = pendulum.SENSOR_NOISE
    usual = ca.exp(c_particles.gaussian(y, clean, noise)) / (noise * math.sqrt(2 * math.pi))
    return ca.log(usual + (ca.fabs(y) < 2) / 4 + 1e-30)


@dataclass(frozen=True)
class Case:
    plant: nc.Plant
    samples: int
    training_runs: int
    test_runs: int
    likelihood: object = c_particles.gaussian
    inputs: object = None

    def simulate(self, runs, seed):
        seed += SEED
        return nc.simulate(
            self.plant, runs, self.samples, seed=seed, tolerance=1e-5, inputs=self.inputs
        )


CASES = {
    "batch reactor": Case(batch_reactor.plant, 100, 4000, 500),
    "pendulum": Case(pendulum.plant, 500, 4000, 200),
    "pendulum in clutter": Case(pendulum.cluttered, 500, 4000, 200, in_clutter),
    "growth": Case(growth.plant, 100, 4000, 300, inputs=growth.paper_inputs),
    "Lorenz-63": Case(lorenz63.plant, 200, 4000, 50),
    "Lorenz-63, one sensor": Case(lorenz63.one_sensor, 200, 4000, 50),
}


def errors(estimates, tests):
    """Return the whole and the settled RSSE of the first runs, over the ranges of all."""
    ranges, periods = metrics.state_ranges(tests), metrics.state_periods(tests)
    score = metrics.score(estimates, [run.x for run in tests[: len(estimates)]], ranges, periods)
    return {"whole": score.rsse, "settled": score.rsse_settled}


def in_c(name, y, u, count, roughening):
    return compiled(name).run(y, u, count, roughening)


@functools.cache
def compiled(name):
    return c_particles.CompiledParticles(CASES[name].plant, CASES[name].likelihood)


def in_python(name, y, u, count):
    return nc.ParticleFilter(CASES[name].plant, count).run(y, u)


def ladder(name, tests, ours, options):
    """Return the C filter's errors by its count, each with the roughening that suits it best.

    The ladder ends with the first count that is as accurate as ours, and then the large one.
    """
    y, u, _ = cases.stacked(tests)
    rungs, choices, matched = [], c_particles.ROUGHENINGS, False
    for count in COUNTS[: 3 if options.quick else None]:
        if matched and count not in (TUNED_AT, LARGE):
            continue
        tried = {r: errors(options.cached(in_c)(name, y, u, count, r), tests) for r in choices}
        best = min(tried, key=lambda r: np.nan_to_num(math.prod(tried[r].values()), nan=np.inf))
        rungs.append({"particles": count, "roughening": best, **tried[best]})
        matched = matched or as_accurate(tried[best], ours)
        choices = [best] if count >= TUNED_AT else choices
    return rungs


def as_accurate(rival, ours):
    return all(rival[key] <= ours[key] for key in ("whole", "settled"))


def step_times(name, estimators, rungs, tests):
    """Return the microseconds of a step in C, for each estimator and each count of particles."""
    y, u, _ = cases.stacked(tests[: 1 + 2000 // len(tests[0])])

    def particles(rung):
        return lambda: in_c(name, y, u, rung["particles"], rung["roughening"])[..., 0].size

    def repeated(play):
        return lambda: sum(play() for _ in y)

    plays = {key: repeated(c_steps(e, e.record(), tests[0])) for key, e in estimators.items()}
    plays |= {rung["particles"]: particles(rung) for rung in rungs}
    return microseconds(plays, 3, time.process_time)


def measure(name, options):
    case, share = CASES[name], 20 if options.quick else 1
    training = case.simulate(case.training_runs // share, 0)
    tests, validation = case.simulate(max(case.test_runs // share, 1), 1), case.simulate(20, 2)
    y, u, _ = cases.stacked(tests)
    ours = [nc.train(training, seed=s, steps=200 if options.quick else None) for s in options.seeds]
    estimators = {"ours": ours[0]}
    for kind in ("ekf", "ukf"):
        estimators[kind] = nc.tune(kind, case.plant, validation, trials=40 // share, samples=4000)
    found = {key: errors(estimator.run(y, u), tests) for key, estimator in estimators.items()}

    by_seed = [errors(observer.run(y, u), tests) for observer in ours]
    found["ours"] = {key: float(np.mean([each[key] for each in by_seed])) for key in by_seed[0]}

    rungs = ladder(name, tests, found["ours"], options)
    few = slice(PYTHON_SAMPLES // case.samples)
    python = errors(options.cached(in_python)(name, y[few], u[few], LARGE // share), tests)
    times = step_times(name, estimators, rungs, tests)
    for key, figures in [*found.items(), *((rung["particles"], rung) for rung in rungs)]:
        figures["microseconds"] = times.get(key)
    large = rungs[-1]
    same = options.cached(in_c)(name, y, u, large["particles"], large["roughening"])[few]
    return found | {
        "large": large,
        "as_accurate": next((rung for rung in rungs if as_accurate(rung, found["ours"])), None),
        "particles": rungs,
        "python_over_c": python["whole"] / errors(same, tests)["whole"],
    }


def tables(results):
    def marked(text, met):
        return text if met else f"**{text}**"

    accuracy, speed = [], []
    for name, found in results.items():
        shown = [found[key] for key in ("ours", "ekf", "ukf", "large")]
        ratios = [found["ours"][key] / found["large"][key] for key in ("whole", "settled")]
        over = " / ".join(marked(f"{r:.2f}", r <= MOST_RATIO) for r in ratios)
        accuracy.append([name, *(f"{e['whole']:.3g} / {e['settled']:.3g}" for e in shown), over])
        equal = found["as_accurate"] or found["large"]
        gain = equal["microseconds"] / found["ours"]["microseconds"]
        least = "" if found["as_accurate"] else "over "
        rival = f"{least}{equal['microseconds']:.3g} ({equal['particles']:,})"
        gain = marked(f"{least}{gain:.2g} ×", gain >= LEAST_SPEED_UP)
        python = f"{found['python_over_c']:.2f}"
        speed.append([name, *(e["microseconds"] for e in shown), rival, gain, python])
    names = ["ours", "EKF", "UKF", f"{LARGE:,} particles"]
    further = ["as accurate (particles)", f"over ours (≥ {LEAST_SPEED_UP})"]
    return (
        markdown(["RSSE, whole / settled", *names, f"ours over that (≤ {MOST_RATIO})"], accuracy),
        markdown(["µs a step in C", *names, *further, "error of nc.ParticleFilter over C"], speed),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--quick", action="store_true", help="a smoke run; it means nothing")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--cache", type=Path, default=Path("results/particles"))
    parser.add_argument("--json", type=Path, default=Path("results/hard_cases.json"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", nc.NloxWarning)
    options.cached = joblib.Memory(options.cache, verbose=0).cache
    results = json.loads(options.json.read_text()) if options.json.exists() else {}
    options.json.parent.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        results[name] = measure(name, options)
        write_json(options.json, results)
    print(*tables({name: results[name] for name in CASES if name in results}), sep="\n\n")


if __name__ == "__main__":
    main()
