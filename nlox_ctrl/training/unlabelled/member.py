"""One small model, fitted to the error of its free simulation by Levenberg-Marquardt.

It is `Latent.transition` with one layer of ramps, a constant gate and a limit:

    z' = z + rate (drive [1; z; u; ramp(hidden [1; z; u])] - z),    y = output [1; z]

The cost is  evidence * (mean over the outputs of log(sum of squares)) + the weights' prior,
where `evidence` is the number of independent errors.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.training.engines.compiled.fastmath import compiled


@compiled()
def free_run(
    hidden: Array, drive: Array, rate: float, limit: float, u: Array, z: Array, by_weights: Array
) -> None:
    """Fill the rows of `z` after its first.

    Unless it is empty, `by_weights[k]` gets the Jacobian of `z[k]` in the entries of `hidden`, of
    `drive` and of `z[0]`.
    """
    (given, units), n = hidden.shape, z.shape[1]
    read, through, step = np.ones(given + units), np.zeros((n, units)), np.zeros((n, n))
    slope = np.zeros(units)
    if len(by_weights):
        by_weights[0] = 0
        for i in range(n):
            by_weights[0, i, hidden.size + drive.size + i] = 1
    for k in range(len(z) - 1):
        for i in range(1, given):
            read[i] = z[k, i - 1] if i <= n else u[k, i - 1 - n]
        for h in range(units):
            total = 0.0
            for i in range(given):
                total += read[i] * hidden[i, h]
            root = math.sqrt(total * total + 1)
            read[given + h], slope[h] = (total + root - 1) / 2, (1 + total / root) / 2
        for i in range(n):
            total = 0.0
            for j in range(given + units):
                total += read[j] * drive[j, i]
            z[k + 1, i] = min(max(z[k, i] + rate * (total - z[k, i]), -limit), limit)
        if not len(by_weights):
            continue
        for i in range(n):
            following = by_weights[k + 1, i]
            following[:] = 0
            if abs(z[k + 1, i]) == limit:
                continue
            for j in range(n):
                step[i, j] = rate * drive[1 + j, i] + (1 - rate) * (i == j)
            for h in range(units):
                through[i, h] = rate * drive[given + h, i] * slope[h]
                for j in range(n):
                    step[i, j] += through[i, h] * hidden[1 + j, h]
            for j in range(n):
                factor, before = step[i, j], by_weights[k, j]
                for w in range(len(following)):
                    following[w] += factor * before[w]
            for j in range(given):
                for h in range(units):
                    following[j * units + h] += through[i, h] * read[j]
            for j in range(given + units):
                following[hidden.size + j * n + i] += rate * read[j]


# The latent state has a deviation of about 1 on the logs. Beyond this it is clipped.
LIMIT = 8.0
# Prior deviations: of a ramp's bias and weights, of their share in the drive, and of the rest.
_RAMP_BIAS, _RAMP, _DRIVE, _LINEAR, _OUTPUT, _LOOSE = 6.0, 3.0, 0.6, 1.0, 0.3, 2.0
_FIRST_RAMP = 1.5
_STALLED, _PATIENCE = 0.2, 10


class ScaledRuns(NamedTuple):
    """Standardised runs. `y` is NaN where it does not count; `saturation` is a Latent's."""

    u: Sequence[Array]
    y: Array
    saturation: Array

    def errors(self, predicted: Array) -> Array:
        """Return the errors; NaN also where a sensor and its prediction both saturate."""
        low, high = self.saturation
        both = (np.minimum(self.y, predicted) >= high) | (np.maximum(self.y, predicted) <= low)
        return np.where(both, np.nan, self.y - predicted)


@dataclass(frozen=True, eq=False)
class Member:
    """The matrices of `free_run`, each with its bias in row 0, and each run's first state.

    `centres` and `deviations` are the prior of the first three.
    """

    hidden: Array
    drive: Array
    output: Array
    first: Array
    rate: float
    centres: Array
    deviations: Array

    @property
    def order(self) -> int:
        return self.drive.shape[1]

    @cached_property
    def weights(self) -> Array:
        return np.concatenate(
            [a.ravel() for a in (self.hidden, self.drive, self.output, self.first)]
        )

    def with_weights(self, weights: Array) -> Member:
        old = self.hidden, self.drive, self.output, self.first
        parts = np.split(weights, np.cumsum([a.size for a in old[:-1]]))
        hidden, drive, output, first = (p.reshape(a.shape) for p, a in zip(parts, old, strict=True))
        return replace(self, hidden=hidden, drive=drive, output=output, first=first)

    def run(self, u: Array, first: Array, jacobian: bool = False) -> tuple[Array, Array]:
        """Return the states of one run, and their Jacobian if it is asked for."""
        z = np.empty((len(u), self.order))
        z[0], width = first, self.hidden.size + self.drive.size + self.order
        by_weights = np.empty((len(u) * jacobian, self.order, width))
        free_run(self.hidden, self.drive, self.rate, LIMIT, u, z, by_weights)
        return z, by_weights

    def states(self, signals: ScaledRuns) -> Array:
        runs = zip(signals.u, self.first, strict=True)
        return np.concatenate([self.run(u, first)[0] for u, first in runs])

    def outputs(self, z: Array) -> Array:
        return z @ self.output[1:] + self.output[0]

    def jacobian(self, signals: ScaledRuns) -> tuple[Array, Array]:
        """Return the outputs of all rows, and their Jacobian in the weights."""
        n, ny, inner = self.order, self.output.shape[1], self.hidden.size + self.drive.size
        states, rows = [], []
        for number, (u, first) in enumerate(zip(signals.u, self.first, strict=True)):
            z, by_weights = self.run(u, first, jacobian=True)
            moved, part = self.output[1:].T @ by_weights, np.zeros((len(u), ny, len(self.weights)))
            own = inner + self.output.size + number * n
            part[..., :inner], part[..., own : own + n] = moved[..., :inner], moved[..., inner:]
            for j in range(ny):
                part[:, j, inner + j : inner + self.output.size : ny] = np.c_[np.ones(len(u)), z]
            states.append(z)
            rows.append(part)
        return self.outputs(np.concatenate(states)), np.concatenate(rows)

    @property
    def prior(self) -> tuple[Array, Array]:
        """The centre and the deviation of every weight."""
        extra = np.zeros(self.first.size)
        return np.r_[self.centres, extra], np.r_[self.deviations, extra + _LOOSE]

    def cost(self, signals: ScaledRuns, evidence: float) -> float:
        centres, deviations = self.prior
        squares = _squares(signals.errors(self.outputs(self.states(signals))))
        return evidence * np.log(squares).mean() + np.sum(
            ((self.weights - centres) / deviations) ** 2
        )


def _squares(errors: Array) -> Array:
    # The floor keeps an output that is fitted exactly from outweighing the others.
    return np.nansum(errors**2, axis=0) + 1e-8 * len(errors)


def fit_member(member: Member, signals: ScaledRuns, evidence: float, iterations: int) -> Member:
    """Return the member after so many steps, or once its cost stalls."""
    (centres, deviations), damping = member.prior, 10.0
    costs = [member.cost(signals, evidence)]
    for _ in range(iterations):
        predicted, jacobian = member.jacobian(signals)
        errors = signals.errors(predicted)
        weight = np.sqrt(evidence / _squares(errors) / errors.shape[1]) * np.isfinite(errors)
        rows = (jacobian * weight[..., None]).reshape(errors.size, -1)
        curvature = rows.T @ rows + np.diag(deviations**-2)
        gradient = rows.T @ np.nan_to_num(errors * weight).ravel()
        gradient -= (member.weights - centres) / deviations**2
        # A run that is chaotic has a Jacobian that overflows.
        if not np.abs(curvature).max() < 1e14:
            break
        for _ in range(10):
            step = np.linalg.solve(curvature + damping * np.eye(len(gradient)), gradient)
            trial = member.with_weights(member.weights + step)
            if (cost := trial.cost(signals, evidence)) < costs[-1]:
                member, damping = trial, damping / 3
                costs.append(cost)
                break
            damping *= 4
        else:
            break
        if len(costs) > _PATIENCE and costs[-_PATIENCE] - cost < _STALLED:
            break
    return member


def linear(signals: ScaledRuns, order: int, rate: float, rng: np.random.Generator) -> Member:
    """Return a chain of lags from the inputs to the outputs, as a start for a linear fit."""
    nu, ny = signals.u[0].shape[1], signals.y.shape[1]
    drive, output = np.zeros((1 + order + nu, order)), np.zeros((1 + order, ny))
    drive[1 : 1 + order] = 0.8 * np.eye(order, k=1) + 0.1 * rng.normal(size=(order, order))
    drive[1 + order :] = np.eye(nu, order) + 0.1 * rng.normal(size=(nu, order))
    output[-ny:] = np.eye(ny)
    centres, first = np.r_[drive.ravel(), output.ravel()], np.zeros((len(signals.u), order))
    hidden = np.zeros((len(drive), 0))
    return Member(hidden, drive, output, first, rate, centres, np.full(len(centres), _LOOSE))


def with_ramps(member: Member, signals: ScaledRuns, units: int, rng: np.random.Generator) -> Member:
    """Return a linear member with its states standardised, and with ramps that do nothing yet."""
    z, n = member.states(signals), member.order
    mean, scale = z.mean(axis=0), z.std(axis=0) + 1e-3
    bias, own, inputs = np.split(member.drive, [1, 1 + n])
    drive = np.vstack([bias + mean @ own - mean, own * scale[:, None], inputs]) / scale
    output = np.vstack([member.outputs(mean), member.output[1:] * scale[:, None]])
    hidden = _FIRST_RAMP * rng.normal(size=(len(drive), units))
    hidden[1:] /= np.sqrt(len(drive) - 1)
    sizes = [units, hidden.size - units, drive.size, units * n, output.size]
    drive = np.vstack([drive, np.zeros((units, n))])
    return replace(
        member,
        hidden=hidden,
        drive=drive,
        output=output,
        first=(member.first - mean) / scale,
        centres=np.r_[np.zeros(hidden.size), drive.ravel(), output.ravel()],
        deviations=np.repeat([_RAMP_BIAS, _RAMP, _LINEAR, _DRIVE, _OUTPUT], sizes),
    )
