"""How far the paper's Euler steps are from the continuous filter that its theory describes."""

from __future__ import annotations

import numpy as np

from nlox_ctrl.diagnostics.findings import Finding
from nlox_ctrl.diagnostics.observer.filters import Filters
from nlox_ctrl.diagnostics.observer.rollouts import Rollouts
from nlox_ctrl.observer.arrays import ARRAYS
from nlox_ctrl.observer.paper import PaperObserver
from nlox_ctrl.shapes import Array

NAME = "discretisation"
SAMPLES = 300
# A stable Euler step has |ts λ| < 2, so this many Runge-Kutta steps are good to about 1e-4 of z.
SUBSTEPS = 6


def discretisation(filters: Filters, rollouts: Rollouts) -> Finding:
    if filters.paper is None:
        verdict = "This structure is defined in discrete time, so it approximates no equation."
        return Finding(NAME, "not applicable", verdict)
    euler, y, u = (rollouts.signals[name][:, :SAMPLES] for name in ("z", "y_prev", "u"))
    gap = float(np.linalg.norm(_continuous(filters.paper.paper, y, u) - euler, axis=2).max())
    size = float(np.linalg.norm(euler, axis=2).max()) or 1.0
    verdict = (
        f"With y and u held between samples, Euler's z is at most {gap:.3g} from the continuous "
        f"filter's {rollouts.source}, which is {gap / size:.1%} of the largest ‖z‖. The decoder "
        "was trained on Euler's z, so this is no error in the estimates. It matters to the theory, "
        "and if you integrate the filter in another way."
    )
    return Finding(NAME, "estimated", verdict, None, {"gap": gap, "relative_gap": gap / size})


def _continuous(paper: PaperObserver, y_prev: Array, u_prev: Array) -> Array:
    z, h = np.zeros((*y_prev.shape[:2], len(paper.a))), paper.ts / SUBSTEPS
    for k in range(1, z.shape[1]):
        now, held = z[:, k - 1], paper.scaled(y_prev[:, k], u_prev[:, k])
        for _ in range(SUBSTEPS):
            k1 = paper.derivative(ARRAYS, now, *held)
            k2 = paper.derivative(ARRAYS, now + h / 2 * k1, *held)
            k3 = paper.derivative(ARRAYS, now + h / 2 * k2, *held)
            k4 = paper.derivative(ARRAYS, now + h * k3, *held)
            now = now + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        z[:, k] = now
    return z
