"""Our observer beside every peer: eight plants, three scenarios, several seeds.

    python -m benchmarks.peers [--quick] [--plants cstr duffing] [--estimators learned ekf]

All estimators of a plant and scenario share the same runs. A seed changes a learner's first
weights, split and batches; the filters have none. The other learners get the time that ours took.
Finished trials are kept in --folder and are not repeated, so remove its `learners` or `filters`
after a change to either.
"""

import argparse
import functools
import os
import sys
import tempfile
from pathlib import Path

import nlox_ctrl as nc
from benchmarks import peers_tables
from benchmarks.peers_data import PLANTS, SCENARIOS
from benchmarks.peers_trials import FILTERS, LEARNERS, filter_trial, learner_trial, race_trial

ESTIMATORS = (*LEARNERS, "gru", *FILTERS)
QUICK = {
    "plants": ["duffing"],
    "scenarios": ["mismatch"],
    "seeds": [0],
    "seconds": 0.5,
    "training_runs": 20,
    "validation_runs": 2,
    "test_runs": 4,
}


def parse():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a smoke run")
    for flag, choices in [("plants", PLANTS), ("scenarios", SCENARIOS), ("estimators", ESTIMATORS)]:
        parser.add_argument(f"--{flag}", nargs="+", choices=choices, default=choices)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--peer-seeds", type=int, help="how many of them the other learners get")
    parser.add_argument("--seconds", type=float, help="each learner's time; else our default")
    parser.add_argument("--training-runs", type=int, default=4000, help="of 200 samples each")
    parser.add_argument("--validation-runs", type=int, default=12)
    parser.add_argument("--test-runs", type=int, default=16)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir(), "nlox-peers"))
    if parser.parse_args().quick:
        parser.set_defaults(**QUICK)
    return parser.parse_args()


def run(options, trial, subfolder, points, folder):
    """Return the finished trials. Those whose peak memory is reported get their own process."""
    sizes = {
        key: getattr(options, key) for key in ("training_runs", "validation_runs", "test_runs")
    }
    bound, finished = functools.partial(trial, folder / "data", sizes), []
    for isolate in (True, False):
        chosen = [point for point in points if peers_tables.is_costed(point) == isolate]
        if chosen:
            result = nc.sweep(
                bound,
                chosen,
                folder / subfolder,
                workers=options.workers,
                isolate=isolate,
                retry_failed=True,
            )
            print(f"{subfolder}: {len(chosen)} trials, {result.reused} reused", file=sys.stderr)
            finished += result.trials
    return finished


def measure(options, folder):
    """Return the trials of all estimators, and those of the race."""
    rows = [{"plant": p, "scenario": s} for p in options.plants for s in options.scenarios]
    wanted = options.estimators
    filters = [
        row | {"estimator": name}
        for row in rows
        for name in FILTERS
        if name in wanted and (name != "ekf_parameters" or row["scenario"] == "mismatch")
    ]
    trials = run(options, filter_trial, "filters", filters, folder)
    if set(wanted) <= set(FILTERS):
        return trials, []
    first = {"estimator": "learned", "seconds": options.seconds}
    points = [row | first | {"seed": seed} for row in rows for seed in options.seeds]
    ours = run(options, learner_trial, "learners/trials", points, folder)
    others = [
        trial.settings
        | {"estimator": name, "parameters": trial.result["parameters"]}
        | {"seconds": options.seconds or round(trial.result["training_seconds"], 1)}
        for trial in ours
        if trial.result and trial.settings["seed"] in options.seeds[: options.peer_seeds]
        for name in (*LEARNERS, "gru")
        if name in wanted and name != "learned"
    ]
    peers = run(options, learner_trial, "learners/trials", others, folder)
    races = [
        {key: trial.settings[key] for key in ("plant", "scenario")} | trial.result["best"]
        for trial in peers
        if trial.result and trial.settings["estimator"] == "gru"
        if (trial.settings["scenario"], trial.settings["seed"])
        == (options.scenarios[0], options.seeds[0])
    ]
    return trials + ours + peers, run(options, race_trial, "learners/race", races, folder)


def main():
    options = parse()
    os.environ["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as scratch:
        trials, races = measure(options, Path(scratch) if options.quick else options.folder)
    peers_tables.show(trials, races, ESTIMATORS)
    sys.exit(any(trial.error for trial in trials + races))


if __name__ == "__main__":
    main()
