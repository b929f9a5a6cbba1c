"""The paper's baselines in continuous time: the Riccati EKF and the sliding-mode observer."""

from __future__ import annotations

import abc
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, ClassVar, NoReturn, Self

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.blocks.block import DEFAULT_LEVEL
from nlox_ctrl.core.arrays import Array, as_floats
from nlox_ctrl.core.errors import NloxError, positive, unknown_name
from nlox_ctrl.core.matching import scorer
from nlox_ctrl.core.signals import Channels, Signals
from nlox_ctrl.core.trajectory import Trajectory, as_runs
from nlox_ctrl.filters.recursive import PredictorCorrector, choose
from nlox_ctrl.filters.settings import PerSignal, per_signal
from nlox_ctrl.plants.integration import CVODES, quietly
from nlox_ctrl.plants.plant import Plant

_CVODES = CVODES | {"reltol": 1e-6, "abstol": 1e-9}


class StiffStep(ca.Callback):
    """(state, signals) -> the state `dt` later, given `rate(state, t, signals)`.

    An outlier can defeat the solver. That gives NaN, on which the estimator starts again.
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


MAX_STATES = 40
_GUESS_DRAWS = 500


@dataclass(frozen=True, eq=False, repr=False)
class ContinuousObserver(PredictorCorrector):
    """An observer d(inner)/dt = rate(inner, u, y), whose inner state begins with the estimate.

    Between two samples `u` is held and `y` follows a straight line. An output that is missing
    corrects nothing. The estimate stays within the states' bounds.
    """

    plant: Plant
    _: KW_ONLY
    first_guess: PerSignal = None

    _default_grid: ClassVar[dict[str, Sequence[Any]]] = {}

    def __post_init__(self) -> None:
        self._check_plant()
        # Building the equations now reports a bad setting where it is made.
        _ = self._update

    @cached_property
    def signals(self) -> Signals:
        plant = self.plant
        inputs = np.reshape([entry.bounds for entry in plant.inputs], (-1, 2)).T

        def group(names: tuple[str, ...], low: Any = 0, high: Any = 1) -> Channels:
            return Channels.between(names, low, high, [plant.units.get(name, "") for name in names])

        return Signals(group(plant.y_names), group(plant.u_names, *inputs), group(plant.x_names))

    @property
    def identity(self) -> tuple[Any, ...]:
        return (self._prior.astype(np.float32),)

    def record(self, level: float = DEFAULT_LEVEL, *, plain: bool = False) -> NoReturn:
        self._stored()

    def _stored(self) -> NoReturn:
        raise NloxError(
            f"A {type(self).__name__} runs an integrator, so it cannot be saved or exported. Only "
            "a learned observer, an EKF, a UKF or an MHE can be both."
        )

    @cached_property
    def _prior(self) -> Array:
        """The inner state; the last y and which of it was there; u; and whether time has run."""
        rest = 2 * len(self.y_names) + len(self.u_names) + 1
        return np.pad(self._first_inner(self._guess()), (0, rest))

    def _predict(self, belief: ca.MX, u: ca.MX) -> ca.MX:
        # The sample is integrated once its last measurement is known too.
        return ca.vertcat(belief[: -1 - u.numel()], u, 1)

    def _correct(self, belief: ca.MX, y: ca.MX, present: ca.MX) -> ca.MX:
        sizes = [y.numel(), y.numel(), len(self.u_names), 1]
        edges = np.cumsum([0, belief.numel() - sum(sizes), *sizes]).tolist()
        before, y_before, was_present, u, moved = ca.vertsplit(belief, edges)
        # CasADi does not keep a Python callback alive.
        advance = vars(self)["_advance"] = self._one_sample(self._rate_function(before.numel()))
        y_before = choose(was_present, y_before, self._measure(before[: len(self.x_names)]))
        after = advance(before, ca.vertcat(u, y_before, y, present * moved))
        return ca.vertcat(choose(moved, self._bounded(after), before), y, present, u, 0)

    def tuned(self, runs: Trajectory | Iterable[Trajectory], **grid: Sequence[Any]) -> Self:
        """Return the copy with the least RSSE on `runs`, which must not be the test runs.

        Each keyword lists values of a setting, and every combination is tried. With none, it
        searches the logarithmic grid that the class describes.
        """
        known, grid = self._settings(), grid or self._default_grid
        for name, values in grid.items():
            if name not in known:
                raise unknown_name(f"setting of {type(self).__name__}:", name, known)
            if not isinstance(values, list | tuple | np.ndarray) or not len(values):
                raise NloxError(f"Give {name} a list of values to try; got {values!r}.")
        scored = scorer(f"The plant {self.plant.name!r}", self, as_runs(runs))
        best, least = None, math.inf
        for point in itertools.product(*grid.values()):
            candidate = dataclasses.replace(self, **dict(zip(grid, point, strict=True)))
            if (error := scored(candidate).rsse) < least:
                best, least = candidate, error
        if best is None:
            raise NloxError("The observer diverged at every point of the grid. Try other values.")
        return best

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in self._settings().items())
        return f"{type(self).__name__}({', '.join([repr(self.plant.name), *given])})"

    def __reduce__(self) -> tuple[Any, ...]:
        # A callback cannot be copied or sent to another process, so the copy is built anew.
        return functools.partial(type(self), **self._settings()), (self.plant,)

    def _settings(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:]}

    @abc.abstractmethod
    def _rate(self, inner: ca.SX, u: ca.SX, y: ca.SX, present: ca.SX) -> ca.SX: ...

    def _first_inner(self, guess: Array) -> Array:
        return guess

    def _one_sample(self, rate: ca.Function) -> ca.Function:
        """Return (inner, signals) -> inner one sample later. Plants and gains can both be stiff."""
        return StiffStep(rate, self.dt)

    def _limits(self) -> tuple[Array, Array]:
        lower, upper = np.array([state.bounds for state in self.plant.states]).T
        return lower, upper

    def _bounded(self, inner: Any) -> Any:
        """Return `inner` with its estimate within the limits. A NaN stays one."""
        x, rest = ca.vertsplit(inner, [0, len(self.x_names), inner.numel()])
        lower, upper = map(ca.DM, self._limits())
        return ca.vertcat(ca.if_else(x < lower, lower, ca.if_else(x > upper, upper, x)), rest)

    def _dynamics(self, x: Any, u: Any) -> Any:
        return self.plant.f(x, u, self.plant.nominal_parameters)

    def _measure(self, x: Any) -> Any:
        return self.plant.output(x, np.zeros(len(self.u_names)), self.plant.nominal_parameters)

    def _rate_function(self, size: int) -> ca.Function:
        inner, t, u = ca.SX.sym("inner", size), ca.SX.sym("t"), ca.SX.sym("u", len(self.u_names))
        y_before, y_after, present, y = (ca.SX.sym("y", len(self.y_names)) for _ in range(4))
        rate = ca.Function("rate", [inner, u, y, present], [self._rate(inner, u, y, present)])
        between = y_before + t / self.dt * (y_after - y_before)
        value = ca.densify(rate(self._bounded(inner), u, between, present))
        return ca.Function("rate", [inner, t, ca.vertcat(u, y_before, y_after, present)], [value])

    def _check_plant(self) -> None:
        name = type(self).__name__
        if not isinstance(self.plant, Plant):
            raise NloxError(f"{name} needs an nc.Plant; got {type(self.plant).__name__}.")
        _require_plain(self.plant, name)
        if self.plant.discrete or not self.y_names or len(self.x_names) > MAX_STATES:
            raise NloxError(
                f"{name} needs a continuous-time plant with an output and at most {MAX_STATES} "
                "states. Use nc.EKF for this one."
            )

    def _guess(self) -> Array:
        usual = np.zeros(len(self.x_names))
        if self.first_guess is None or isinstance(self.first_guess, Mapping):
            rng = np.random.default_rng(0)
            usual = np.mean([self.plant.draw_initial_state(rng) for _ in range(_GUESS_DRAWS)], 0)
        guess = per_signal("first_guess", self.first_guess, self.x_names, usual)
        lower, upper = self._limits()
        if self.first_guess is not None and ((guess < lower) | (guess > upper)).any():
            raise NloxError(
                f"first_guess {guess.tolist()} is outside the bounds, {lower.tolist()} to "
                f"{upper.tolist()}. Change one of them."
            )
        return np.clip(guess, lower, upper)


def matrix(name: str, given: Any, rows: int, width: int) -> Array:
    """Return a setting as a finite matrix. A flat list is a column, or a square one's diagonal."""
    values = as_floats(name, given)
    if values.shape == (rows,) and width == 1:
        values = values[:, None]
    elif values.shape in ((), (rows,)) and rows == width:
        values = np.diag(np.broadcast_to(values, rows))
    if values.shape != (rows, width) or not np.isfinite(values).all():
        diagonal = ", its diagonal, or one number" if rows == width else ""
        raise NloxError(
            f"{name} must be a finite {rows} by {width} matrix{diagonal}; got {given!r}."
        )
    return values


def _require_plain(plant: Plant, who: str) -> None:
    """Refuse a plant that `f` and a measurement of the state alone do not describe."""
    found = {
        "dead time": any(entry.delay for entry in plant.inputs + plant.outputs),
        "an output that depends on an input": plant.feedthrough,
        "an angle": plant.periods,
    }
    for what, present in found.items():
        if present:
            raise NloxError(
                f"{who} cannot handle {what}, which {plant.name!r} has. "
                "Use nc.EKF, nc.UKF or nc.MHE."
            )


@dataclass(frozen=True, eq=False, repr=False)
class RiccatiEKF(ContinuousObserver):
    """The paper's EKF: the estimate and the Riccati equation, integrated together.

        dx/dt = f(x, u) + P C' R^-1 (y - h(x)),   dP/dt = F P + P F' + Q - P C' R^-1 C P

    `tuned(runs)` searches Q = q I and R = r I, with q and r from 1e-6 to 100 in factors of 100.
    For a sampled plant `nc.EKF` is both quicker and more accurate.

    Args:
        plant: The model, in continuous time.
        Q: The process noise's intensity: a matrix, its diagonal, or one number.
        R: The same for the measurements.
        P0: The same for the first covariance.
        first_guess: The first estimate; by default the mean of the plant's initial states.

    Examples:
        >>> x_hat = nc.RiccatiEKF(plant, Q=1, R=1).run(run.y, run.u)
    """

    Q: ArrayLike = 1.0
    R: ArrayLike = 1.0
    P0: ArrayLike = 1.0

    _default_grid: ClassVar[dict[str, Sequence[Any]]] = dict.fromkeys(
        "QR", (1e-6, 1e-4, 1e-2, 1.0, 100.0)
    )

    def covariance(self, state: ArrayLike) -> Array:
        """Return `P`, given the state that `step` returned."""
        size, upper = len(self.x_names), np.triu_indices(len(self.x_names))
        covariance = np.empty((size, size))
        covariance[upper] = covariance.T[upper] = self._belief(state)[size:][: len(upper[0])]
        return covariance

    def _first_inner(self, guess: Array) -> Array:
        first = _covariance("P0", self.P0, len(guess))
        return np.concatenate([guess, first[np.triu_indices(len(guess))]])

    def _rate(self, inner: ca.SX, u: ca.SX, y: ca.SX, present: ca.SX) -> ca.SX:
        size, triangle = len(self.x_names), ca.Sparsity.lower(len(self.x_names))
        q, r = _covariance("Q", self.Q, size), _covariance("R", self.R, y.numel())
        if np.linalg.eigvalsh(r).min() <= 0:
            raise NloxError("R must be positive definite, since the gain holds its inverse.")
        # Only a triangle of P is integrated, so it stays symmetric.
        x, p = inner[:size], ca.tril2symm(ca.SX(triangle, inner[size:]))
        drift, output = self._dynamics(x, u), self._measure(x)
        jacobian, cross = ca.jacobian(drift, x), ca.diag(present) @ ca.jacobian(output, x) @ p
        # A missing output's row and column of R are replaced by the identity's.
        kept = (present @ present.T) * ca.sparsify(ca.DM(r)) + ca.diag(1 - present)
        gain = ca.solve(kept, cross).T
        riccati = jacobian @ p + p @ jacobian.T + q - gain @ cross
        return ca.vertcat(drift + gain @ (y - output), ca.project(riccati, triangle).nz[:])


def _covariance(name: str, given: ArrayLike, size: int) -> Array:
    values = matrix(name, given, size, size)
    slack = 1e-12 * np.abs(values).max()
    if np.abs(values - values.T).max() > slack or np.linalg.eigvalsh(values).min() < -slack:
        raise NloxError(f"{name} must be symmetric, with no negative eigenvalue; got {given!r}.")
    return values


@dataclass(frozen=True, eq=False, repr=False)
class SlidingMode(ContinuousObserver):
    """The paper's sliding-mode observer, whose switching gain adapts to the output error `e`.

        dx/dt = f(x, u) + L (|e| tanh(e / epsilon)),   e = y - h(x)

    `tuned(runs)` searches `epsilon` from 1e-5 to 1 in factors of 10.

    Args:
        plant: The model, in continuous time.
        L: The gain, with a row for each state and a column for each output.
        epsilon: The width of the boundary layer, in the outputs' unit.
        first_guess: The first estimate; by default the mean of the plant's initial states.

    Examples:
        >>> x_hat = nc.SlidingMode(plant, L=[2, 2]).run(run.y, run.u)
    """

    L: ArrayLike
    epsilon: float = 0.01

    _default_grid: ClassVar[dict[str, Sequence[Any]]] = {
        "epsilon": (1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0)
    }

    def _rate(self, inner: ca.SX, u: ca.SX, y: ca.SX, present: ca.SX) -> ca.SX:
        gain = ca.DM(matrix("L", self.L, inner.numel(), y.numel()))
        error = present * (y - self._measure(inner))
        switching = ca.fabs(error) * ca.tanh(error / positive("epsilon", self.epsilon))
        return self._dynamics(inner, u) + gain @ switching
