"""Measure every figure of the manual: python -m benchmarks DATA

DATA is the folder of the real logs. Each benchmark's tables go to a file of its name in --out. One
that has finished is not repeated, so a run that was stopped goes on; for new code, use a new --out.
"""

import argparse
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

PAPER_CASES = ["williams-otto", "williams-otto-disturbed", "bioreactor", "bioreactor-disturbed"]
# These run two at a time, each on one thread. The longest come first, so that both end together.
ERRORS = {
    "grey_box": "grey_box {data} --folder {out}/grey_box",
    "learned_control": "learned_control costs",
    "trust": "trust {data}",
    **{f"paper-{case}": f"paper {case} --out {{out}}/paper-{case}" for case in PAPER_CASES},
    "hard_cases": "hard_cases --cache {out}/particles --json {out}/hard_cases.json",
    "rotation": "rotation {data}",
    "real_logs": "real_logs {data}",
    "lab_feedback": "lab_feedback {data}",
    "records": "records {data}",
    "control": "control",
    "retraining": "retraining {data}",
    "identification": "identification {data}",
    "flash": "flash",
    "uneven": "uneven",
    "fmu": "fmu",
}
# These have the machine to themselves.
TIMES = {name: name for name in ("controller", "deployment", "demo", "reading", "streaming")}
TIMES["learned_steps"] = "learned_control steps"
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "NUMBA")}


def command(line, options):
    name, *words = (word.format_map(vars(options)) for word in line.split())
    if name == "paper":
        return [str(Path(sys.executable).with_name("nlox")), name, *words]
    return [sys.executable, "-m", f"benchmarks.{name}", *words]


def measure(name, options, environment):
    """Return whether the benchmark has its results. One that fails leaves its output as a log."""
    result, log = options.out / f"{name}.md", options.out / f"{name}.log"
    if result.exists():
        return True
    words = command((ERRORS | TIMES)[name], options)
    began = time.perf_counter()
    with log.open("w") as file:
        done = subprocess.run(words, stdout=file, stderr=file, env=os.environ | environment)
    where = log if done.returncode else log.replace(result)
    outcome = "FAILED" if done.returncode else f"{(time.perf_counter() - began) / 60:.0f} min"
    print(f"{name}: {outcome}, {where}", flush=True)
    return not done.returncode


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--only", nargs="+", choices=ERRORS | TIMES, default=[*ERRORS, *TIMES])
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    if not options.data.is_dir():
        parser.error(f"{options.data} is not a folder. docs/benchmarks.md lists the logs it needs.")
    options.out.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(2) as pool:
        paired = [name for name in options.only if name in ERRORS]
        done = list(pool.map(lambda name: measure(name, options, ONE_THREAD), paired))
    done += [measure(name, options, {}) for name in options.only if name in TIMES]
    return 0 if all(done) else 1


if __name__ == "__main__":
    sys.exit(main())
