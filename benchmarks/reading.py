"""Time and memory to read large logs, beside pandas when it is told the file's form. Linux only.

python -m benchmarks.reading [--rows 2000000] [--quick] [--against COMMIT ...]
"""

import argparse
import multiprocessing
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import nlox_ctrl as nc
from benchmarks.table import Targets

SIGNALS = [f"s{number}" for number in range(1, 20)]
BLOCK = 10_000
# Each form: what pandas is told, how a time is written, and what stands in one cell of 200.
FORMS = {
    "numbers alone": ({}, None, None),
    "ISO dates": ({}, "%Y-%m-%d %H:%M:%S", None),
    "semicolons, decimal commas, day-first dates, Bad cells": (
        {"sep": ";", "decimal": ","},
        "%d.%m.%Y %H:%M:%S",
        "Bad",
    ),
}
PAGE = 50
TIMED = """import sys, time, nlox_ctrl as nc
nc.read_log(sys.argv[1]); start = time.process_time(); rows = len(nc.read_log(sys.argv[2]))
print(rows, time.process_time() - start)"""


def write_log(path, rows, form, page=None):
    """Write a row a second, and the header again after each `page`.

    One block of values is repeated, as formatting is slow."""
    style, stamp, gap = FORMS[form]
    rng = np.random.default_rng(0)
    values = pd.DataFrame(rng.normal(50, 20, (BLOCK, len(SIGNALS))).round(4))
    values = values.mask(rng.random(values.shape) < (0.005 if gap else 0))
    lines = values.to_csv(header=False, index=False, na_rep=gap or "", **style).splitlines()
    separator = style.get("sep", ",")
    with open(path, "w") as file:
        print("time", *SIGNALS, sep=separator, file=file)
        for start in range(0, rows, BLOCK):
            times = np.arange(start, start + BLOCK)
            if stamp:
                times = pd.to_datetime(times, unit="s", origin="2024-03-13").strftime(stamp)
            pairs = zip(times.tolist(), lines, strict=True)
            texts = [f"{when}{separator}{line}\n" for when, line in pairs]
            for k in range(page - 1, BLOCK, page) if page else ():
                texts[k] += separator.join(["time", *SIGNALS]) + "\n"
            file.writelines(texts)


def with_pandas(path, form):
    style, stamp, gap = FORMS[form]
    dates = {"parse_dates": ["time"], "date_format": stamp} if stamp else {}
    return len(pd.read_csv(path, na_values=gap, **style, **dates))


def as_log(path, form):
    return len(nc.read_log(path))


def as_runs(path, form):
    return len(
        nc.read_runs(path, inputs=SIGNALS[:4], outputs=SIGNALS[4:15], states=SIGNALS[15:])[0]
    )


def wide_times(folder, rounds):
    """Return the CPU seconds of `read_runs` and of pandas, for 500 named columns."""
    path, names = Path(folder) / "wide.csv", [f"Tag {number} [K]" for number in range(500)]
    values = np.random.default_rng(0).normal(50, 20, (2_000, len(names))).round(4)
    pd.DataFrame(values, columns=names).rename_axis("time").to_csv(path)
    wanted = [f"tag_{number}" for number in range(500)]
    signals = {"inputs": wanted[:100], "outputs": wanted[100:400], "states": wanted[400:]}

    def seconds(read, **arguments):
        start = time.process_time()
        read(path, **arguments)
        return time.process_time() - start

    turns = [[seconds(nc.read_runs, **signals), seconds(pd.read_csv)] for _ in range(rounds)]
    return np.min(turns, axis=0)


def _megabytes(field):
    # getrusage would report the parent's peak, which a new process inherits.
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def _measure(reader, path, small, form):
    reader(small, form)
    memory, start = _megabytes("VmRSS"), time.process_time()
    rows = reader(path, form)
    seconds = time.process_time() - start
    return rows, seconds, _megabytes("VmHWM") - memory


def measure(reader, path, rows, form):
    """Return CPU seconds and the peak megabytes added, in a new process that is warmed up."""
    small = path.with_name("small.csv")
    write_log(small, BLOCK, form)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        read, *figures = pool.submit(_measure, reader, path, small, form).result()
    if read != rows:
        raise SystemExit(f"{reader.__name__} gave {read} of {rows} rows")
    return figures


def against_commits(commits, folder, rows, rounds, targets):
    """Time `read_log` of this tree and of some commits in turn, each in a new process."""
    trees, path, small = [Path(__file__).parents[1]], folder / "log.csv", folder / "small.csv"
    for commit in commits:
        trees.append(folder / commit)
        trees[-1].mkdir()
        packed = subprocess.check_output(["git", "archive", commit, "nlox_ctrl"], cwd=trees[0])
        subprocess.run(["tar", "-x"], input=packed, cwd=trees[-1], check=True)

    def seconds(tree):
        printed = subprocess.check_output([sys.executable, "-c", TIMED, small, path], cwd=tree)
        if int(printed.split()[0]) != rows:
            raise SystemExit(f"{tree.name} gave {int(printed.split()[0])} of {rows} rows")
        return float(printed.split()[1])

    for form, page in [*((form, None) for form in FORMS), ("ISO dates", PAGE)]:
        write_log(small, BLOCK, form)
        write_log(path, rows, form, page)
        ours, *theirs = np.min([[seconds(tree) for tree in trees] for _ in range(rounds)], axis=0)
        others = ", ".join(f"{c} {s:.2f} s" for c, s in zip(commits, theirs, strict=True))
        what = f"{rows:,} × 20, {form}{f', a header each {page} rows' if page else ''}"
        targets.check(f"{what}: {ours:.2f} s; {others}", ours / min(theirs), "≤", 1, "×")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000, help="the largest log for scaling")
    parser.add_argument("--quick", action="store_true", help="a smoke run on small logs")
    parser.add_argument("--against", nargs="+", help="only compare with these commits")
    arguments = parser.parse_args()
    rows, largest = (50_000, 500_000) if arguments.quick else (1_000_000, arguments.rows)
    largest -= largest % (10 * BLOCK)
    # One reading can take twice as long as the next on a shared machine, so the best counts.
    rounds = 1 if arguments.quick else 3
    targets = Targets()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        if arguments.against:
            against_commits(arguments.against, Path(folder), rows, rounds, targets)
            return
        for form in FORMS:
            write_log(path, rows, form)
            turns = [
                [measure(how, path, rows, form)[0] for how in (as_log, with_pandas)]
                for _ in range(rounds)
            ]
            ours, theirs = np.min(turns, axis=0)
            what = f"{rows:,} × 20, {form}: {ours:.2f} s over pandas' {theirs:.2f} s"
            targets.check(what, ours / theirs, "≤", 2, "×")
        ours, theirs = wide_times(folder, rounds)
        what = f"read_runs of 2,000 × 500 named columns, in 2 × pandas' {theirs:.2f} s plus 1 s"
        targets.check(what, ours, "≤", 2 * theirs + 1, "s")
        figures = []
        for size in (largest // 10, largest):
            write_log(path, size, "numbers alone")
            turns = [measure(as_runs, path, size, "numbers alone") for _ in range(rounds)]
            figures.append(np.min(turns, axis=0))
        for what, unit, few, many in zip(("time", "memory"), ("s", "MB"), *figures, strict=True):
            what = f"{what} of read_runs, {largest:,} rows ({many:.4g} {unit}) over a tenth of them"
            # Linear growth is 10; the rest allows for caches and for noise.
            targets.check(what, many / few, "≤", 12, "×")


if __name__ == "__main__":
    main()
