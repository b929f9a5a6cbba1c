"""Trains a policy by backpropagation through its closed loop, over ever longer windows."""

from __future__ import annotations

import numpy as np

from nlox_ctrl.control.policy import Policy
from nlox_ctrl.control.scenarios import Scenarios
from nlox_ctrl.core.arrays import Array, Floats
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.descent import checkpoints
from nlox_ctrl.training.engines.architecture import Architecture, layers_of
from nlox_ctrl.training.engines.batches import SHARDS
from nlox_ctrl.training.engines.compiled.lanes import LANES
from nlox_ctrl.training.engines.compiled.optimiser import Optimiser
from nlox_ctrl.training.engines.compiled.rollouts import (
    Loop,
    Rollouts,
    codes_of,
    roll_back,
    roll_out,
    rollouts_of,
)

K = dict(
    clip=10.0,
    phases=((1 / 8, 0.15, 1.0), (1 / 4, 0.15, 1.0), (1 / 2, 0.2, 1.0), (1, 0.5, 0.0)),
    run=1.0,
    rows=250_000,
    say=0,
)


def fit_policy(scenarios: Scenarios, context: Context) -> Policy:
    plan, rng, task, features = context.plan, context.rng, scenarios.law.task, scenarios.features
    codes, count = codes_of(scenarios.step), scenarios.feature_count
    shape = Architecture.planned(plan, count, scenarios.step.numel_in(1))
    weights, centre, gain = shape.initial(rng, plan.memory), np.zeros(count), np.ones(count)
    for length, share, guidance in K["phases"]:
        window = max(round(length * plan.window), 2)
        run_length = K["run"] * max(length * task.samples, 2 * window)
        table = scenarios.table(rng, int(K["rows"] * share * 2), run_length)
        starts = np.flatnonzero(table.restart)
        loop = Loop(*codes, np.hstack(table), centre, gain)
        shards = [
            rollouts_of(loop, shape, window, rng.choice(starts, LANES)) for _ in range(SHARDS)
        ]
        seen = []
        for _ in range(8):
            roll_out(weights, loop, shards[0], 0.0)
            seen.append(shards[0].given[1:, len(shards[0].state) - count :][:, :count].copy())
        seen = np.concatenate(seen).transpose(1, 0, 2).reshape(count, -1)
        low, high = np.quantile(seen, [0.005, 0.995], axis=1)
        scale = np.maximum(np.clip(seen.T, low, high).std(axis=0), (high - low) / 4)
        free = (np.arange(count) < count - features.flags) & (scale > 1e-6)
        new = (
            np.where(free, np.clip(seen.T, low, high).mean(axis=0), 0),
            1 / np.where(free, scale, 1),
        )
        if length != K["phases"][0][0]:
            weights = _for_other_scales(shape, weights, (centre, gain), new)
        centre, gain = new
        problem = _Descent(
            loop._replace(centre=centre, gain=gain), shards, shape, weights, context, guidance
        )
        budget = context.budget.share(share)
        for point in checkpoints(problem, plan.rate, budget):
            weights = point.weights
            cost = problem.training_error()
            budget.record(point.step, cost, cost)
            if K["say"]:
                print(window, point.step, round(budget.elapsed, 1), cost)
    plain = _for_other_scales(
        shape, weights.astype(float), (centre, gain), (0 * centre, 1 + 0 * gain)
    )
    return Policy(features, shape.network(plain))


def _for_other_scales(
    shape: Architecture, flat: Floats, old: tuple[Array, Array], new: tuple[Array, Array]
) -> Floats:
    """Return the weights of the same function, for features with another centre and gain."""
    network = shape.network(flat := flat.copy())
    for layer in (*layers_of(network)[: 3 * shape.stages + 1], network.readout):
        read = layer.weight[: shape.features]
        layer.bias[:] += ((new[0] - old[0]) * old[1]) @ read
        read *= (old[1] / new[1])[:, None]
    return flat


class _Descent:
    def __init__(
        self,
        loop: Loop,
        shards: list[Rollouts],
        shape: Architecture,
        weights: Floats,
        context: Context,
        guidance: float,
    ) -> None:
        self._loop, self._shards, self._pool, self._guidance = loop, shards, context.pool, guidance
        self._optimiser = Optimiser(shape.shapes, weights, context.plan.decay, context.plan.boost)
        self._costs: list[float] = []

    def advance(self, rates: Array) -> None:
        for rate in rates:
            other = self._pool and self._pool.submit(self._window, self._shards[1])
            self._window(self._shards[0])
            other.result() if other else self._window(self._shards[1])
            self._optimiser.step(sum(shard.gradient for shard in self._shards), rate)

    def _window(self, shard: Rollouts) -> None:
        self._costs.append(roll_out(self._optimiser.weights, self._loop, shard, self._guidance))
        roll_back(self._optimiser.weights, self._loop, shard, K["clip"])

    def weights(self) -> Floats:
        return self._optimiser.average.copy()

    def training_error(self) -> float:
        costs, self._costs = self._costs, []
        return float(np.mean(costs))
