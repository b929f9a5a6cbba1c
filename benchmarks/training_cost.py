"""What training costs: its share of the machine's matrix-product rate, and how it scales."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.signal import lfilter

import nlox_ctrl as nc
from benchmarks import cases
from benchmarks.table import Targets
from nlox_ctrl.training.stages.summary import count_weights


def synthetic_log(rows, signals, states):
    """One long run of slowly mixed, filtered noise."""
    rng = np.random.default_rng(0)
    y = lfilter([0.1], [1, -0.9], rng.normal(size=(rows, signals)), axis=0)
    x = np.tanh(lfilter([0.1], [1, -0.9], y @ rng.normal(size=(signals, states)), axis=0))
    return nc.Trajectory(y[:, : signals // 2], y[:, signals // 2 :], x)


def _train(rows, signals, states, steps):
    run = synthetic_log(rows, signals, states)
    observer = nc.train(run, steps=steps)
    info = observer.info
    first, last = info["curve"][0], info["curve"][-1]
    update = (last["seconds"] - first["seconds"]) / (last["step"] - first["step"])
    plan = nc.Plan(**info["plan"])
    window = plan.batch * plan.window
    # The filters run on every row, and the decoder on those that are scored.
    filters = sum(count_weights(getattr(part, "stages", ())) for part in observer.model.parts)
    decoder = sum(count_weights(getattr(part, "decoder", ())) for part in observer.model.parts)
    return {
        "epoch": update * rows / window + info["seconds"] - update * steps,
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "rate": 6 * window * (filters + decoder / plan.stride) / update,
    }


def cost(*sizes):
    """Train in a new process. An epoch is the fixed work plus updates that read each row once."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_train, *sizes).result()


def product_rate():
    matrix, best = np.ones((1024, 1024), np.float32), np.inf
    for _ in range(20):
        began = time.perf_counter()
        matrix @ matrix
        best = min(best, time.perf_counter() - began)
    return 2 * 1024**3 / best


def growth(table, what, small, large):
    for key, unit in (("epoch", "s"), ("memory", "GB")):
        figures = f"{small[key]:.3g} to {large[key]:.3g} {unit}"
        table.check(f"{what}: {key}, {figures}", large[key] / small[key], "≤", 10, "×")


def rate(table, quick):
    few, many = (cost(100_000, 4, states, 60 if quick else 12_000) for states in (6, 60))
    peak = product_rate()
    table.note("large float32 matrix products, all cores", peak / 1e9, "GFLOP/s")
    table.note("share of that which training reaches, 6 states", 100 * few["rate"] / peak, "%")
    growth(table, "6 to 60 states", few, many)


def rows(table, quick):
    sizes = (10**4, 10**5) if quick else (10**6, 10**7)
    small, large = (cost(size, 16, 4, 60 if quick else 2000) for size in sizes)
    table.check(f"peak memory, {sizes[0]:,} rows × 20 columns", small["memory"], "<", 2, "GB")
    growth(table, f"{sizes[0]:,} to {sizes[1]:,} rows", small, large)


if __name__ == "__main__":
    quick, parts = cases.options(__doc__, {"rate": rate, "rows": rows})
    table = Targets()
    for part in parts:
        part(table, quick)
