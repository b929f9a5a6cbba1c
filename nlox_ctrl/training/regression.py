"""Fitting a network to a table's targets. The loss is

    L = mean over labelled rows k of  sum over outputs j of  g[k] r[j] (units[j] error[k, j])²
        + the user's penalty

`r[j]` lets an output with few labels count as much as one with many. `g[k]` is the priority of the
row's group, divided by (the group's mean square / the settled one) to the power `balance`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nlox_ctrl.core.arrays import Array, Floats
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.segments import Table
from nlox_ctrl.training.engines.architecture import Architecture
from nlox_ctrl.training.engines.batches import SHARDS, Engine, Loss, Streams
from nlox_ctrl.training.engines.compiled import engine as compiled
from nlox_ctrl.training.engines.compiled.fastmath import f32
from nlox_ctrl.training.engines.compiled.network import error_gradient
from nlox_ctrl.training.engines.compiled.optimiser import Optimiser

if TYPE_CHECKING:
    from nlox_ctrl.training.engines.penalty import Penalty

_REBALANCE_EVERY = 25


@dataclass(frozen=True, eq=False)
class Objective:
    """What counts in the loss.

    Attributes:
        units: Turns each output's error into a share of its range, times the root of its weight.
        priority: Of each group of rows.
        always_scored: Groups with no stride: those whose few rows hold most of the error.
        levelled: Groups whose `balance` is 1, so that their larger errors never outweigh the rest.
        watched: Groups that are relabelled once they are overfitted.
    """

    units: Array
    priority: Array
    always_scored: tuple[int, ...] = ()
    levelled: tuple[int, ...] = ()
    watched: tuple[int, ...] = ()
    penalty: Penalty | None = None


class Player:
    """Runs a network over a table, in the plan's engine."""

    def __init__(self, context: Context) -> None:
        self.predict, self.filtered = compiled.predict, compiled.filtered
        if context.plan.engine == "torch":
            from nlox_ctrl.training.engines import autograd

            self.predict = functools.partial(autograd.predict, device=context.device)
            self.filtered = functools.partial(autograd.filtered, device=context.device)


class Regression:
    """A descent from the weights `start`, on a training and a validation table."""

    def __init__(
        self,
        shape: Architecture,
        start: Floats,
        tables: tuple[Table, Table],
        objective: Objective,
        context: Context,
    ) -> None:
        plan, (training, self._validation), priority = context.plan, tables, objective.priority
        self._context, self._predict = context, functools.partial(Player(context).predict, shape)
        self._transients = Transients(self._predict, training, objective.watched)
        self._units, self._priority = objective.units**2, priority
        strides, self._balance = (np.full(len(priority), v) for v in (plan.stride, plan.balance))
        strides[list(objective.always_scored)] = self._balance[list(objective.levelled)] = 1
        penalty = self._held_penalty = None
        if objective.penalty is not None:
            from nlox_ctrl.training.engines.penalty import TablePenalty

            labels = plan.batch * plan.window * training.labelled.mean()
            penalty = TablePenalty(objective.penalty, training, labels / 2 / self._units.max())
            self._held_penalty = TablePenalty(objective.penalty, self._validation)
        emphasis = np.outer(priority, self._units / self._units.max()).astype(f32)
        totals = np.zeros((SHARDS, 2, len(priority), shape.outputs))
        self._loss = Loss(strides, emphasis, totals, penalty)
        self.engine = _engine(shape, start, training, self._loss, context)
        self.weights = self.engine.weights
        self._updates = self._rebalanced = 0
        self._held_out = np.zeros(len(priority))

    def advance(self, rates: Array) -> None:
        self.engine.advance(rates)
        self._updates += len(rates)
        if self._updates >= self._rebalanced + _REBALANCE_EVERY:
            self._rebalance()

    def _rebalance(self) -> None:
        # Errors just after a cold start are large whatever the weights are. Left at full weight,
        # their noise would drown the gradient of the small, settled errors.
        squares, counts = self._loss.totals.sum(axis=0)
        # A group that is overfitted has small errors, which must not raise its weight.
        commonest, seen = counts.sum(axis=1).argmax(), self._by_group(squares, counts)
        known = [seen, self._held_out] if self._held_out[commonest] else [seen]
        ratios = [errors / max(errors[commonest], 1e-14) for errors in known]
        weight = self._priority * np.max(ratios, axis=0).clip(1) ** -self._balance
        labels = counts.sum(axis=0)
        rarity = np.minimum(labels.max() / np.maximum(labels, 1e-9), 100)
        self._loss.emphasis[:] = np.outer(weight, rarity * self._units / self._units.max())
        self._loss.totals[...] *= 0.8
        self._rebalanced = self._updates

    def training_error(self) -> float:
        return self._error(*self._loss.totals.sum(axis=0))

    def validation_error(self, weights: Floats) -> float:
        """With a penalty, return the signed square root of (squared error + penalty)."""
        table, loss, context = self._validation, self._loss, self._context
        out, penalty = self._predict(weights, table), 0.0
        if self._held_penalty is not None:
            penalty = self._held_penalty.held_out(out, context.plan.window, context.device)
        totals, rows = np.zeros(loss.totals.shape[1:]), np.arange(len(out))
        every = np.ones_like(loss.strides)
        error_gradient(out, rows, table.targets, table.groups, every, loss.emphasis, totals)
        self._held_out = self._by_group(*totals)
        self._transients.review(weights, self._held_out, context.budget.fraction(self._updates))
        total = self._error(*totals) ** 2 + penalty
        return float(np.sign(total) * np.sqrt(abs(total)))

    def _by_group(self, squares: Array, counts: Array) -> Array:
        return (squares / np.maximum(counts, 1e-9)) @ self._units

    def _error(self, squares: Array, counts: Array) -> float:
        """Return the geometric mean of the whole and the settled RSSE."""
        whole = (self._priority @ squares) / np.maximum(self._priority @ counts, 1e-9)
        settled = np.where(counts[0] > 0, squares[0] / np.maximum(counts[0], 1e-9), whole)
        return float(((whole @ self._units) * (settled @ self._units)) ** 0.25)


def _engine(
    shape: Architecture, start: Floats, table: Table, loss: Loss, context: Context
) -> Engine:
    plan = context.plan
    shards = [Streams(table, plan.batch // SHARDS, plan.window, context.rng) for _ in range(SHARDS)]
    optimiser = Optimiser(shape.shapes, start, plan.decay, plan.boost)
    if plan.engine == "compiled":
        return compiled.CompiledEngine(shape, shards, loss, optimiser, context.pool)
    from nlox_ctrl.training.engines.autograd import TorchEngine

    return TorchEngine(shape, shards, loss, optimiser, context.device)


# `Transients` keeps a network from overfitting the initial transient.
#
# Just after a cold start the state is uncertain, and there is only one example a run. The network
# gets these rows right within its first updates, and would then overfit them while its settled
# error still falls. So once a group of them does worse on held-out runs, its labels are replaced by
# the estimates of the weights that did best there.

# A held-out mean square must rise by this factor, and so much of the budget must be spent: an
# error can stall for a while before it falls again.
_MARGIN, _PATIENCE = 1.05, 0.4


class _Best(NamedTuple):
    error: float
    spent: float
    weights: Floats


class Transients:
    """Watches `groups`, which hold the first rows of segments, and rewrites the table's targets."""

    def __init__(
        self, predict: Callable[[Floats, Table], Floats], table: Table, groups: Sequence[int]
    ) -> None:
        self._predict, self._table, self._groups = predict, table, groups
        self._watched = dict.fromkeys(groups, _Best(np.inf, 0.0, np.empty(0, np.float32)))

    def review(self, weights: Floats, held_out: Array, spent: float) -> None:
        """Take note of each group's held-out mean square, after a share `spent` of the budget."""
        for group, best in list(self._watched.items()):
            if held_out[group] < best.error:
                self._watched[group] = _Best(held_out[group], spent, weights.copy())
            elif held_out[group] > best.error * _MARGIN and spent > max(_PATIENCE, 2 * best.spent):
                self._relabel(group, self._watched.pop(group).weights)

    def _relabel(self, group: int, weights: Floats) -> None:
        table = self._table
        early = np.flatnonzero(np.isin(table.groups, self._groups))
        inside = table.groups[early] == group
        if inside.any():
            rows, estimates = early[inside], self._predict(weights, table.part(early))[inside]
            table.targets[rows] = np.where(np.isnan(table.targets[rows]), np.nan, estimates)
