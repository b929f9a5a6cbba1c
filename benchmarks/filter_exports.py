"""Each filter's file and exports against the filter itself, on simulated runs with gaps.

python -m benchmarks.filter_exports [--plants cstr,duffing] [--filters ekf,ukf,mhe] [--tuned]
"""

import argparse
import importlib
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import nlox_ctrl as nc
from nlox_ctrl.core.arrays import delayed
from nlox_ctrl.export import as_estimator
from nlox_ctrl.export.c_files import CompiledObserver
from nlox_ctrl.export.compiler import built
from nlox_ctrl.loading import load

PLANTS = "bioreactor,williams_otto,quadruple_tank,cstr,duffing,van_der_pol,rossler"
TARGETS = {"float": 1e-4, "double": 1e-8}


def from_file(estimator, folder, y, u):
    estimator.save(folder / "f.nlox")
    return load(folder / "f.nlox").run(y, u)


def from_casadi(estimator, _folder, y, u):
    return as_estimator(nc.to_casadi(estimator)).run(y, u)


def from_onnx(estimator, folder, y, u, double=False):
    return as_estimator(nc.to_onnx(estimator, folder / "f.onnx", double=double)).run(y, u)


def from_c(estimator, folder, y, u, double=False):
    nc.to_c(estimator, folder, "f", double=double)
    with built({name: (folder / name).read_text() for name in ("f.c", "f.h")}) as (library, _):
        mixed = "computes in double" in (folder / "f.h").read_text()
        compiled = CompiledObserver(library, estimator.record(), "f", double, mixed)
        return compiled.play(y, delayed(u))["x_hat"]


def from_fmu(estimator, folder, y, u):
    import fmpy

    path = str(nc.to_fmu(estimator, folder / "f.fmu"))
    description = fmpy.read_model_description(path)
    unit = fmpy.instantiate_fmu(fmpy.extract(path, folder / "fmu"), description)
    rows = np.concatenate([y, delayed(u)], axis=2)
    given, x_hat = list(range(rows.shape[2])), []
    wanted = [len(given) + j for j in range(len(estimator.x_names))]
    for run in rows:
        unit.reset()
        unit.setupExperiment(startTime=0.0)
        unit.enterInitializationMode()
        unit.exitInitializationMode()
        for k, row in enumerate(run):
            unit.setReal(given, row.tolist())
            unit.doStep(k * estimator.dt, estimator.dt)
            x_hat.append(unit.getReal(wanted))
    unit.freeInstance()
    return np.reshape(x_hat, (*y.shape[:2], -1))


EXPORTS = {
    ".nlox": ("double", from_file),
    "CasADi": ("double", from_casadi),
    "C float": ("float", from_c),
    "C double": ("double", lambda *given: from_c(*given, double=True)),
    "FMU": ("double", from_fmu),
    "ONNX float": ("float", from_onnx),
    "ONNX double": ("double", lambda *given: from_onnx(*given, double=True)),
}


def case(name, noise):
    """Return the plant with noisy sensors, runs to tune on, and test signals with gaps."""
    plant = importlib.import_module(f"plant_models.{name}").plant
    ranges = np.ptp([run.y for run in nc.simulate(plant, 4, 200)], axis=(0, 1))
    plant = plant.variant(noise=dict(zip(plant.y_names, noise * ranges, strict=True)))
    runs, rng = nc.simulate(plant, 8, 300, seed=1), np.random.default_rng(0)
    y, u = (np.array([getattr(run, key) for run in runs[4:]]) for key in "yu")
    y[rng.random(y.shape) < 0.05] = u[rng.random(u.shape) < 0.01] = np.nan
    return plant, runs[:4], y, u, np.ptp([run.x for run in runs], axis=(0, 1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", default=PLANTS)
    parser.add_argument("--filters", default="ekf,ukf")
    parser.add_argument("--exports", default=",".join(EXPORTS))
    parser.add_argument("--tuned", action="store_true", help="tune each filter first")
    parser.add_argument("--noise", type=float, default=0.01, help="as a share of the range")
    options = parser.parse_args()
    exports = {name: EXPORTS[name] for name in options.exports.split(",")}
    print(f"The largest difference, as a share of a state's range. Targets: {TARGETS}.")
    print("* is over the target, m computes in double inside, and ! got another warning.\n")
    print("| plant | filter |", " | ".join(exports), "| seconds |")
    print("|---" * (len(exports) + 3) + "|")
    for name in options.plants.split(","):
        plant, validation, y, u, ranges = case(name, options.noise)
        for kind in options.filters.split(","):
            estimator = getattr(nc, kind.upper())(plant)
            estimator = nc.tune(kind, plant, validation) if options.tuned else estimator
            expected, cells, started = estimator.run(y, u), [], time.perf_counter()
            for precision, play in exports.values():
                with tempfile.TemporaryDirectory() as folder:
                    try:
                        with warnings.catch_warnings(record=True, action="always") as warned:
                            found = play(estimator, Path(folder), y, u)
                    except nc.NloxError:
                        cells.append("refused")
                        continue
                error = (np.abs(estimator.signals.x.difference(found, expected)) / ranges).max()
                marks = "*" * int(not error <= TARGETS[precision])
                marks += "".join("m" if "computes in" in str(w.message) else "!" for w in warned)
                cells.append(f"{error:.0e}{marks}")
            seconds = time.perf_counter() - started
            print(
                f"| {name} | {kind.upper()} |", " | ".join(cells), f"| {seconds:.0f} |", flush=True
            )


if __name__ == "__main__":
    main()
