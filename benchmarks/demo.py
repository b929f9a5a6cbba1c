"""The wall time and peak memory of `nlox demo`, and how fast the package starts."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.table import Targets

NLOX = str(Path(sys.executable).with_name("nlox"))
STARTS = {
    "import numpy, casadi": [sys.executable, "-c", "import numpy, casadi"],
    "import nlox_ctrl": [sys.executable, "-c", "import nlox_ctrl"],
    "nlox --help": [NLOX, "--help"],
}
SMALL = ["--steps=50", "--runs=8", "--samples=100", "--loops=1"]


def measure(command, **environment):
    """Run a command; return its wall time in seconds and its peak memory in GB."""
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | environment)
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if status:
        raise SystemExit(f"{' '.join(command)} failed.")
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def start_up(table, repeats):
    # The commands take turns, so that a busy moment slows them alike.
    rounds = [[measure(command)[0] for command in STARTS.values()] for _ in range(repeats)]
    (yardstick, least), *others = zip(STARTS, map(min, zip(*rounds, strict=True)), strict=True)
    table.note(f"`{yardstick}`", least, "s")
    for name, seconds in others:
        table.check(f"`{name}`, over that", seconds / least, "≤", 2, "×")


def demo(table, plant, quick):
    with tempfile.TemporaryDirectory() as folder:
        command = [NLOX, "demo", plant, f"--out={folder}/demo", *(SMALL if quick else [])]
        # With an empty cache the training kernel is compiled, as on a first run.
        seconds, memory = measure(command, **({} if quick else {"NUMBA_CACHE_DIR": folder}))
    what = f"`nlox demo {plant}`, {'small' if quick else 'first run'}"
    table.check(f"{what}: wall time", seconds, "<", 120, "s")
    table.check(f"{what}: peak memory", memory, "<", 2, "GB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a smoke run: one small demo")
    quick = parser.parse_args().quick
    table = Targets()
    start_up(table, 1 if quick else 7)
    for plant in ["bioreactor"] if quick else ["bioreactor", "williams-otto"]:
        demo(table, plant, quick)


if __name__ == "__main__":
    main()
