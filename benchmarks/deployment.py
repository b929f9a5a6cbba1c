"""The speed of a step and the agreement of every export, on the Williams-Otto observer.

Each time is the best of several rounds, in which the contenders take turns, on changing signals.
A single step is timed in CPU time, and a batch, which uses threads, in wall time.
"""

import argparse
import os
import tempfile
import time
import warnings
from pathlib import Path

import casadi as ca
import fmpy
import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

import nlox_ctrl as nc
from benchmarks.c_steps import C_ASSESS, NATIVE, c_steps, microseconds
from benchmarks.table import Targets
from exported.rebuild import FOLDER, PLANTS
from nlox_ctrl.core.arrays import delayed
from nlox_ctrl.export import as_estimator
from nlox_ctrl.export.c_files import CompiledObserver
from nlox_ctrl.export.c_source import c_sources
from nlox_ctrl.export.compiler import built
from nlox_ctrl.export.estimators import open_session
from nlox_ctrl.plants.sampled import discretise
from nlox_ctrl.tape.recorder import Tape

PLANT = PLANTS["williams_otto"]
BATCH = 64


def stepping(step, state, y, u):
    def play():
        carried = state
        for y_now, u_prev in zip(y[1:], u, strict=False):
            _, carried = step(carried, y_now, u_prev)
        return len(y) - 1

    return play


def without_flags(tape):
    """Return the tape of the estimate alone, with any one node in the place of the status."""
    outputs = {name: tape.outputs[name] for name in ("x_hat", "next_state")}
    return Tape(tape.nodes, outputs | {"status": outputs["x_hat"]}).keeping(*outputs, "status")


def onnx_steps(model, run):
    session = open_session(model)

    def step(state, y, u_prev):
        return session.run(["x_hat", "next_state"], {"state": state, "y": y, "u_prev": u_prev})

    state = np.zeros((1, session.get_inputs()[0].shape[1]), np.float32)
    return stepping(step, state, *(table[:, None].astype(np.float32) for table in (run.y, run.u)))


def casadi_steps(function, run):
    """Call it by buffer, which leaves out Python's conversions."""
    buffer, evaluate = function.buffer()
    state, y, u = (np.zeros(function.numel_in(at)) for at in range(3))
    x_hat, following = (np.zeros(function.numel_out(at)) for at in range(2))
    for at, array in enumerate((state, y, u)):
        buffer.set_arg(at, memoryview(array))
    for at, array in enumerate((x_hat, following)):
        buffer.set_res(at, memoryview(array))

    def step(carried, y_now, u_prev):
        state[:], y[:], u[:] = carried, y_now, u_prev
        evaluate()
        return x_hat, following

    step.buffer = buffer  # `evaluate` does not keep it alive
    return stepping(step, 0 * state, run.y, run.u)


def filterpy_steps(run):
    """filterpy's EKF at its quickest: a map just as accurate as the sensors, called by buffer."""
    x, u = ca.SX.sym("x", 6), ca.SX.sym("u", 2)
    following = discretise(PLANT, 1e-2)(x, u, PLANT.nominal_parameters)
    with_jacobian = ca.densify(ca.horzcat(following, ca.jacobian(following, x)))
    buffer, evaluate = ca.Function(
        "model", [ca.vertcat(x, u)], [with_jacobian], {"cse": True}
    ).buffer()
    given, columns = np.empty(8), np.empty((7, 6))
    sensors = np.eye(6)[[PLANT.x_names.index(name) for name in PLANT.y_names]]

    class Filter(ExtendedKalmanFilter):
        def predict_x(self, u):
            given[:6], given[6:] = self.x, u
            evaluate()
            self.x, self.F = columns[0].copy(), columns[1:].T

    def play():
        buffer.set_arg(0, memoryview(given))
        buffer.set_res(0, memoryview(columns))
        ekf = Filter(6, 2)
        ekf.x, ekf.P, ekf.Q = run.x[0], 1e-4 * np.eye(6), 1e-8 * np.eye(6)
        ekf.R = np.diag([output.noise**2 for output in PLANT.outputs])
        for y_now, u_prev in zip(run.y[1:], run.u, strict=False):
            ekf.predict(u_prev)
            ekf.update(y_now, lambda _: sensors, sensors.dot)
        assert np.abs(ekf.x - run.x[-1]).max() < 0.05, "the EKF must be a working one"
        return len(run.y) - 1

    return play


def do_mpc_steps(run):
    """do-mpc's MHE, with a horizon of 10 and its default collocation."""
    with warnings.catch_warnings(action="ignore"):
        import do_mpc

    model = do_mpc.model.Model("continuous")
    x, u = model.set_variable("_x", "x", (6, 1)), model.set_variable("_u", "u", (2, 1))
    model.set_rhs("x", PLANT.f(x, u, PLANT.nominal_parameters))
    model.set_meas("y", PLANT.h(x, PLANT.nominal_parameters))
    model.set_meas("u", u, meas_noise=False)
    model.setup()
    mhe = do_mpc.estimator.MHE(model)
    mhe.settings.n_horizon, mhe.settings.t_step, mhe.settings.meas_from_data = 10, PLANT.dt, True
    mhe.settings.supress_ipopt_output()
    mhe.settings.nlpsol_opts["ipopt.sb"] = "yes"
    mhe.set_default_objective(1e4 * np.eye(6), np.diag([o.noise**-2 for o in PLANT.outputs]))
    mhe.bounds["lower", "_x", "x"], mhe.bounds["upper", "_x", "x"] = 0, 1
    mhe.setup()
    mhe.x0, mhe.u0 = run.x[0], run.u[0]
    mhe.set_initial_guess()
    rows = iter(np.hstack([run.y[1:], run.u[:-1]]))

    def play(steps=10):
        for _ in range(steps):
            mhe.make_step(next(rows)[:, None])
        return steps

    play()  # fills the window
    return play


def step_times(targets, observer, ekf, folder, run, rounds):
    tape, cold = observer.record(), observer.initial_state()
    times = microseconds(
        {
            "C step": c_steps(observer, tape, run),
            "C step, estimate alone": c_steps(observer, without_flags(tape), run),
            "C step with bands and flags": c_steps(observer, tape, run, C_ASSESS),
            "C step of a tuned EKF, with bands and flags": c_steps(
                ekf, ekf.record(), run, C_ASSESS
            ),
            "Python `step`": stepping(observer.step, cold, run.y, run.u),
            "Python `assess_step`": stepping(observer.assess_step, cold, run.y, run.u),
            "onnxruntime call": onnx_steps(str(nc.to_onnx(observer, folder / "s.onnx")), run),
            "CasADi function": casadi_steps(nc.to_casadi(observer), run),
            "filterpy's EKF": filterpy_steps(run),
            "do-mpc's MHE": do_mpc_steps(run),
        },
        rounds,
        time.thread_time,
    )
    for name, value in times.items():
        targets.row(name, f"{value:,.1f} µs")
    for ours, peer, target in [
        ("C step", "onnxruntime call", 10),
        ("C step", "filterpy's EKF", 50),
        ("onnxruntime call", "filterpy's EKF", 1.25),
        ("Python `step`", "filterpy's EKF", 4),
        ("Python `step`", "do-mpc's MHE", 300),
    ]:
        speed = times[peer] / times[ours]
        targets.row(f"{ours} against {peer}", f"{speed:,.2f} ×", f"≥ {target} ×", speed >= target)
    for language, full, bare in [
        ("C", "C step with bands and flags", "C step, estimate alone"),
        ("Python", "Python `assess_step`", "Python `step`"),
    ]:
        added = 100 * (times[full] / times[bare] - 1)
        targets.check(f"time that bands and flags add, {language}", added, "≤", 30, "%")


def batch_times(targets, observer, folder, run, rounds):
    import onnxruntime

    y, u = (np.stack([np.roll(t, 7 * n, axis=0) for n in range(BATCH)]) for t in (run.y, run.u))

    def graph(double, threads):
        path = nc.to_onnx(observer, folder / "t.onnx", variant="trajectory", double=double)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        # Idle threads would otherwise spin through the next contender's turn.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        session = onnxruntime.InferenceSession(path, options)
        feed = {
            "state": np.tile(observer.initial_state(), (BATCH, 1)),
            "y": y,
            "u_prev": delayed(u),
        }
        feed = {name: table.astype(float if double else np.float32) for name, table in feed.items()}
        return lambda: session.run(["x_hat"], feed)[0][..., 0].size

    counts = {1, os.cpu_count()}
    contenders = {(double, n): graph(double, n) for double in (False, True) for n in counts}
    contenders["run"] = lambda: observer.run(y, u)[..., 0].size
    times = microseconds(contenders, rounds, time.perf_counter)
    targets.note(f"batch `run` (float64), {BATCH} runs, a step", times["run"], "µs")
    for double, precision in enumerate(["float32", "float64"]):
        best = min(times[bool(double), n] for n in counts)
        targets.note(f"whole-trajectory graph ({precision}), its best thread count", best, "µs")
        targets.check(
            f"batch `run` against that graph in {precision}", best / times["run"], "≥", 1, "×"
        )


def c_run(observer, double, y, u):
    sources = c_sources(observer, observer.record(), "observer", double=double, level=0.9)
    with built(sources, *NATIVE) as (library, _):
        compiled = CompiledObserver(library, observer.record(), "observer", double)
        return compiled.play(y[None], delayed(u)[None])["x_hat"][0]


def fmu_run(observer, folder, y, u):
    unpacked = fmpy.extract(nc.to_fmu(observer, folder / "o.fmu"), folder / "fmu")
    description = fmpy.read_model_description(unpacked)
    fmu = fmpy.instantiate_fmu(unpacked, description)
    given, wanted = (
        [v.valueReference for v in description.modelVariables if v.name.startswith(ports)]
        for ports in [("y.", "u_prev."), "x_hat."]
    )
    fmu.setupExperiment(startTime=0.0)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    x_hat = []
    for k, row in enumerate(np.hstack([y, delayed(u)])):
        fmu.setReal(given, row)
        fmu.doStep(k * observer.dt, observer.dt)
        x_hat.append(fmu.getReal(wanted))
    fmu.freeInstance()
    return np.array(x_hat)


def agreement(targets, observer, folder, clean, long):
    def onnx(**options):
        return as_estimator(nc.to_onnx(observer, folder / "o.onnx", **options)).run

    def compare(name, export, double, y, u):
        errors = np.abs(export(y, u) - observer.run(y, u)) / observer.signals.x.span
        tenth, limit = len(y) // 10, 1e-9 if double else 1e-4
        first, last = errors[:tenth].max(), errors[-tenth:].max()
        measured = f"{errors.max():.1e} (first tenth {first:.1e}, last {last:.1e})"
        targets.row(name, measured, f"≤ {limit:.0e} of the range", errors.max() <= limit)

    exports = {
        "ONNX, float32": (onnx(), False),
        "CasADi": (as_estimator(nc.to_casadi(observer)).run, True),
    }
    for name, export in exports.items():
        compare(f"{name} against `run`, {len(clean.y):,} steps", *export, clean.y, clean.u)

    rng = np.random.default_rng(0)
    y, u = np.vstack([run.y for run in long]), np.vstack([run.u for run in long])
    y += (rng.random(y.shape) < 0.01) * rng.choice([-0.5, 0.5], y.shape) * observer.signals.y.span
    y[rng.random(y.shape) < 0.1] = u[rng.random(u.shape) < 0.01] = np.nan
    y[np.arange(len(y)) % 1000 >= 950] = np.nan
    exports |= {
        "ONNX whole-trajectory, float64": (onnx(variant="trajectory", double=True), True),
        "C, float": (lambda y, u: c_run(observer, False, y, u), False),
        "C, double": (lambda y, u: c_run(observer, True, y, u), True),
        "FMU": (lambda y, u: fmu_run(observer, folder, y, u), True),
    }
    for name, export in exports.items():
        compare(f"{name}, {len(y):,} steps with gaps and spikes", *export, y, u)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--observer", type=Path, default=FOLDER / "williams_otto.nlox")
    parser.add_argument("--quick", action="store_true", help="a smoke run")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")  # set off by do-mpc
    observer, rounds = nc.load(options.observer), 2 if options.quick else 15
    runs = nc.simulate(PLANT, 1 if options.quick else 10, 1000, seed=2)
    targets, clean = Targets(), runs[0]
    # One long run: the reactor is recharged every 1,000 samples, and the observer is not told.
    long = runs * (1 if options.quick else 10)
    ekf = nc.tune("ekf", PLANT, nc.simulate(PLANT, 12, 300, seed=3))
    for name, result in nc.compare({"learned": observer, "tuned EKF": ekf}, runs).results.items():
        targets.row(f"RSSE, {name}", f"{result.score.rsse:.3g} / {result.score.rsse_settled:.3g}")
    with tempfile.TemporaryDirectory() as folder:
        step_times(targets, observer, ekf, Path(folder), clean, rounds)
        batch_times(targets, observer, Path(folder), clean, min(rounds, 5))
        agreement(targets, observer, Path(folder), clean, long)


if __name__ == "__main__":
    main()
