"""`nc.train(runs, plant=plant)` beside tuned filters, and beside observers that lack one or other.

    python -m benchmarks.grey_box [DATA] [--only drive cstr/noisy] [--steps 4000] [--seed 0]

DATA is the folder of real logs, for `emps`. Each finished row is kept in --folder and is not
repeated, so remove that folder after a change. Another --seed draws other runs, to develop on;
for `emps` it tests on the end of the training log.
"""

import argparse
import functools
import json
import tempfile
import time
import warnings
from pathlib import Path

import nlox_ctrl as nc
from benchmarks import grey_box_cases, peers
from benchmarks.table import Targets, markdown

PEER_ROWS = [f"{plant}/{kind}" for plant in peers.PLANTS for kind in peers.SCENARIOS]
ROUND_OFF = 1e-5


def kept(path, measure):
    """Return a row's figures, from its file if it has one."""
    if not path.exists():
        figures = measure()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(figures))
    return json.loads(path.read_text())


def peer_row(row, options):
    plant, scenario = row.split("/")
    sizes = {"training_runs": options.runs, "test_runs": options.test_runs, "seed": options.seed}
    folder = options.folder / "-".join(map(str, [plant, scenario, *sizes.values()]))

    data = peers.cached(options.folder / "data")(plant, scenario, **sizes)

    def ours():
        told, began = peers.model(plant, scenario), time.process_time()
        estimator = nc.train(data.training, plant=told, steps=options.steps, progress=False)
        seconds, kind = time.process_time() - began, grey_box_cases.filter_of(estimator)
        return peers.errors(estimator, data) | {"training_seconds": seconds, "filter": kind}

    def rival(kind):
        return peers.errors(peers.tuned(kind, plant, scenario, data), data)

    rivals = {
        kind: kept(folder / f"{kind}.json", functools.partial(rival, kind))
        for kind in ("ekf", "ukf", "mhe")
    }
    return kept(folder / f"ours-{options.steps}.json", ours), rivals


def peer_table(rows, options):
    lines, met = [], 0
    for row in rows:
        ours, rivals = peer_row(row, options)
        cells, good = [row, ours["filter"]], True
        for key, target in (("whole", 1.05), ("settled", 1.2)):
            best = min(rivals, key=lambda name, key=key: rivals[name][key])
            ratio = ours[key] / rivals[best][key]
            fine = ratio <= target or ours[key] < ROUND_OFF
            shown = "below 1e-5" if ours[key] < ROUND_OFF else f"{ratio:.3g} × {best}"
            cells += [ours[key], shown if fine else f"**{shown}**"]
            good &= fine
        met += good
        lines.append([*cells, round(ours["training_seconds"])])
    header = ["row", "filter", "whole", "over the best", "settled", "over the best", "CPU seconds"]
    print(markdown(header, lines), f"{met} of {len(rows)} rows meet both targets.\n", sep="\n\n")


def main():
    cases = grey_box_cases.CASES
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--only", nargs="+", choices=["peers", *cases, *PEER_ROWS], metavar="ROW")
    parser.add_argument("--steps", type=int, help="of each training; else the default")
    parser.add_argument("--runs", type=int, default=4000, help="to train on, in a peer row")
    parser.add_argument("--test-runs", type=int, default=16, help="in a peer row")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir(), "nlox-grey-box"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", nc.NloxWarning)
    wanted = options.only or ["peers", *(name for name in cases if options.data or name != "emps")]
    if "emps" in wanted and not options.data:
        parser.error("emps needs the folder of real logs")
    if rows := PEER_ROWS if "peers" in wanted else [row for row in wanted if row in PEER_ROWS]:
        peer_table(rows, options)
    if names := [name for name in cases if name in wanted]:
        table = Targets()
        for name in names:
            path = options.folder / f"{name}-{options.seed}-{options.steps}.json"
            for what, measured, *target in kept(path, functools.partial(cases[name], options)):
                (table.check if len(target) > 1 else table.note)(what, measured, *target)


if __name__ == "__main__":
    main()
