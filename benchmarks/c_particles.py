"""A particle filter in C on CasADi's generated model: the rival in a race of compiled steps.

It suits plants with no dead time, no gaps and no uncertain parameters. It does not wrap angles.
"""

import ctypes
import math
from pathlib import Path

import casadi as ca
import numpy as np

from benchmarks.c_steps import NATIVE
from nlox_ctrl.export.compiler import built
from nlox_ctrl.filters.particle_sampler import bandwidth
from nlox_ctrl.plants.sampled import sampled

MOST = 10_000
# Roughenings to choose from: a multiple of Silverman's width, and whether it keeps the covariance.
ROUGHENINGS = ((0.0, False), (0.7, True), (0.7, False), (1.5, False))
# Fast maths gives vectorised sines and sums. Its start file would change this process's rounding.
FLAGS = "-ffast-math -nostartfiles -fsingle-precision-constant -fno-semantic-interposition".split()
# A coarser step than the simulation's, since that is quicker and no less accurate.
TOLERANCE = 1e-4


def gaussian(y, clean, noise):
    return -ca.sumsqr((y - clean) / noise) / 2


def _source(plant, log_likelihood):
    model = sampled(plant, TOLERANCE)
    sizes = {"X": len(plant.states), "Y": len(plant.outputs), "U": len(plant.inputs)}
    x, y, u, w = (ca.SX.sym("v", sizes[key]) for key in "XYUX")
    moved = model.step(x, u, 0 * u, plant.nominal_parameters) + model.state_noise * w
    for j in np.flatnonzero(np.isfinite([model.lower, model.upper]).any(axis=0)).tolist():
        moved[j] = ca.fmin(ca.fmax(moved[j], max(model.lower[j], -1e30)), min(model.upper[j], 1e30))
    logs = log_likelihood(y, model.measure(x, plant.nominal_parameters), model.output_noise)
    code = ca.CodeGenerator("model", {"casadi_real": "float"})
    code.add(ca.Function("move", [x, u, w], [moved]))
    code.add(ca.Function("log_likelihood", [x, y], [logs]))
    constants = [f"#define {key}_SIZE {size}" for key, size in sizes.items()]
    own = Path(__file__).with_suffix(".c").read_text()
    lines = ["#include <tgmath.h>", code.dump(), *constants, f"#define MOST {MOST + 16}", own]
    return "\n".join(lines)


class CompiledParticles:
    def __init__(self, plant, log_likelihood=gaussian):
        with built({"filter.c": _source(plant, log_likelihood)}, *NATIVE, *FLAGS) as (library, _):
            self._estimate = library.estimate
        rng = np.random.default_rng(0)
        self._first = sampled(plant, TOLERANCE).draw(rng, 2 * MOST).astype("f")
        self._normals = rng.normal(size=2**16 + MOST).astype("f")

    def run(self, y, u, count, roughening):
        """Estimate a batch of runs with `count` particles."""
        size, (factor, shrink) = self._first.shape[1], roughening
        kernel = factor * bandwidth(size, count)
        widths = [ctypes.c_float(v) for v in (kernel, math.sqrt(1 - shrink * kernel**2))]
        x_hat = np.empty((*y.shape[:2], size), "f")
        starts = np.random.default_rng(0).integers(MOST, size=len(y))
        for start, *rows in zip(starts, y.astype("f"), u.astype("f"), x_hat, strict=True):
            arrays = self._first[start : start + count].T.copy(), self._normals, *rows
            self._estimate(count, *widths, y.shape[1], *(array.ctypes for array in arrays))
        return x_hat.astype(float)
