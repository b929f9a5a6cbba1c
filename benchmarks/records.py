"""Public records, from logs alone and with default settings. DATA holds silverbox, emps, tanks.

With --development, each training part is split again and the test parts are not read.
"""

import numpy as np

import nlox_ctrl as nc
from benchmarks import cases, real_logs, suite_cases
from benchmarks.real_logs import rms

SILVERBOX_TESTS = (105_712, 127_400), (100, 32_100), (32_100, 40_575)
WINDOW, OUTAGE_STARTS, OUTAGE = 2000, (1050, 1300, 1550, 1800), 100
KNOWN_LEVELS = 50


def window_error(observer, windows):
    """Return the mean over windows of each one's RMSE, on the rows that it scores."""
    return float(np.mean([rms((observer.run(w.y, w.u) - w.x)[rows]) for w, rows in windows]))


def silverbox_error(observer, run, tests):
    windows = (suite_cases.windows(run[a:b], 2048, 1024) for a, b in tests)
    return np.mean([window_error(observer, [(w, slice(k, None)) for w, k in t]) for t in windows])


def silverbox(table, options):
    run = suite_cases.silverbox_run(options.data)
    border = 90_650 if options.development else 105_712
    tests = [(border, 105_712)] if options.development else SILVERBOX_TESTS
    observer = nc.train(run[40_650:border], seed=options.seed, steps=options.steps)
    error = silverbox_error(observer, run, tests) / run[40_650:border].x.std()
    table.check("Silverbox (a GRU: 0.0203)", error, "≤", 0.020)


def outages(run, frozen):
    """Return windows whose encoder fails four times, with the rows in which it does."""
    rows = np.concatenate([np.arange(start, start + OUTAGE) for start in OUTAGE_STARTS])
    last = np.repeat(OUTAGE_STARTS, OUTAGE) - 1
    windows = []
    for window, _ in suite_cases.windows(run, WINDOW, 500):
        y = window.y.copy()
        y[rows] = y[last] if frozen else np.nan
        windows.append((cases.altered(window, y=y), rows))
    return windows


def emps_runs(data, development):
    def read(name):
        path = data / f"emps/{name}.csv"
        return suite_cases.table_run(path, ["force"], ["position"], ["velocity"])[200:-200]

    run = read("train")
    return (run[:18_000], run[18_000:]) if development else (run, read("pulses"))


def emps(table, options):
    training, test = emps_runs(options.data, options.development)
    observer = nc.train(training, seed=options.seed, steps=options.steps)
    frozen, missing = (
        window_error(observer, outages(test, frozen)) / training.x.std() for frozen in (True, False)
    )
    table.check("EMPS, encoder frozen (a GRU: 0.17)", frozen, "≤", 0.1)
    table.note("EMPS, the same rows as NaN", missing)


def tanks(table, options):
    """Learn with no labels, and simulate the level from the pump alone. Seeds differ much."""
    training, test = (
        nc.read_runs(options.data / f"tanks/{name}.csv", inputs="pump", outputs="level")[0]
        for name in ("train", "train" if options.development else "test")
    )
    if options.development:
        training, test = training[:700], test[700:]
    errors = []
    for seed in range(options.seed, options.seed + 3):
        observer = nc.train(training, seed=seed, steps=options.steps)
        state = observer.initial_state()
        for k in range(KNOWN_LEVELS):
            _, state = observer.step(state, test.y[k], test.u[k - 1])
        simulated = observer.predict(state, test.u[KNOWN_LEVELS - 1 : -1])
        errors.append(rms(simulated - test.y[KNOWN_LEVELS:])[0])
        table.note(f"cascaded tanks, seed {seed}", errors[-1], "V")
    table.check("cascaded tanks, free simulation, mean RMSE", np.mean(errors), "≤", 0.30, "V")


PARTS = {part.__name__: part for part in (silverbox, emps, tanks)}

if __name__ == "__main__":
    real_logs.main(__doc__, PARTS, lambda table, name, options: PARTS[name](table, options))
