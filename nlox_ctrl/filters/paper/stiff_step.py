"""One sample of a stiff equation by CVODES, as a CasADi function that cannot raise."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.plants.integration import CVODES, quietly

_CVODES = CVODES | {"reltol": 1e-6, "abstol": 1e-9}


class StiffStep(ca.Callback):
    """(state, signals) -> the state `dt` later, given `rate(state, t, signals)`.

    A wild measurement can defeat the solver. That gives NaN, on which the estimator starts again.
    """

    def __init__(self, rate: ca.Function, dt: float) -> None:
        super().__init__()
        state, t, signals = rate.sx_in()
        problem = {"x": state, "t": t, "p": signals, "ode": rate(state, t, signals)}
        integrator = ca.integrator("cvodes", "cvodes", problem, 0.0, dt, _CVODES)
        self._solve = integrator.factory("sample", ["x0", "p"], ["xf"])
        self.construct("stiff_step", {})

    def get_n_in(self) -> int:
        return 2

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return self._solve.sparsity_in(index)

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return self._solve.sparsity_out(index)

    def eval(self, arguments: list[Any]) -> list[Any]:
        try:
            with quietly():
                return self._solve.call(arguments)
        except RuntimeError:
            return [np.full(self._solve.numel_out(0), np.nan)]
