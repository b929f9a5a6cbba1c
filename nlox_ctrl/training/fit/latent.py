"""Training with no state labels: a latent observer, and a model that predicts the outputs from it.

The observer gives a latent state at some rows. From each, the model is run forward on the
recorded inputs, and both learn from the error of the outputs that it predicts.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from nlox_ctrl.files import json_number
from nlox_ctrl.observer.latent import Latent
from nlox_ctrl.observer.latent_plant import latent_names
from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.network import Network
from nlox_ctrl.shapes import Array
from nlox_ctrl.training import sizing
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.ages import PRIORITY
from nlox_ctrl.training.data.records import describe
from nlox_ctrl.training.engines.architecture import (
    Architecture,
    flatten,
    idle_features,
    layers_of,
    random_layer,
    unflatten,
)
from nlox_ctrl.training.engines.autograd import TORCH_OPS
from nlox_ctrl.training.engines.compiled.batches import Lanes, predict
from nlox_ctrl.training.engines.compiled.fastmath import Floats, Integers, f32
from nlox_ctrl.training.engines.compiled.optimiser import Optimiser
from nlox_ctrl.training.fit.candidates import Fold
from nlox_ctrl.training.fit.descent import Recipe, descend
from nlox_ctrl.training.fit.network import feature_table

_WIDTH, _DEPTH = 32, 2
_STRIDES = np.full(len(PRIORITY), 6)
_VALIDATION_ORIGINS = 2000


class Prediction:
    """The problem. Its weights are the observer's, then the model's."""

    def __init__(self, model: Model, fold: Fold, profile: sizing.Profile, context: Context) -> None:
        self._tables = [
            feature_table(model, rows, "y") for rows in (fold.training, fold.validation)
        ]
        # Just after a cold start the state is unknown, and the errors would drown the others.
        self._trust = np.where(fold.training.age < 3, f32(0.05), f32(1))
        self._segments = [np.cumsum(table.first, dtype=np.int64) for table in self._tables]
        ny, nu = len(model.y.names), len(model.u.names)
        self._inputs = slice(2 * ny, 2 * ny + nu)
        self._tensor = functools.partial(torch.tensor, device=context.device)
        self._units = self._tensor(model.y.relative_scale, dtype=torch.float32)
        self.horizon = int(np.clip(min(profile.pace / 2, profile.run_length / 4), 24, 64))
        size = int(np.clip(2 * (ny + nu) + 2, 6, max(16, 2 * ny)))
        features = self._tables[0].features.shape[1]
        self.encoder = sizing.observer_shape(features, size, profile, steps=0)
        if model.latent is not None:
            self.encoder = Architecture.of(model.latent.encoder)
        given = 1 + size + nu
        hidden = [(given, _WIDTH), *[(1 + _WIDTH, _WIDTH)] * (_DEPTH - 1)]
        self._dynamics = [*hidden, *[(given + _WIDTH, size)] * 2, (1 + size, ny)]
        self.shapes = self.encoder.shapes + self._dynamics
        self._border = sum(rows * columns for rows, columns in self.encoder.shapes)
        self._lanes = Lanes(self.encoder, self._tables[0], 32, 32, context.rng, context.device)
        self._recent = 0.0

    def initial(self, rng: np.random.Generator, profile: sizing.Profile) -> Floats:
        gains = [0.7] * _DEPTH + [0.1, 0.2, 0.7]
        layers = [random_layer(rng, *entry) for entry in zip(self._dynamics, gains, strict=True)]
        layers[_DEPTH].bias[:] = -np.log(np.geomspace(1, 3 * profile.pace, self.encoder.outputs))
        return np.concatenate([self.encoder.initial(rng, profile.memory), flatten(layers)])

    def _latent(self, encoder: Network, weights: Any) -> Latent:
        *hidden, gate, drive, output = unflatten(weights, self._dynamics)
        return Latent(encoder, tuple(hidden), gate, drive, output)

    def finished(self, weights: Floats) -> Latent:
        encoder = self.encoder.finished(
            weights[: self._border], idle_features(self._tables[0].features)
        )
        return self._latent(encoder, weights[self._border :].astype(np.float64))

    def _errors(self, part: int, rows: Integers, start: Any, weights: Floats, tail: Any) -> Any:
        """Return the errors [step ahead][origin][output] over the range, and which count."""
        table, segments = self._tables[part], self._segments[part]
        ahead = rows + np.arange(self.horizon + 1)[:, None]
        inside = np.minimum(ahead, len(segments) - 1)
        targets = table.targets[inside]
        valid = (segments[inside] == segments[rows]) & (ahead == inside)
        valid = self._tensor(valid[..., None] & ~np.isnan(targets))
        inputs = self._tensor(table.features[inside[1:], self._inputs])
        latent, path = self._latent(self.encoder.network(weights), tail), [start]
        for u in inputs:
            path.append(latent.transition(TORCH_OPS, path[-1], u))
        errors = latent.output(torch.stack(path)) - self._tensor(np.nan_to_num(targets))
        return errors * valid * self._units, valid

    def advance(self, optimiser: Optimiser, rates: Array) -> None:
        for rate in rates:
            optimiser.step(self.gradient(optimiser.weights), rate)

    def gradient(self, weights: Floats) -> Floats:
        out, rows = self._lanes.forward(weights, _STRIDES)
        start, tail = (self._tensor(v, requires_grad=True) for v in (out, weights[self._border :]))
        errors, valid = self._errors(0, rows, start, weights, tail)
        squares = (errors**2).sum(dim=(0, 2)) @ self._tensor(self._trust[rows])
        squares.backward()
        mean = squares.item() * len(self._units) / max(int(valid.sum()), 1)
        self._recent += 0.05 * (mean - self._recent)
        gradient = np.empty_like(weights)
        out[:], gradient[self._border :] = start.grad.cpu().numpy(), tail.grad.cpu().numpy()
        self._lanes.backward(weights, gradient)
        return gradient

    def training_error(self) -> float:
        return float(np.sqrt(self._recent))

    def held_out(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the latent states of the held-out rows, and each output's prediction error."""
        table = self._tables[1]
        latent = predict(self.encoder, weights, table)
        settled = np.flatnonzero(table.labelled & (table.groups == 0))
        rows = settled if len(settled) else np.flatnonzero(table.labelled)
        rows = rows[:: 1 + len(rows) // _VALIDATION_ORIGINS]
        start, tail = self._tensor(latent[rows]), self._tensor(weights[self._border :])
        errors, valid = self._errors(1, rows, start, weights, tail)
        mean = (errors**2).sum(dim=(0, 1)) / valid.sum(dim=(0, 1)).clamp(min=1)
        return latent, mean.sqrt().cpu().numpy()

    def validation_error(self, weights: Floats) -> float:
        return float(np.linalg.norm(self.held_out(weights)[1]))


def fit_latent(
    model: Model, fold: Fold, profile: sizing.Profile, context: Context
) -> tuple[Model, dict[str, Any]]:
    """Return the model with its latent part, and what is known of its errors."""
    problem = Prediction(model, fold, profile, context)
    recipe = Recipe(rate=8e-3, decay=0.01)
    if not profile.plentiful:
        recipe = replace(recipe, decay=0.1, spacing=1.3, patience=5)
    old = model.latent
    if old is None:
        weights = problem.initial(context.rng, profile)
    else:
        weights = flatten([*layers_of(old.encoder), *old.hidden, old.gate, old.drive, old.output])
        recipe = replace(recipe, rate=sizing.TUNING_RATE, decay=0.0)
    threads = torch.get_num_threads()
    # Products this small run slower on several threads.
    torch.set_num_threads(1)
    try:
        with torch.enable_grad():
            weights = descend(problem, weights, recipe, context.monitor, tuned=old is not None)
        latent, errors = problem.held_out(weights)
    finally:
        torch.set_num_threads(threads)
    x = describe(latent_names(latent.shape[1]), {}, [latent.astype(np.float64)])
    x = replace(x, mean=np.zeros_like(x.mean), scale=np.ones_like(x.scale))
    by_output = dict(zip(model.y.names, map(json_number, errors), strict=True))
    facts = {"prediction": {"horizon": problem.horizon, "nrmse": by_output}}
    return replace(model, x=x, latent=problem.finished(weights), warmup=problem.horizon), facts
