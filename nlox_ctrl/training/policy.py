"""Trains a policy by backpropagation through its closed loop, over ever longer windows."""

from __future__ import annotations

import numpy as np

from nlox_ctrl.control.policy import Policy
from nlox_ctrl.control.scenarios import Scenarios
from nlox_ctrl.core.arrays import Array, Floats
from nlox_ctrl.training.budget import Budget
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
from nlox_ctrl.training.plan import Plan

# Each phase's share of the window and of the updates, and the weight of the cost after the window.
# Short windows with Riccati's cost find a policy that holds an unstable plant. But that cost is
# only right near rest, so the long windows do without it.
_PHASES = (
    (1 / 16, 0.15, 1.0),
    (1 / 8, 0.15, 1.0),
    (1 / 4, 0.15, 1.0),
    (1 / 2, 0.2, 0.0),
    (1, 0.35, 0.0),
)
_CLIP = 10.0
# Rows of the table for an update, and at most. A rollout that comes to its end begins it again.
_ROWS, _MOST_ROWS = 350, 250_000
_WINDOWS_TO_SCALE = 8


class PolicyTraining:
    """Compiles the loop, so that compiling does not count against `seconds`."""

    def __init__(self, scenarios: Scenarios, plan: Plan) -> None:
        self._scenarios, self._codes = scenarios, codes_of(scenarios.step)
        sizes = scenarios.feature_count, scenarios.step.numel_in(1)
        self._shape = Architecture.planned(plan, *sizes)
        self.fit(Context(plan, np.random.default_rng(0), Budget(steps=1)))

    def fit(self, context: Context) -> Policy:
        scenarios, shape, plan, rng = self._scenarios, self._shape, context.plan, context.rng
        weights, scales = shape.initial(rng, plan.memory), None
        plain = np.zeros(shape.features), np.ones(shape.features)
        for length, share, guidance in _PHASES:
            window, budget = max(round(length * plan.window), 2), context.budget.share(share)
            run_length = max(length * scenarios.law.task.samples, 2 * window)
            rows = int(min(_ROWS * budget.expected_steps + 10 * run_length, _MOST_ROWS))
            table = scenarios.table(rng, rows, run_length)
            loop = Loop(*self._codes, np.hstack(table), *(scales or plain))
            starts = np.flatnonzero(table.restart)
            shards = [
                rollouts_of(loop, shape, window, rng.choice(starts, LANES)) for _ in range(SHARDS)
            ]
            # The better the policy, the less the signals move, so each phase scales them anew.
            new = self._scales(weights, loop, shards[0])
            weights, scales = _for_other_scales(shape, weights, scales or new, new), new
            loop = loop._replace(centre=new[0], gain=new[1])
            problem = _Descent(loop, shards, shape, weights, context, guidance)
            for point in checkpoints(problem, plan.rate, budget):
                weights, cost = point.weights, problem.training_error()
                budget.record(point.step, cost, cost)
        network = shape.network(_for_other_scales(shape, weights.astype(float), new, plain))
        return Policy(scenarios.features, network)

    def _scales(self, weights: Floats, loop: Loop, shard: Rollouts) -> tuple[Array, Array]:
        """Return the centre and the gain that standardise the features under these weights."""
        count, end, windows = len(loop.gain), len(shard.state), []
        for _ in range(_WINDOWS_TO_SCALE):
            roll_out(weights, loop, shard, 0.0)
            windows.append(shard.given[1:, end - count : end].copy())
        seen = np.concatenate(windows).transpose(0, 2, 1).reshape(-1, count)
        low, high = np.quantile(seen, [0.005, 0.995], axis=0)
        seen = np.clip(seen, low, high)
        scale = np.maximum(seen.std(axis=0), (high - low) / 4)
        free = (np.arange(count) < count - self._scenarios.features.flags) & (scale > 1e-6)
        return np.where(free, seen.mean(axis=0), 0), 1 / np.where(free, scale, 1)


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
            self._optimiser.step(self._shards[0].gradient + self._shards[1].gradient, rate)

    def _window(self, shard: Rollouts) -> None:
        self._costs.append(roll_out(self._optimiser.weights, self._loop, shard, self._guidance))
        roll_back(self._optimiser.weights, self._loop, shard, _CLIP)

    def weights(self) -> Floats:
        return self._optimiser.average.copy()

    def training_error(self) -> float:
        costs, self._costs = self._costs, []
        return float(np.mean(costs))
