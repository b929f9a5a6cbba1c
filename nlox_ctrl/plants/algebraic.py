"""Algebraic states, solved by a fixed number of Newton steps that are plain expressions.

The residuals are sorted into blocks that can be solved one after another. A linear block takes
one step. The result needs no root finder, so it is quick to differentiate, and can be exported.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.plants.model import PlantModel
from nlox_ctrl.plants.rewriting import solve
from nlox_ctrl.plants.survey import Survey
from nlox_ctrl.plants.variables import Limits, State, interval

MAX_BLOCK = 30
_MOST_STEPS, _SPARE_STEPS = 80, 2
# Rounding to so fine a grid keeps the value but stops the derivative, like a stop-gradient.
_GRID = 2.0**-60
# Shares of a state's size. Newton's error after a step is about the square of that step.
_CONVERGED, _SETTLED = 1e-5, 1e-4
_TRIALS = 200


@dataclass(frozen=True, eq=False)
class _Block:
    """Algebraic states that must be solved together, with functions of (z, the known values)."""

    states: list[State]
    residual: ca.Function
    newton: ca.Function

    @property
    def guess(self) -> Array:
        return np.array([np.mean(interval(state.name, state.initial)) for state in self.states])

    def step(self, z: ca.SX, length: ca.SX, known: ca.SX, damped: bool) -> tuple[ca.SX, ca.SX]:
        """Return `z` after a Newton step of this `length`, and the length for the next one.

        It goes at most nine tenths of the way to a bound. A damped step that does not lower the
        residual is taken back, and the next one is shorter.
        """
        limits, point = Limits.of(self.states), z + length * self.newton(z, known)
        for bound, keep in ((limits.lower, ca.fmax), (limits.upper, ca.fmin)):
            for i in np.flatnonzero(np.isfinite(bound)).tolist():
                point[i] = keep(point[i], 0.9 * bound[i] + 0.1 * z[i])
        if not damped:
            return point, length
        better = ca.sumsqr(self.residual(point, known)) < ca.sumsqr(self.residual(z, known))
        return ca.if_else(better, point, z), ca.if_else(better, ca.fmin(3 * length, 1), length / 4)

    def solution(self, known: ca.SX, steps: int, damped: bool) -> ca.SX:
        """Return the states after `steps` steps and two undamped ones; not finite if unconverged.

        Only the last two steps are differentiated, which is exact up to the third derivative.
        """
        z, length = ca.SX(self.guess), ca.SX(1)
        for _ in range(steps):
            z, length = self.step(z, length, known, damped)
        grid = _GRID * ca.DM(self.sizes)
        z = ca.floor(z / grid) * grid
        z = z + self.newton(z, known)
        move = self.newton(z, known)
        return (z + move) / self._small(move, z, _CONVERGED)

    def fewest_steps(self, points: Array) -> tuple[int, bool]:
        """Return the cheapest (steps, damped) that solves all of `points` that can be solved."""
        z, length, known = (ca.SX.sym("v", size) for size in (len(self.states), 1, len(points)))
        settled = self._small(self.newton(z, known), z, _SETTLED)
        history: dict[bool, list[Array]] = {}
        for damped in (False, True):
            results = [*self.step(z, length, known, damped), settled]
            step = ca.Function("step", [z, length, known], results)
            reached, lengths, history[damped] = self.guess, 1, [np.empty(0)] * (_MOST_STEPS + 1)
            for count in range(_MOST_STEPS + 1):
                reached, lengths, done = step(reached, lengths, points)
                history[damped][count] = np.where(done.full() > 0, reached.full(), np.nan)
        best = history[True][-1]
        solvable = np.isfinite(best)
        for damped in (False, True):
            for steps, found in enumerate(history[damped]):
                # Undamped steps may leap to another root.
                near = np.abs(found - best) <= 1e-3 * np.abs(best) + 1e-9 * self.sizes[:, None]
                if near[solvable].all():
                    return min(steps + _SPARE_STEPS, _MOST_STEPS), damped
        return _MOST_STEPS, True

    @property
    def sizes(self) -> Array:
        return np.array([np.abs(interval(s.name, s.initial)).max() or 1.0 for s in self.states])

    def _small(self, move: ca.SX, z: ca.SX, share: float) -> ca.SX:
        return ca.mmin(ca.fabs(move) <= share * (ca.fabs(z) + 1e-6 * ca.DM(self.sizes)))


def eliminate(
    plant: PlantModel,
    dynamics: ca.Function,
    output: ca.Function,
    residuals: ca.Function,
    seen: Survey | None = None,
) -> tuple[ca.Function, ca.Function, ca.Function]:
    """Return the dynamics, the outputs and the algebraic states, as functions of (x, u, p).

    The given functions take all states. With a survey, each block gets only the steps that it
    needs in and around the surveyed region; without one, it gets many. Where the steps do not
    converge, the result is not finite.
    """
    groups = (plant.states, plant.algebraic, plant.inputs, plant.parameters)
    x, z, u, p = (ca.SX.sym("v", len(group)) for group in groups)
    equations = residuals(ca.vertcat(x, z), u, p)
    given = ca.vertcat(x, u, p)
    points = None if seen is None else _trial_points(plant, seen)
    solved = ca.SX.zeros(z.numel())
    for rows, columns in _blocks(plant, ca.jacobian(equations, z).sparsity()):
        others = [i for i in range(z.numel()) if i not in columns]
        unknown, known = z[columns, 0], ca.vertcat(given, z[others, 0])
        residual = equations[rows, 0]
        jacobian = ca.jacobian(residual, unknown)
        block = _Block(
            [plant.algebraic[i] for i in columns],
            ca.Function("residual", [unknown, known], [residual]),
            ca.Function("newton", [unknown, known], [-ca.densify(solve(jacobian, residual))]),
        )
        values = ca.vertcat(given, solved[others, 0])
        known_at = ca.Function("known", [given], [values])
        _check_regular(plant, block, known_at)
        if not ca.depends_on(jacobian, unknown):
            solved[columns, 0] = block.newton(0 * unknown, values)
        elif points is None:
            solved[columns, 0] = block.solution(values, _MOST_STEPS, damped=True)
        else:
            trials = known_at(points).full()
            solved[columns, 0] = block.solution(values, *block.fewest_steps(trials))
    both = ca.vertcat(x, solved)
    results = {"dynamics": dynamics(both, u, p), "measure": output(both, u, p), "algebraic": solved}
    f, h, states = (
        ca.Function(name, [x, u, p], [ca.cse(ca.densify(v))]) for name, v in results.items()
    )
    return f, h, states


def _blocks(plant: PlantModel, pattern: ca.Sparsity) -> list[tuple[list[int], list[int]]]:
    """Return the residuals and the states of each block, in an order that they can be solved in."""
    if ca.sprank(pattern) < pattern.size1():
        absent = [s.name for i, s in enumerate(plant.algebraic) if i not in pattern.get_col()]
        raise _higher_index(absent or [state.name for state in plant.algebraic])
    _, rows, columns, edges, *_ = pattern.btf()
    waiting = [(rows[a:b], columns[a:b]) for a, b in itertools.pairwise(edges)]
    if (largest := max(len(states) for _, states in waiting)) > MAX_BLOCK:
        raise NloxError(
            f"{largest} algebraic states must be solved together; the limit is {MAX_BLOCK}. "
            "Solve for some of them by hand, or make them fast differential states."
        )
    reads = np.array(ca.DM(pattern, 1)) > 0
    ordered, open_states = [], np.ones(pattern.size2(), dtype=bool)
    while waiting:
        ready = next(
            b for b in waiting if (reads[b[0]].any(axis=0) & open_states).sum() == len(b[1])
        )
        waiting.remove(ready)
        ordered.append(ready)
        open_states[ready[1]] = False
    return ordered


def _check_regular(plant: PlantModel, block: _Block, known: ca.Function) -> None:
    """Refuse a block that is singular at each of a few first states, around its guess."""
    rng = np.random.default_rng(0)
    jacobian = block.residual.factory("jacobian", ["i0", "i1"], ["jac:o0:i0"])
    for _ in range(8):
        u = [rng.uniform(*entry.bounds) for entry in plant.inputs]
        point = known(np.r_[plant.draw_initial_state(rng), u, plant.nominal_parameters])
        z = block.guess + block.sizes * rng.uniform(-0.5, 0.5, len(block.states))
        matrix = jacobian(z, point).full()
        if not np.isfinite(matrix).all():
            return
        for axis in (0, 1):
            matrix = matrix / np.fmax(np.abs(matrix).max(axis=axis, keepdims=True), 1e-300)
        if np.linalg.matrix_rank(matrix) == len(matrix):
            return
    raise _higher_index([state.name for state in block.states])


def _higher_index(names: list[str]) -> NloxError:
    return NloxError(
        f"The residuals cannot be solved for the algebraic states {names}: their Jacobian in these "
        "is singular, so the DAE has an index above 1. Differentiate the constraint until it holds "
        "them (casadi.dae_reduce_index does that), or remove a state that the others fix."
    )


def _trial_points(plant: PlantModel, seen: Survey) -> Array:
    """Return surveyed points, and as many up to half a range away: estimators and MPC stray."""
    rng, limits = np.random.default_rng(0), Limits.of(plant.states)
    some = rng.integers(seen.x.shape[1], size=_TRIALS)
    some = np.r_[some, seen.x.argmin(axis=1), seen.x.argmax(axis=1)]
    x = seen.x[:, some].T
    strayed = np.clip(x + seen.sizes * rng.uniform(-0.5, 0.5, x.shape), limits.lower, limits.upper)
    return np.vstack(
        [np.vstack([x, strayed]).T, *(np.tile(v[:, some], 2) for v in (seen.u, seen.p))]
    )
