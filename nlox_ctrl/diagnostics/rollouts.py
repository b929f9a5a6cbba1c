"""An observer's filters as one state z, and runs that record it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from nlox_ctrl.blocks.bounds import ARRAYS, BOXES, Box, PartBounds, Proof
from nlox_ctrl.blocks.guard import predictor_features
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.sample import CLOCK_RATES, Sample, embed
from nlox_ctrl.core.arrays import Array, delayed
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.signals import CLIP_RANGES, Channels
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.paper.observer import PaperBounds
from nlox_ctrl.plants.signals import MixedSteps
from nlox_ctrl.tape.program import Interpreter
from nlox_ctrl.tape.recorder import Tape

_STEP = 1e-5


class Filters:
    """The parts that have a state, in the order in which the observer keeps them.

    Attributes:
        columns: Where z lies in the state, counted from the end of the last part's.
        rotating: How many outputs the rotating filters have. They are the last features.
        paper: The paper's filter, where the observer is that alone.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.rotating = model, sum(each.size for each in model.rotating)
        self.parts = _bounds(model, model.mix)
        own = [np.arange(part.size + part.flags) < part.size for part in self.parts]
        is_z = np.concatenate([*(each.is_z for each in model.rotating), *own])
        self.columns = np.flatnonzero(is_z) - len(is_z)
        only = self.parts[0] if len(self.parts) == 1 else None
        self.paper = only if isinstance(only, PaperBounds) else None

    def prove(self, in_range: bool) -> list[Proof]:
        """Prove each part, for any signals at all or for complete ones in the training range."""
        model, cold = self.model, Box.between(0, 1, len(CLOCK_RATES))
        y, u = (_signals(group, 0 if in_range else CLIP_RANGES) for group in (model.y, model.u))
        if model.guard is not None and not in_range:
            # The guard may put its own prediction in the place of a measurement.
            flag, predictor = Box.between(0, 1, len(y.low)), model.guard.predictor
            features = predictor_features(BOXES, y, flag, flag, u, cold)
            y = y.hull(predictor.bounds(np.ones(len(y.low))).boxes(features)[2])
        signals, at = BOXES.concat([y, u]), [delay.signal for delay in model.delays]
        gap = Box.between(0, 0 if in_range else 2, len(y.low) * model.reads_gaps)
        rotating = [each.prove(signals, y + y * -1) for each in model.rotating]
        outputs = BOXES.concat([Box.between(0, 0, 0), *(box for _, box in rotating)])
        boxes: list[Any] = [y, y + y * -1, u, cold, Box(signals.low[at], signals.high[at]), gap]
        proofs = [part.prove(Sample(*[*boxes, outputs])) for part in self.parts]
        return [*(proof for proof, _ in rotating), *proofs]

    def lipschitz(self) -> float:
        """Bound the decoder's gain from z to the estimates, in shares of each state's range."""
        mix, gap_mix = self.model.mix, self.model.gap_mix
        parts = self.parts if gap_mix is None else _bounds(self.model, np.maximum(mix, gap_mix))
        gains = [part.lipschitz() for part in parts]
        # Every part reads the rotating filters.
        return sum(gains) if self.rotating else math.hypot(*gains)

    def decoded(self, features: Array, z: Array) -> Array:
        """Return z as the decoder reads it: with the outputs of rotating filters in their place."""
        own = sum(part.size for part in self.parts)
        return np.hstack([features[:, features.shape[1] - self.rotating :], z[:, -own:]])

    def decode(self, features: Array, decoded: Array) -> Array:
        outputs, z = np.hsplit(decoded, [self.rotating])
        features = np.hstack([features[:, : features.shape[1] - self.rotating], outputs])
        pieces = np.split(z, np.cumsum([part.size for part in self.parts])[:-1], axis=1)
        total: Any = 0.0
        for part, piece in zip(self.parts, pieces, strict=True):
            total = total + part.decode(features, piece)
        return total


def _bounds(model: Model, mix: Array) -> list[PartBounds]:
    shares = zip(model.parts, mix, strict=True)
    rotating = sum(each.size for each in model.rotating)
    found = [part.bounds(share * model.x.relative_scale, rotating) for part, share in shares]
    filters = [part for part in found if part.size]
    if model.latent is None:
        return filters
    weight = np.ones(model.latent.size) if model.parts else model.x.relative_scale
    readouts = [part for part in found if not part.size] if model.parts else None
    return [_Latent(model.latent.encoder.bounds(weight), readouts), *filters]


class _Latent:
    """The latent model's encoder, followed by its read-outs. With none, it is the estimate."""

    name, flags = "latent", 0

    def __init__(self, encoder: PartBounds, readouts: list[PartBounds] | None) -> None:
        self.size, self._encoder, self._readouts = encoder.size, encoder, readouts

    def prove(self, sample: Any) -> Proof:
        return self._encoder.prove(sample)

    def decode(self, features: Array, z: Array) -> Array:
        latent = self._encoder.decode(features, z)
        if self._readouts is None:
            return latent
        return sum((part.decode(features, latent) for part in self._readouts), np.zeros(1))

    def lipschitz(self) -> float:
        after = 1 if self._readouts is None else sum(part.lipschitz() for part in self._readouts)
        return self._encoder.lipschitz() * after


def _signals(group: Channels, ranges: float) -> Box:
    low, high = ((limit - group.mean) / group.scale for limit in group.widened(ranges))
    # Zero stands for a missing value, and for the input at a cold start.
    return Box(np.minimum(low, 0), np.maximum(high, 0))


def largest_gain(function: Callable[[Array], Array], rows: Array) -> float:
    """Return the largest norm of a row-wise function's Jacobian, by central differences."""
    steps = _STEP * np.eye(rows.shape[1])
    jacobian = np.stack([function(rows + step) - function(rows - step) for step in steps], axis=2)
    return float(np.linalg.norm(jacobian / (2 * _STEP), 2, axis=(1, 2)).max())


RUNS, LENGTH = 12, 600
MIN_LENGTH, MAX_LENGTH = 10, 3000
# Large filters get shorter runs, so that their record has at most this many values.
MAX_VALUES = 20_000_000
POINTS = 500


class Rollouts:
    """Pieces of `runs` of one length, or random steps if there are none, each from a cold start.

    Attributes:
        signals: Arrays (runs, samples, size): `x_hat`, the whole `state`, the filters' part `z`
            of it, and what the filters read: `features`, `y_prev` and `u`, all standardised.
        source: Words for where the signals came from.
    """

    def __init__(self, filters: Filters, runs: list[Trajectory], rng: np.random.Generator) -> None:
        self.rng, self._z, model = rng, filters.columns, filters.model
        if runs:
            y, u = _pieces(runs, min(MAX_LENGTH, MAX_VALUES // (RUNS * len(self._z))))
            self.source = "on the runs"
        else:
            y, u = _random_steps(model.signals.y, rng), _random_steps(model.signals.u, rng)
            self.source = "on random steps within the training range"
            # No plant would give these signals, so the guard would reject them.
            model = replace(model, guard=None)
        y, u = embed(ARRAYS, y, model.signals.y.periods), embed(ARRAYS, u, model.signals.u.periods)
        self._y, self._u_prev, self._tape = y, delayed(u), _opened(model)
        self._program = Interpreter(self._tape)
        self.length = y.shape[1]
        self.signals = self.play(0, np.zeros((len(y), self._program.state_size)))

    def play(self, start: int, states: Array) -> dict[str, Array]:
        """Run from sample `start` on, beginning with these states."""
        runs, samples = len(states), self.length - start
        y, u_prev = (np.concatenate(table[:, start:]) for table in (self._y, self._u_prev))
        out = self._program.run(y, u_prev, np.arange(runs + 1) * samples, states.copy())
        names = [name for name in self._tape.outputs if name != "next_state"]
        cuts = np.cumsum([self._tape.nodes[self._tape.outputs[name]].width for name in names])
        columns = np.split(out.reshape(runs, samples, -1), cuts[:-1], axis=2)
        signals = dict(zip(names, columns, strict=True))
        return signals | {"z": signals["state"][..., self._z]}

    def points(self, *names: str) -> list[Array]:
        """Return these signals as rows, at samples spread evenly over all runs."""
        tables = [np.concatenate(self.signals[name]) for name in names]
        rows = np.linspace(0, len(tables[0]) - 1, POINTS).astype(int)
        return [table[rows] for table in tables]


def _opened(model: Model) -> Tape:
    """Record a step up to the estimate, so that the state ends with the filters' own."""
    ops = model.recorder()
    front, estimate = model.front_and_estimate(ops)
    sample = front.sample
    tape = ops.finish(
        x_hat=estimate, features=sample.features(ops), y_prev=sample.y - sample.y_change, u=sample.u
    )
    return Tape(tape.nodes, {**tape.outputs, "state": tape.outputs["next_state"]})


def _pieces(runs: list[Trajectory], longest: int) -> tuple[Array, Array]:
    lengths = sorted((len(run) for run in runs), reverse=True)[:RUNS]
    length = min(lengths[(len(lengths) - 1) // 2], longest)
    if length < MIN_LENGTH:
        raise NloxError(f"The runs have only {length} samples. Give at least {MIN_LENGTH} a run.")
    pieces = [run[a : a + length] for run in runs for a in range(0, len(run) - length + 1, length)]
    pieces = pieces[:: -(-len(pieces) // RUNS)]
    return np.array([piece.y for piece in pieces]), np.array([piece.u for piece in pieces])


def _random_steps(group: Channels, rng: np.random.Generator) -> Array:
    values = np.empty((RUNS, LENGTH, len(group.names)))
    for run, column in np.ndindex(RUNS, len(group.names)):
        values[run, :, column] = MixedSteps()(rng, LENGTH, (0.0, 1.0))
    return group.low + (group.high - group.low) * values
