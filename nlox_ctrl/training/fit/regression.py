"""Fitting a network to a table's targets."""

from __future__ import annotations

from typing import Any

import numpy as np

from nlox_ctrl.shapes import Array
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.engines.architecture import Architecture
from nlox_ctrl.training.engines.compiled.batches import Lanes, Table, predict
from nlox_ctrl.training.engines.compiled.fastmath import Floats, f32
from nlox_ctrl.training.engines.compiled.loss import slopes
from nlox_ctrl.training.engines.compiled.optimiser import Optimiser
from nlox_ctrl.training.engines.compiled.threads import new_board
from nlox_ctrl.training.engines.compiled.updates import Loss, run_updates
from nlox_ctrl.training.fit.descent import Recipe
from nlox_ctrl.training.fit.transients import Transients

# The gradient is always summed from this many parts, so that it does not depend on the cores.
SHARDS = 2
_REBALANCE_EVERY = 25


class Regression:
    """Least squares. `units` turns each output's error into a share of its range."""

    def __init__(
        self,
        shape: Architecture,
        tables: tuple[Table, Table],
        units: Array,
        priority: Array,
        recipe: Recipe,
        context: Context,
    ) -> None:
        self.shapes = shape.shapes
        self._shape, (self._training, self._validation) = shape, tables
        self._units, self._priority = units**2, priority
        self._pool, self._device = context.pool, context.device
        lanes = (shape, self._training, recipe.lanes // SHARDS, recipe.length)
        self._lanes = [Lanes(*lanes, context.rng, context.device) for _ in range(SHARDS)]
        self._gradients = np.zeros((SHARDS, sum(a * b for a, b in self.shapes)), f32)
        self._totals = np.zeros((SHARDS, 2, len(priority), shape.outputs))
        self._emphasis = np.outer(priority, self._units / self._units.max()).astype(f32)
        self._strides = np.full(len(priority), recipe.stride)
        self._strides[list(recipe.always_scored)] = 1
        self._balance = np.full(len(priority), recipe.balance)
        self._balance[list(recipe.levelled)] = 1
        self._monitor, self._updates, self._rebalanced = context.monitor, 0, 0
        self._transients = Transients(shape, self._training, recipe.transients)
        self._held_out = np.zeros(len(priority))

    def advance(self, optimiser: Optimiser, rates: Array) -> None:
        if self._device == "cpu":
            self._advance_compiled(optimiser, rates)
        else:
            for rate in rates:
                optimiser.step(self._gradient(optimiser.weights), rate)
        self._updates += len(rates)
        if self._updates >= self._rebalanced + _REBALANCE_EVERY:
            self._rebalance()

    def _advance_compiled(self, optimiser: Optimiser, rates: Array) -> None:
        table = self._training
        data = (table.features, table.first, table.labelled, table.targets, table.groups)
        loss = Loss(*data, self._strides, self._emphasis, self._totals, self._gradients)
        shards = tuple((lanes.positions, lanes.rows, lanes.work) for lanes in self._lanes)
        job: tuple[Any, ...] = (
            new_board(),
            loss,
            shards,
            optimiser.weights,
            optimiser.halves,
            rates,
        )
        helper = None if self._pool is None else self._pool.submit(run_updates, 1, *job)
        run_updates(0, *job)
        if helper is not None:
            helper.cancel()

    def _gradient(self, weights: Floats) -> Floats:
        table = self._training
        for lanes, totals, gradient in zip(self._lanes, self._totals, self._gradients, strict=True):
            out, rows = lanes.forward(weights, self._strides)
            slopes(out, rows, table.targets, table.groups, self._strides, self._emphasis, totals)
            lanes.backward(weights, gradient)
        return self._gradients.sum(axis=0)

    def _rebalance(self) -> None:
        # Errors just after a cold start are large whatever the weights are. Left at full weight,
        # their noise would drown the gradient of the small, settled errors.
        squares, counts = self._totals.sum(axis=0)
        # A group that is learned by heart has small errors, which must not raise its weight.
        commonest, seen = counts.sum(axis=1).argmax(), self._by_group(squares, counts)
        known = [seen, self._held_out] if self._held_out[commonest] else [seen]
        ratios = [errors / max(errors[commonest], 1e-14) for errors in known]
        weight = self._priority * np.max(ratios, axis=0).clip(1) ** -self._balance
        # A state with few labels counts as much as one with many.
        labels = counts.sum(axis=0)
        rarity = np.minimum(labels.max() / np.maximum(labels, 1e-9), 100)
        self._emphasis[:] = np.outer(weight, rarity * self._units / self._units.max())
        self._totals *= 0.8
        self._rebalanced = self._updates

    def training_error(self) -> float:
        return self._error(*self._totals.sum(axis=0))

    def validation_error(self, weights: Floats) -> float:
        table = self._validation
        out = predict(self._shape, weights, table)
        totals, rows = np.zeros(self._totals.shape[1:]), np.arange(len(out))
        every = np.ones_like(self._strides)
        slopes(out, rows, table.targets, table.groups, every, self._emphasis, totals)
        self._held_out = self._by_group(*totals)
        self._transients.review(weights, self._held_out, self._monitor.fraction(self._updates))
        return self._error(*totals)

    def _by_group(self, squares: Array, counts: Array) -> Array:
        return (squares / np.maximum(counts, 1e-9)) @ self._units

    def _error(self, squares: Array, counts: Array) -> float:
        """Return the geometric mean of the whole and the settled RSSE."""
        whole = (self._priority @ squares) / np.maximum(self._priority @ counts, 1e-9)
        settled = np.where(counts[0] > 0, squares[0] / np.maximum(counts[0], 1e-9), whole)
        return float(((whole @ self._units) * (settled @ self._units)) ** 0.25)
