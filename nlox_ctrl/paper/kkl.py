"""The KKL observer of a plant whose transform is known."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, unknown_name, whole
from nlox_ctrl.paper.baselines import ContinuousObserver, matrix

_FORMS = ("x", "z")
_NEWTON_STEPS = 3
# Keeps a step finite where the transform's Jacobian loses rank, as a share of each column's size.
_DAMPING = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class AnalyticKKL(ContinuousObserver):
    """A KKL observer on a known `T`, which solves (dT/dx) f(x, 0) = A T(x) + B h(x).

        form "x":  dx/dt = f(x, u) + (dT/dx)^-1 B (y - h(x))
        form "z":  dz/dt = A z + B y + (dT/dx) (f(x, u) - f(x, 0)),   x = T^-1(z)

    The two agree while `z` stays in the image of `T`. A poor first guess can take it outside, where
    there is no inverse; each inverse is therefore a least-squares one within `bounds`.

    Args:
        plant: The model, in continuous time.
        transform: Maps a CasADi column x to the column T(x), which has at least as many entries.
        A: The filter's matrix, or its diagonal.
        B: The filter's gain, with a column for each output.
        form: "x" or "z".
        bounds: (lower, upper) for each state; by default the states' own bounds.
        substeps: Runge-Kutta steps a sample. Raise it for a stiff plant.
        first_guess: The first estimate; by default the mean of the plant's initial states.

    Examples:
        >>> from plant_models import bioreactor_kkl as known
        >>> kkl = nc.AnalyticKKL(plant, known.transform, known.A, known.B)
    """

    transform: Callable[[Any], Any]
    A: ArrayLike
    B: ArrayLike
    _: KW_ONLY
    form: str = "x"
    bounds: ArrayLike | None = None
    substeps: int = 4

    def _first_inner(self, guess: Array) -> Array:
        if self.form not in _FORMS:
            raise unknown_name("form", self.form, _FORMS)
        z = self._transform(guess)[0].full().ravel()
        if not np.isfinite(z).all():
            raise NloxError("transform is not finite at the first guess. Change one of them.")
        return guess if self.form == "x" else np.concatenate([guess, z])

    def _rate(self, inner: ca.SX, u: ca.SX, y: ca.SX, present: ca.SX) -> ca.SX:
        size, poles = len(self.x_names), self._transform.numel_out(0)
        a, b = matrix("A", self.A, poles, poles), matrix("B", self.B, poles, y.numel())
        if np.linalg.eigvals(a).real.max() >= 0:
            raise NloxError("A is not Hurwitz. Give every eigenvalue a negative real part.")
        x, z = ca.vertsplit(inner, [0, size, inner.numel()])
        output, rate, jacobian = self._measure(x), self._dynamics(x, u), self._transform(x)[1]
        correction = ca.DM(b) @ (present * (y - output))
        if self.form == "x":
            step = self._substep
            return self._nearest_move(x, jacobian, step * (jacobian @ rate + correction)) / step
        by_inputs = jacobian @ (rate - self._dynamics(x, ca.SX.zeros(u.numel())))
        return ca.vertcat(ca.SX(size, 1), ca.DM(a) @ z + ca.DM(b) @ output + correction + by_inputs)

    def _one_sample(self, rate: ca.Function) -> ca.Function:
        """Take fixed steps: a solver that controls its error would stall at the bounds."""
        start, _, signals = rate.sx_in()
        settle = ca.Function("settle", [start], [self._settled(start)])
        inner, step = start, self._substep
        for t in np.arange(self.substeps) * step:
            k1 = rate(inner, t, signals)
            k2 = rate(settle(inner + step / 2 * k1), t + step / 2, signals)
            k3 = rate(settle(inner + step / 2 * k2), t + step / 2, signals)
            k4 = rate(settle(inner + step * k3), t + step, signals)
            inner = settle(inner + step / 6 * (k1 + 2 * (k2 + k3) + k4))
        return ca.Function("sample", [start, signals], [inner])

    def _settled(self, inner: ca.SX) -> ca.SX:
        """Bring x within its bounds and, in the z form, invert T by Newton's method from there."""
        x, z = ca.vertsplit(self._bounded(inner), [0, len(self.x_names), inner.numel()])
        for _ in range(_NEWTON_STEPS if self.form == "z" else 0):
            value, jacobian = self._transform(x)
            x = x + self._nearest_move(x, jacobian, z - value)
        return ca.vertcat(x, z)

    def _nearest_move(self, x: ca.SX, jacobian: ca.SX, wanted: ca.SX) -> ca.SX:
        """Solve jacobian @ move = wanted in least squares, fixing each state that meets a bound."""
        lower, upper = map(ca.DM, self._limits())
        move, free = ca.SX.zeros(x.numel()), ca.SX.ones(x.numel())
        for _ in range(x.numel()):
            columns = jacobian @ ca.diag(free)
            normal = columns.T @ columns
            normal += ca.diag(_DAMPING * ca.diag(normal) + (ca.diag(normal) == 0))
            step = ca.solve(normal, columns.T @ (wanted - jacobian @ move))
            room = ca.if_else(step > 0, upper, lower) - x - move
            shares = ca.if_else(free * step == 0, math.inf, room / step)
            share = ca.fmin(ca.mmin(shares), 1)
            move, free = move + share * step, free * (shares > share)
        return move

    def _limits(self) -> tuple[Array, Array]:
        if self.bounds is None:
            return super()._limits()
        lower, upper = matrix("bounds", self.bounds, len(self.x_names), 2).T
        if np.ndim(self.bounds) != 2 or not (lower < upper).all():
            raise NloxError(f"bounds must be (lower, upper) for each state; got {self.bounds!r}.")
        return lower, upper

    @property
    def _substep(self) -> float:
        return self.dt / whole("substeps", self.substeps, 1, 200)

    @cached_property
    def _transform(self) -> ca.Function:
        """x -> T(x) and its Jacobian."""
        x = ca.SX.sym("x", len(self.x_names))
        try:
            value = self.transform(x)
            value = ca.SX(ca.vertcat(*value) if isinstance(value, list | tuple) else value)
        except Exception as error:
            raise NloxError(
                f"transform must map a CasADi column of {x.numel()} states to a column ({error})."
            ) from None
        if value.size2() != 1 or value.numel() < x.numel():
            raise NloxError(
                f"transform must give a column of at least {x.numel()} entries to be invertible; "
                f"got shape {value.shape}."
            )
        return ca.Function("transform", [x], [value, ca.jacobian(value, x)], {"cse": True})
