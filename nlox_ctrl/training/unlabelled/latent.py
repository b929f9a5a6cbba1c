"""Training with no state labels: a latent observer, and a model that predicts the outputs from it.

The observer gives a latent state at some rows. From each, the model is run forward on the
recorded inputs, and both learn from the error of the outputs that it predicts.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import torch

from nlox_ctrl.blocks.latent import Latent
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.network import Network
from nlox_ctrl.core.arrays import Array, Floats, Integers
from nlox_ctrl.training.candidates import Fold
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.segments import PRIORITY
from nlox_ctrl.training.descent import descend
from nlox_ctrl.training.engines.architecture import (
    Architecture,
    flatten,
    idle_features,
    layers_of,
    random_layer,
    unflatten,
)
from nlox_ctrl.training.engines.autograd import CompiledNetwork, TorchNetwork, TorchOptimiser
from nlox_ctrl.training.engines.batches import Streams
from nlox_ctrl.training.engines.compiled.fastmath import f32
from nlox_ctrl.training.engines.compiled.network import workspace
from nlox_ctrl.training.engines.compiled.optimiser import Optimiser
from nlox_ctrl.training.engines.series import Series, SeriesOps
from nlox_ctrl.training.plan import Profile
from nlox_ctrl.training.regression import Player
from nlox_ctrl.training.stages.networks import feature_table

_WIDTH, _DEPTH = 32, 2
_VALIDATION_ORIGINS = 2000


class TorchOps(SeriesOps):
    """With a `clip` whose limits may be arrays, as those of a saturating sensor are."""

    def clip(self, values: Series, low: Any, high: Any) -> Series:
        return Series(values.tensor.clamp(*map(values.tensor.new_tensor, (low, high))))


def horizon(profile: Profile) -> int:
    """Return how many samples ahead a model is trained, and judged."""
    return int(np.clip(min(profile.time_scale / 2, profile.run_length / 4), 24, 64))


class Prediction:
    """The problem. Its weights are the observer's, then the model's."""

    def __init__(self, model: Model, fold: Fold, profile: Profile, context: Context) -> None:
        self._tables = [
            feature_table(model, rows, "y") for rows in (fold.training, fold.validation)
        ]
        # Just after a cold start the state is unknown, and the errors would drown the others.
        self._trust = np.where(fold.training.age < 3, f32(0.05), f32(1))
        self._segments = [np.cumsum(table.first, dtype=np.int64) for table in self._tables]
        ny, nu = len(model.y.names), len(model.u.names)
        self._inputs, self._predict = model.columns()["u"], Player(context).predict
        self._tensor = functools.partial(torch.tensor, device=context.device)
        self._units = self._tensor(model.y.relative_scale, dtype=torch.float32)
        self.horizon = horizon(profile)
        size = int(np.clip(2 * (ny + nu) + 2, 6, max(16, 2 * ny)))
        plan, table = context.plan, self._tables[0]
        self.encoder = Architecture.planned(plan, table.features.shape[1], size)
        given = 1 + size + nu
        hidden = [(given, _WIDTH), *[(1 + _WIDTH, _WIDTH)] * (_DEPTH - 1)]
        self._dynamics = [*hidden, *[(given + _WIDTH, size)] * 2, (1 + size, ny)]
        self._old = old = model.latent
        if old is not None:
            self.encoder = Architecture.of(old.encoder)
            layers = [*old.hidden, old.gate, old.drive, old.output]
            self._dynamics = [(1 + len(layer.weight), len(layer.bias)) for layer in layers]
        self._border = sum(rows * columns for rows, columns in self.encoder.shapes)
        self._streams = Streams(table, plan.batch, plan.window, context.rng)
        self._strides, self._recent = np.full(len(PRIORITY), plan.stride), 0.0
        self._work = workspace(self.encoder, plan.batch, plan.window)
        self._network = None
        if plan.engine == "torch":
            self._network = TorchNetwork(self.encoder, table, context.device)
        start = self._first_weights(model.latent, profile, context)
        optimiser = Optimiser(self.encoder.shapes + self._dynamics, start, plan.decay, plan.boost)
        self._optimiser = TorchOptimiser(optimiser, context.device)
        self.weights = self._optimiser.average

    def _first_weights(self, old: Latent | None, profile: Profile, context: Context) -> Floats:
        if old is not None:
            return flatten([*layers_of(old.encoder), *old.hidden, old.gate, old.drive, old.output])
        gains, rng = [0.7] * _DEPTH + [0.1, 0.2, 0.7], context.rng
        layers = [random_layer(rng, *entry) for entry in zip(self._dynamics, gains, strict=True)]
        layers[_DEPTH].bias[:] = -np.log(
            np.geomspace(1, 3 * profile.time_scale, self.encoder.outputs)
        )
        return np.concatenate([self.encoder.initial(rng, context.plan.memory), flatten(layers)])

    def _latent(self, encoder: Network, weights: Any) -> Latent:
        *hidden, gate, drive, output = unflatten(weights, self._dynamics)
        kept = (self._old.limit, self._old.saturation) if self._old else ()
        return Latent(encoder, tuple(hidden), gate, drive, output, *kept)

    def finished(self, weights: Floats) -> Latent:
        encoder = self.encoder.finished(
            weights[: self._border], idle_features(self._tables[0].features)
        )
        return self._latent(encoder, weights[self._border :].astype(np.float64))

    def _errors(self, part: int, rows: Integers, start: Any, weights: Any) -> Any:
        """Return the errors [step ahead][origin][output] as shares of the range, and a mask."""
        table, segments = self._tables[part], self._segments[part]
        ahead = rows + np.arange(self.horizon + 1)[:, None]
        inside = np.minimum(ahead, len(segments) - 1)
        targets = table.targets[inside]
        valid = (segments[inside] == segments[rows]) & (ahead == inside)
        valid = self._tensor(valid[..., None] & ~np.isnan(targets))
        inputs = self._tensor(table.features[inside[1:, :, None], self._inputs])
        head, tail = weights[: self._border], weights[self._border :]
        latent, ops, path = (
            self._latent(self.encoder.network(head.detach()), tail),
            TorchOps(),
            [start],
        )
        for u in inputs:
            path.append(latent.transition(ops, Series(path[-1]), Series(u)).tensor)
        errors = latent.outputs(ops, Series(torch.stack(path))).tensor
        errors = errors - self._tensor(np.nan_to_num(targets))
        return errors * valid * self._units, valid

    def advance(self, rates: Array) -> None:
        for rate in rates:
            self._optimiser.step(self._gradient(self._optimiser.weights), float(rate))

    @torch.enable_grad()
    def _gradient(self, weights: torch.Tensor) -> torch.Tensor:
        streams, head = self._streams, weights[: self._border]
        chosen = streams.move(self._strides)
        if self._network is None:
            start = CompiledNetwork.apply(head, streams, chosen, self._work)
        else:
            start = self._network(head, streams.rows.reshape(streams.count, -1), chosen)
        rows = streams.rows[chosen]
        errors, valid = self._errors(0, rows, start, weights)
        squares = (errors**2).sum(dim=(0, 2)) @ self._tensor(self._trust[rows])
        mean = squares.item() * len(self._units) / max(int(valid.sum()), 1)
        self._recent += 0.05 * (mean - self._recent)
        return torch.autograd.grad(squares, weights)[0]

    def training_error(self) -> float:
        return float(np.sqrt(self._recent))

    def validation_error(self, weights: Floats) -> float:
        table = self._tables[1]
        latent = self._predict(self.encoder, weights, table)
        settled = np.flatnonzero(table.labelled & (table.groups == 0))
        rows = settled if len(settled) else np.flatnonzero(table.labelled)
        rows = rows[:: 1 + len(rows) // _VALIDATION_ORIGINS]
        errors, valid = self._errors(1, rows, self._tensor(latent[rows]), self._tensor(weights))
        mean = (errors**2).sum(dim=(0, 1)) / valid.sum(dim=(0, 1)).clamp(min=1)
        return float(mean.sum().sqrt())


def trained_latent(model: Model, fold: Fold, profile: Profile, context: Context) -> Latent:
    """Return the observer and the model, trained together."""
    problem = Prediction(model, fold, profile, context)
    plan, tuned = context.plan, model.latent is not None
    # Where a network can overfit, it is watched closely and stopped soon.
    watch = {"spacing": 1.3, "patience": 5.0} if plan.refit else {"spacing": 3.0}
    return problem.finished(descend(problem, plan.rate, context.budget, tuned=tuned, **watch))
