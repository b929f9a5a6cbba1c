"""The bioreactor's exact KKL transform, for `nc.AnalyticKKL(plant, transform, A, B)`.

With xi = x1 + x2, which the drift leaves constant, the solution of (dT/dx) f = -lambda T + x1 is

    T(x) = integral from 0 to x1 of w(s)^lambda (1 + s / (xi - s)) ds,   w = x2 s / (x1 (xi - s))
         = x1 xi * integral from 0 to 1 of w^lambda / (x2 + w x1) dw

The second form stays smooth as the substrate runs out, so a short Gauss rule integrates it.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

import nlox_ctrl as nc

A = (-3.0, -6.0)
B = (1.0, 1.0)
_NODES = 16


def _by_quadrature() -> ca.Function:
    x = ca.SX.sym("x", 2)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    w = (nodes + 1) / 2
    rule = weights / 2 * w ** -np.array(A)[:, None]
    integrals = ca.DM(rule) @ (1 / (x[1] + ca.DM(w) * x[0]))
    return ca.Function("transform", [x], [x[0] * (x[0] + x[1]) * integrals])


_TRANSFORM = _by_quadrature()


def transform(x: Any) -> Any:
    """Return [T_3, T_6] at x = [x1, x2]: an array for numbers, and a column for CasADi symbols."""
    if isinstance(x, list | tuple) and any(isinstance(entry, ca.SX | ca.MX) for entry in x):
        x = ca.vertcat(*x)
    if isinstance(x, ca.SX | ca.MX):
        return _TRANSFORM(x)
    point = np.ravel(np.asarray(x, dtype=float))
    if point.size != 2 or not (np.isfinite(point).all() and point.min() >= 0 and point.any()):
        raise nc.NloxError(f"x must be two concentrations, not negative nor both 0; got {x!r}.")
    return _TRANSFORM(point).full().ravel()
