"""The quick suite, on which a change to training is judged. It takes about ten minutes.

    python -m benchmarks.suite run DATA before.jsonl
    python -m benchmarks.suite run DATA after.jsonl --plan boost=0
    python -m benchmarks.suite compare before.jsonl after.jsonl

DATA holds the real logs. `run` goes on where it was stopped. With no --plan it uses only what
the first release had, so these files can be copied into an older checkout to measure that.
"""

import argparse
import ast
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import nlox_ctrl as nc
from benchmarks.suite_cases import REAL, SIMULATED
from benchmarks.table import markdown

CASES = SIMULATED | REAL


def errors(estimator, training, tests):
    """Return the RSSE of each test; for two states, as in the SRU, each one's NRMSE."""
    labels = np.concatenate([run.x for run in training])
    ranges, figures = np.nanmax(labels, axis=0) - np.nanmin(labels, axis=0), {}
    for test, scored in tests.items():
        wrong = np.concatenate([(estimator.run(r.y, r.u) - r.x)[k:] for r, k in scored])
        nrmse = np.sqrt(np.nanmean(wrong**2, axis=0)) / ranges
        if len(nrmse) > 1 and not test:
            figures |= dict(zip(estimator.x_names, nrmse.tolist(), strict=True))
        else:
            figures[test] = float(np.linalg.norm(nrmse))
    return figures


def run(options):
    settings = {key: ast.literal_eval(text) for key, text in (e.split("=") for e in options.plan)}
    extra = {"plan": nc.Plan(**settings)} if settings else {}
    done = options.out.read_text().splitlines() if options.out.exists() else []
    done = {(row["case"], row["seed"]) for row in map(json.loads, done)}
    for name in options.only:
        training, tests = CASES[name](options.data)
        nc.train(_tiny(), steps=2)  # so that compiling is not timed
        for seed in (seed for seed in range(options.seeds) if (name, seed) not in done):
            began = time.process_time()
            observer = nc.train(training, seed=seed, structure=options.structure, **extra)
            row = {"case": name, "seed": seed, "seconds": time.process_time() - began}
            row |= {"errors": errors(observer, training, tests), "shares": observer.info["shares"]}
            with options.out.open("a") as file:
                print(json.dumps(row), file=file)


def _tiny():
    signal = np.sin(np.arange(200.0))
    return nc.Trajectory(y=signal, x=signal)


def _logs(path):
    """Return the log of each figure, by case, figure and seed."""
    rows = map(json.loads, path.read_text().splitlines())
    figures = {
        (row["case"], name, row["seed"]): value
        for row in rows
        for name, value in (row["errors"] | {"seconds": row["seconds"]}).items()
    }
    return np.log(pd.Series(figures))


def compare(options):
    """Print after over before. The ± is one standard error, from the spread over the seeds."""
    both = pd.DataFrame({"before": _logs(options.before), "after": _logs(options.after)}).dropna()
    both["ratio"] = both.after - both.before
    by_figure = both.groupby(level=[0, 1], sort=False)
    means, noise = by_figure.mean(), by_figure.ratio.sem()
    is_time = means.index.get_level_values(1) == "seconds"
    rows = [
        [f"{case} {name}", *np.exp(row[:2]), f"{np.exp(row.ratio):.2f} ± {noise[case, name]:.2f}"]
        for (case, name), row in means[~is_time].iterrows()
    ]
    for what, chosen in (("error", ~is_time), ("CPU seconds", is_time)):
        mean, spread = np.exp(means[chosen].mean()), np.linalg.norm(noise[chosen]) / chosen.sum()
        rows.append([f"**{what}**, geometric mean", *mean[:2], f"{mean.ratio:.3f} ± {spread:.3f}"])
    print(markdown(["", options.before.stem, options.after.stem, "ratio"], rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    running, comparing = commands.add_parser("run"), commands.add_parser("compare")
    running.add_argument("data", type=Path, metavar="DATA")
    running.add_argument("out", type=Path)
    running.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    running.add_argument("--seeds", type=int, default=3)
    running.add_argument("--structure", default="default")
    running.add_argument("--plan", nargs="+", default=[], metavar="SETTING=VALUE")
    running.set_defaults(command=run)
    comparing.add_argument("before", type=Path)
    comparing.add_argument("after", type=Path)
    comparing.set_defaults(command=compare)
    options = parser.parse_args()
    warnings.simplefilter("ignore", nc.NloxWarning)
    options.command(options)


if __name__ == "__main__":
    main()
