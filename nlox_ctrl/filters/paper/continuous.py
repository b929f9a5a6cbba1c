"""What observers in continuous time share: sampled signals, integration and the grid search."""

from __future__ import annotations

import abc
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array, as_floats
from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.core.matching import scorer
from nlox_ctrl.core.trajectory import Trajectory, as_runs
from nlox_ctrl.filters.paper.stiff_step import StiffStep
from nlox_ctrl.filters.recursive import RecursiveEstimator, choose
from nlox_ctrl.filters.settings import PerSignal, per_signal
from nlox_ctrl.plants.plant import Plant

MAX_STATES = 40
_GUESS_DRAWS = 500


@dataclass(frozen=True, eq=False, repr=False)
class ContinuousObserver(RecursiveEstimator, abc.ABC):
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
        inner = self._first_inner(self._guess())
        outputs, inputs = len(self.y_names), len(self.u_names)
        # CasADi does not keep a Python callback alive.
        advance = vars(self)["_advance"] = self._one_sample(self._rate_function(len(inner)))
        # The belief: the inner state, the last y and what of it was there, u, and if time has run.
        edges = np.cumsum([0, len(inner), outputs, outputs, inputs, 1]).tolist()

        def correct(belief: ca.MX, y: ca.MX, present: ca.MX) -> ca.MX:
            before, y_before, was_present, u, moved = ca.vertsplit(belief, edges)
            y_before = choose(was_present, y_before, self._measure(before[: len(self.x_names)]))
            after = advance(before, ca.vertcat(u, y_before, y, present * moved))
            return ca.vertcat(choose(moved, self._bounded(after), before), y, present, u, 0)

        super().__init__(
            [np.mean(entry.bounds) for entry in self.plant.inputs],
            np.concatenate([inner, np.zeros(edges[-1] - len(inner))]),
            predict=lambda belief, u: ca.vertcat(belief[: edges[3]], u, 1),
            correct=correct,
            estimate=lambda belief: belief[: len(self.x_names)],
        )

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
        return self.plant.h(x, self.plant.nominal_parameters)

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
    """Refuse a plant that `f` and `h(x, p)` alone do not describe."""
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
