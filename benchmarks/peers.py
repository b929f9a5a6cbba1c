"""Our observer beside every peer: eight plants, three scenarios, several seeds.

    python -m benchmarks.peers [--quick] [--plants cstr duffing] [--estimators learned ekf]

All estimators of a plant and scenario share the same runs. A seed changes a learner's first
weights, split and batches; the filters have none. Finished trials are kept in --folder and are not
repeated, so remove its `learners` or `filters` after a change to either.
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
    "race_seconds": 1.0,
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
    parser.add_argument("--seconds", type=float, default=4.0, help="each learner's time")
    parser.add_argument("--race-seconds", type=float, default=20.0, help="the GRU's; 0: no race")
    parser.add_argument("--training-runs", type=int, default=200, help="of 200 samples each")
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
    # The GRU takes its size from ours.
    wanted = {*options.estimators, *(["learned"] if "gru" in options.estimators else [])}
    filters = [
        row | {"estimator": name}
        for row in rows
        for name in FILTERS
        if name in wanted and (name != "ekf_parameters" or row["scenario"] == "mismatch")
    ]
    learners = [
        row | {"estimator": name, "seed": seed, "seconds": options.seconds}
        for row in rows
        for name in LEARNERS
        for seed in options.seeds
        if name in wanted
    ]
    trials = run(options, learner_trial, "learners/trials", learners, folder)
    grus = [
        trial.settings | {"estimator": "gru", "parameters": trial.result["parameters"]}
        for trial in trials
        if "gru" in wanted and trial.settings["estimator"] == "learned" and trial.result
    ]
    races = [
        {key: gru[key] for key in ("plant", "scenario", "parameters")}
        | {"seconds": options.race_seconds}
        for gru in grus
        if options.race_seconds
        and (gru["scenario"], gru["seed"]) == (options.scenarios[0], options.seeds[0])
    ]
    trials += run(options, learner_trial, "learners/trials", grus, folder)
    trials += run(options, filter_trial, "filters", filters, folder)
    return trials, run(options, race_trial, "learners/race", races, folder)


def main():
    options = parse()
    os.environ["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as scratch:
        trials, races = measure(options, Path(scratch) if options.quick else options.folder)
    peers_tables.show(trials, races, ESTIMATORS)
    sys.exit(any(trial.error for trial in trials + races))


if __name__ == "__main__":
    main()
