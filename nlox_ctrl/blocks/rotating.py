"""Filters whose memory rotates, in front of the parts, which read their outputs as features.

    z' = (1 - rate) Rot z + rate drive

A rotation changes no length, so two copies converge whatever it is. `Resonators` turn by constant
angles. A `Frame` turns by a rate that the signals give, as a gyroscope's do.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from nlox_ctrl.blocks.bounds import Box, Proof
from nlox_ctrl.blocks.network import RATE_FLOOR, Dense
from nlox_ctrl.blocks.sphere import cross, dot, normalised
from nlox_ctrl.core.arrays import Array, Mask
from nlox_ctrl.tape.recorder import Value, advance

STAGES = 3
# The rate of the running mean square that detects rest, and the bias's least forgetting rate.
REST_RATE, BIAS_FLOOR = 0.05, 1e-5
# The mean square is capped at this many times its value at rest, so rest is soon detected again.
BUSIEST = 1e4


@dataclass(frozen=True, eq=False)
class Resonators:
    """Each of the poles (1 - rate) exp(±i angle) on each of y and u. `gains` is [pole][signal]."""

    rates: Array
    angles: Array
    gains: Array

    @property
    def size(self) -> int:
        return 2 * self.gains.size

    @property
    def is_z(self) -> Mask:
        """Which entries of its memory are filters."""
        return np.ones(self.size, bool)

    def validate(self) -> None:
        if not ((self.rates >= RATE_FLOOR) & (self.rates <= 1)).all():
            raise ValueError("a resonator's rate is too small, or more than 1")

    def read(self, ops: Any, y: Value, y_change: Value, u: Value) -> Value:
        rates, angles = (np.repeat(a, self.gains.shape[1]) for a in (self.rates, self.angles))
        drive = ops.concat([y, u] * 2 * len(self.rates)) * np.r_[self.gains.ravel(), 0 * rates]
        return ops.filters(self.size, angles)(np.tile(rates, 2), drive)

    def prove(self, signals: Box, changes: Box) -> tuple[Proof, Box]:
        """Return the bounds on its filters, and the box of its outputs."""
        radii = np.abs(self.gains * np.maximum(-signals.low, signals.high)).ravel()
        proof = Proof(float(1 - self.rates.min()), float(np.linalg.norm(radii)))
        return proof, Box(-np.tile(radii, 2), np.tile(radii, 2))


@dataclass(frozen=True, eq=False)
class Tracker:
    """Follows a direction that is fixed in the world, as a body sees it while it turns.

    The signals give the direction's `turn` in one sample, as a rotation vector, and a noisy `drive`
    along it. The drive passes `STAGES` filters in series, which turn with it. Their rates start at
    1 / age and fall to `rates`. The direction is their sum, with `weights`.

    A turn that stays under the angle `rest` is the sensor's bias, and is learned at `bias_rate`.
    """

    turn: Dense
    drive: Dense
    rates: Array
    weights: Array
    rest: float
    bias_rate: float

    def validate(self) -> None:
        rates = np.r_[self.rates, self.bias_rate]
        if not (((rates >= RATE_FLOOR) & (rates <= 1)).all() and self.rest > 0):
            raise ValueError("a rate of a direction's filters is too small, or more than 1")

    def read(self, ops: Any, signals: Value, *relative_dt: Value) -> Value:
        given = self.turn(signals), self.drive(signals), *relative_dt
        state = ops.recur(5 + 3 * STAGES, partial(self._step, ops), *given)
        return state[5:] @ np.kron(self.weights[:, None], np.eye(3))

    def _step(
        self, ops: Any, state: Value, turn: Value, drive: Value, relative_dt: Any = None
    ) -> Value:
        age, busy, bias = ops.clip(state[:1] + 1, 1.0, 1 / RATE_FLOOR), state[1:2], state[2:5]
        young, scaled = 1 / age, turn * (1 / self.rest)
        square = ops.minimum(dot(scaled, scaled), BUSIEST)
        busy = advance(busy, ops.maximum(young, REST_RATE), square)
        learning = ops.clip(2 - busy, 0.0, 1.0) * self.bias_rate
        bias = bias + learning * turn - ops.maximum(learning, BIAS_FLOOR) * bias
        # Rodrigues' formula, in the Gibbs vector. Its length is about tan(angle / 2).
        turn = turn - bias if relative_dt is None else (turn - bias) * relative_dt
        gibbs = turn * (0.5 + dot(turn, turn) * (1 / 24))
        factor, axes = 2 / (1 + dot(gibbs, gibbs)), ops.concat([gibbs] * STAGES)
        sideways = cross(axes, state[5:], STAGES)
        turned = state[5:] + factor * (sideways + cross(axes, sideways, STAGES))
        filtered = [drive]
        for stage, rate in enumerate(self.rates.tolist()):
            z = turned[3 * stage : 3 * stage + 3]
            rate = rate if relative_dt is None else ops.minimum(relative_dt * rate, 1.0)
            filtered.append(advance(z, ops.maximum(young, rate), filtered[-1]))
        return ops.concat([age, busy, bias, *filtered[1:]])


@dataclass(frozen=True, eq=False)
class Frame:
    """One direction, or two and their cross product. The second is made normal to the first.

    With uneven samples, `relative_dt` gives the interval divided by the mean one. Turns and rates
    are multiplied by it.
    """

    trackers: tuple[Tracker, ...]
    relative_dt: Dense | None = None

    @property
    def size(self) -> int:
        """The number of its outputs."""
        return 3 if len(self.trackers) == 1 else 9

    @property
    def is_z(self) -> Mask:
        return np.tile(np.arange(5 + 3 * STAGES) >= 5, len(self.trackers))

    def read(self, ops: Any, y: Value, y_change: Value, u: Value) -> Value:
        signals = ops.concat([y, u, y_change])
        relative_dt = (
            [ops.maximum(self.relative_dt(signals), RATE_FLOOR)] if self.relative_dt else []
        )
        first, *others = (each.read(ops, signals, *relative_dt) for each in self.trackers)
        first = normalised(ops, first)
        if not others:
            return first
        [second] = others
        second = normalised(ops, second - first * dot(first, second))
        return ops.concat([first, second, cross(first, second)])

    def prove(self, signals: Box, changes: Box) -> tuple[Proof, Box]:
        """Return the bounds on its filters, and the box of its outputs."""
        read = Box(np.r_[signals.low, changes.low], np.r_[signals.high, changes.high])
        radius = math.hypot(*(each.drive(read).radius for each in self.trackers * STAGES))
        return Proof(1 - BIAS_FLOOR, radius), Box.between(-1, 1, self.size)
