"""The whole controller in C, beside the same estimator and task with IPOPT in Python."""

import argparse
import contextlib
import ctypes
import dataclasses
import tempfile
import time
from pathlib import Path

import numpy as np

import nlox_ctrl as nc
from benchmarks import cortex_m4
from benchmarks.table import Targets
from nlox_ctrl.control.law import Move, Outcome
from nlox_ctrl.control.loop import Loop
from nlox_ctrl.export.compiler import built
from nlox_ctrl.plants.sampled import sampled
from nlox_ctrl.tape.buffers import Buffered
from plant_models import bioreactor, building, williams_otto

CASES = {"bioreactor": bioreactor, "williams_otto": williams_otto, "building": building}
# Limits that some set-points pass, so that they bind.
SOFT_LIMITS = {
    "bioreactor": {"x2": (0.035, 0.055)},
    "williams_otto": {"G": (0.0, 0.18)},
    "building": {"radiator": (20, 42)},
}
READY = Path(__file__).parents[1] / "exported"
# Takes a step, and returns its processor time. One that is slower than `worst` is taken again, so
# that an interruption does not count as the worst step.
TIMER = """
#define _POSIX_C_SOURCE 200809L
#include <math.h>
#include <string.h>
#include <time.h>
#include "loop.h"
static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &t);
    return 1e6 * t.tv_sec + 1e-3 * t.tv_nsec;
}
double timed(REAL *state, const REAL *in, REAL *out, double worst) {
    REAL before[LOOP_STATE_SIZE];
    double time = HUGE_VAL;
    memcpy(before, state, sizeof before);
    for (int tries = 0; tries < 3 && time > worst; tries++) {
        memcpy(state, before, sizeof before);
        const double start = now();
        out[LOOP_U_SIZE] = loop_CALL;
        time = fmin(time, now() - start);
    }
    return time;
}
double timed_run(REAL *state, const REAL *in, REAL *out, int rows, int width) {
    memset(state, 0, LOOP_STATE_SIZE * sizeof *state);
    const double start = now();
    for (int k = 0; k < rows; k++, in += width) out[LOOP_U_SIZE] = loop_CALL;
    return now() - start;
}
"""


def observer_of(name):
    if name != "building":
        return nc.load(READY / f"{name}.nlox")
    runs = nc.simulate(building.plant, 100, 300, controller=building.controller, seed=1000)
    return nc.train(runs, steps=2000, progress=False)


class TimedC:
    """The C controller from a cold start. It notes the processor time of each step, in µs."""

    def __init__(self, library, controller, real):
        tape, self._timed, self.real = controller.record(), library.timed, real
        sizes = tape.width("state"), sum(map(tape.width, tape.inputs[1:])), tape.width("u") + 1
        self._arrays = [np.zeros(size, real) for size in sizes]
        self._places = [array.ctypes.data for array in self._arrays]
        self._timed.argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_double]
        self._timed.restype = ctypes.c_double
        self._run = library.timed_run
        self._run.restype = ctypes.c_double
        self.reset()

    def mean_time(self, tables):
        """Return the mean time of a step on these inputs, in the best of some runs."""
        rows, (state, _, out) = np.hstack(tables).astype(self.real), self._arrays
        given = state.ctypes, rows.ctypes, out.ctypes, *rows.shape
        return min(self._run(*given) for _ in range(20)) / len(rows)

    def reset(self):
        self._arrays[0][:], self.times, self.worst = 0, [], 0.0

    def step(self, ports):
        """Return the input and the status."""
        _, given, out = self._arrays
        given[:] = np.concatenate(ports)
        self.times.append(self._timed(*self._places, self.worst))
        self.worst = max(self.worst, self.times[-1])
        return out[:-1].astype(float), int(out[-1])


@contextlib.contextmanager
def timed_c(controller, double):
    tape = controller.record()
    with tempfile.TemporaryDirectory() as folder:
        nc.to_c(controller, folder, name="loop", double=double, compile=False)
        sources = {file.name: file.read_text() for file in Path(folder).iterdir()}
    ports = [np.empty((0, tape.width(port))) for port in tape.inputs[1:]]
    timer = TIMER.replace("REAL", "double" if double else "float")
    sources["timer.c"] = timer.replace("CALL", cortex_m4.call_of(ports, [0, None, None]))
    with built(sources, "-O2", "-O2") as (library, _):
        yield TimedC(library, controller, np.float64 if double else np.float32)


def c_loop(controller, code, seed):
    """Let the C code run the task. Return the cost, and the inputs that the code was given."""
    loop, rows = Loop(controller._law.plant, controller._law, seed, None), []

    def policy(k, y):
        u_prev, setpoints, forecast = loop.told(k)
        ahead = controller._ahead(setpoints, forecast, u_prev, cold=False)
        rows.append([y, u_prev, *ahead.values()])
        return Move(*code.step(rows[-1]), None), np.nan

    code.reset()
    loop.run(policy)
    return loop.outcome()[0].mean(), [np.array(table) for table in zip(*rows, strict=True)]


class TimedController(nc.Controller):
    """Notes the processor time of each step, in µs."""

    def step(self, *arguments, **options):
        start = time.thread_time()
        found = super().step(*arguments, **options)
        self.times.append(1e6 * (time.thread_time() - start))
        return found


def side_by_side(table, name, controller, code, seeds):
    plant = controller.mpc.plant
    exact = nc.MPC(plant, controller.mpc.task, nc.MPCSettings(solver="ipopt"))
    ipopt, ours, costs = TimedController(controller.estimator, exact), [], []
    ipopt.times = []
    for seed in seeds:
        best = nc.closed_loop(plant, ipopt, seed=seed)
        cost, tables = c_loop(controller, code, seed)
        costs.append((cost, best.cost))
        ours += code.times
    means = f"{np.mean(ours):.0f} and {np.mean(ipopt.times):,.0f} µs"
    table.check(f"{name}: quicker ({means})", np.mean(ipopt.times) / np.mean(ours), "≥", 25, "×")
    ratio = np.divide(*np.mean(costs, axis=0))
    table.row(f"{name}: cost", f"{ratio:.4f} ×", "≤ 1.03 ×", ratio <= 1.03)
    table.note(f"{name}: IPOPT's worst step", max(ipopt.times) / 1000, "ms")
    return tables


def faults(rng, samples, spans):
    """Return errors to add: 5 % gaps, and 1 % spikes of up to a million ranges."""
    draws = rng.random((samples, len(spans)))
    spikes = (draws < 0.01) * spans * rng.choice([-1, 1, 10, 1e6], draws.shape)
    return np.where(draws > 0.95, np.nan, spikes)


def endurance(table, name, controller, code, samples):
    """One long run of the plant's fixed-step map, with random set-points and disturbances.

    The readings and the known inputs have gaps and spikes, and all readings have outages.
    """
    rng, mpc, (sensors, inputs, _) = np.random.default_rng(0), controller.mpc, controller.signals
    model, task, limits = sampled(mpc.plant), mpc.task, mpc._actuators

    def steps(usual, beyond, hold):
        reach = beyond * (np.ptp(usual) or 0.2 * abs(usual[0]))
        levels = rng.uniform(min(usual) - reach, max(usual) + reach, samples)
        return levels[np.arange(samples) // hold]

    wanted = np.column_stack([steps(levels, 0.5, 40) for levels in task.setpoints.values()])
    upsets = np.column_stack([steps(task.disturbances.get(k, [0]), 0, 110) for k in inputs.names])
    weather = [np.resize(task.known_inputs[k], samples + mpc._samples) for k in mpc._known]
    weather = np.reshape(weather, (len(weather), samples + mpc._samples)).T
    y_errors = faults(rng, samples, sensors.span)
    y_errors += model.output_noise * rng.normal(size=y_errors.shape)
    y_errors[np.convolve(rng.random(samples) < 0.002, np.ones(30), "same") > 0] = np.nan
    u_errors = faults(rng, samples, inputs.span * np.isin(inputs.names, mpc._known))
    wander = model.state_noise * rng.normal(size=(samples, model.size))
    no_preview = np.full(wanted.shape[1] * (mpc._samples - 1), np.nan)

    advance, measure = Buffered(model.step), Buffered(model.measure)
    p = mpc.plant.nominal_parameters
    s, u, status = model.draw(rng, 1)[0], np.tile(limits.initial, (samples + 1, 1)), [0] * samples
    code.reset()
    for k in range(samples):
        y, forecast = measure(s, p)[0] + y_errors[k], weather[k : k + mpc._samples].ravel()
        u[k + 1], status[k] = code.step([y, u[k] + u_errors[k], wanted[k], no_preview, forecast])
        s = advance(s, u[k + 1], upsets[k], p)[0] + wander[k]
        s = np.minimum(np.maximum(s, model.lower), model.upper)
    if not np.isfinite(s).all():
        raise RuntimeError(f"The loop on {name} diverged.")

    rounding = 4 * np.finfo(code.real).eps * np.abs([inputs.low, inputs.high]).max(axis=0)
    kept = (u[1:] >= limits.low - rounding) & (u[1:] <= limits.high + rounding)
    kept &= np.abs(np.diff(u, axis=0)) <= limits.rate + rounding
    table.check(f"{name}: hard limits broken in {samples:,} steps", np.sum(~kept), "≤", 0)
    fallbacks = np.isin(status, [Outcome.NO_ESTIMATE, Outcome.SOLVER_FAILED])
    table.row(f"{name}: fallbacks in them", f"{fallbacks.sum():,}")
    table.row(f"{name}: their worst step", f"{code.worst:,.0f} µs")


def emulated(table, name, controller, tables, folder):
    """Play a loop's signals to the observer and the controller, in single precision."""
    observer = controller.estimator
    for kind, source, given, results in (
        ("observer", observer, tables[:2], [len(observer.x_names)]),
        ("controller", controller, tables, [len(controller.u_names), None, None]),
    ):
        run = cortex_m4.emulate(nc.to_c(source, folder, kind, compile=False), given, results)
        if run.self_test:
            raise RuntimeError(f"The {kind} of {name} fails its self-test on the Cortex-M4.")
        memory = f"flash {run.flash:,}, state {run.state:,} and stack {run.stack:,} bytes"
        counts = (
            f"{run.instructions.mean():,.0f} instructions, at most {run.instructions.max():,.0f}"
        )
        table.row(f"{name}: {kind} on a Cortex-M4", f"{memory}; {counts}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a smoke run: one seed, 2,000 steps")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument(
        "--single", action="store_true", help="single precision on this machine too"
    )
    parser.add_argument(
        "--soft-limits", action="store_true", help="harder tasks, beyond the targets"
    )
    arguments = parser.parse_args()
    double = not arguments.single
    seeds, samples = (range(1), 2000) if arguments.quick else (range(100, 105), 100_000)
    table = Targets()
    for name in arguments.only:
        limits = SOFT_LIMITS[name] if arguments.soft_limits else {}
        task = dataclasses.replace(CASES[name].task, limits=limits)
        controller = nc.Controller(observer_of(name), nc.MPC(CASES[name].plant, task))
        with timed_c(controller, double) as code:
            tables = side_by_side(table, name, controller, code, seeds)
            endurance(table, name, controller, code, samples)
        if cortex_m4.available() and not arguments.quick:
            with tempfile.TemporaryDirectory() as folder:
                emulated(table, name, controller, tables, folder)


if __name__ == "__main__":
    main()
