"""The residual network in PyTorch, whose Jacobians the fit carries through whole runs."""

from __future__ import annotations

import numpy as np
import torch

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.identification.predictor import Trace
from nlox_ctrl.identification.problem import Problem
from nlox_ctrl.plants.fit import REACH, Residual

_UNITS = 8


class ResidualNetwork:
    """A residual that starts at zero, scaled to where the filter found the plant to be."""

    def __init__(self, problem: Problem, trace: Trace, rng: np.random.Generator) -> None:
        plant, count = problem.plant, len(problem.plant.states)
        signals = np.hstack([trace.state, problem.acting_inputs()])
        periods = np.array([entry.period or 0.0 for entry in plant.states + plant.inputs])
        # A signal that never moved in the logs must not move the residual.
        deviations = signals.std(axis=0)
        still = deviations <= 1e-9 * np.abs(signals).max(axis=0)
        changes = np.sqrt(np.mean((trace.following - trace.state) ** 2, axis=0))
        changes = np.fmax(changes, 1e-2 * deviations[:count] / np.sqrt(len(signals)))
        changes = np.fmax(changes, problem.least[problem.state_noises])
        width = len(periods) + np.count_nonzero(periods)
        hidden = rng.normal(size=(_UNITS, width + 1)) * np.r_[[width**-0.5] * width, 0.7]
        self.shape = Residual(
            centre=signals.mean(axis=0),
            scale=np.where(still, 1e30, 2 * deviations),
            periods=periods,
            rates=changes / (1.0 if plant.discrete else plant.dt),
            hidden=hidden,
            output=np.zeros((count, _UNITS + width + 1)),
        )

    def jacobian(self, weights: Array, x: Array, u: Array) -> Array:
        """Return the Jacobian of the residual in the weights, [row][state][weight]."""
        shape = self.shape.with_weights(weights)
        signals = torch.tensor(np.hstack([x, u])).T
        one = torch.ones_like(signals[0])
        given = torch.stack([*shape.features(signals, torch.sin, torch.cos), one], dim=1)
        direct = REACH * torch.tanh(given[:, :-1] / REACH)
        with torch.enable_grad():
            # Each row has its own sums, so one backward pass a state gives every row's gradient.
            sums = (given @ torch.tensor(shape.hidden).T).requires_grad_()
            units = torch.column_stack([torch.tanh(sums), direct, one])
            totals = (units @ torch.tensor(shape.output).T).sum(dim=0)
            gradients = [torch.autograd.grad(total, sums, retain_graph=True)[0] for total in totals]
        by_hidden = torch.einsum("skh,kf->kshf", torch.stack(gradients), given)
        by_output = torch.einsum("st,kh->ksth", torch.eye(len(totals)).double(), units.detach())
        both = torch.cat([by_hidden.flatten(2), by_output.flatten(2)], dim=2)
        return both.numpy() * shape.rates[:, None]
