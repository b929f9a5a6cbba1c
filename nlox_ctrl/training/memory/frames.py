"""Fits rotating filters to labels that are a direction or a rotation.

1. A direction x that turns by w moves by w × x. Regression on that gives w from the signals.
2. With w known, regression through the turning filters gives their drive.
3. Nonlinear least squares refines both, and the filters' rates and weights.

A rotation matrix holds three such directions. Two mixtures of them are followed, such as gravity
and the magnetic field. The more accurate one comes first.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import least_squares

from nlox_ctrl.blocks.bounds import ARRAYS
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.network import RATE_FLOOR, Dense
from nlox_ctrl.blocks.rotating import STAGES, Frame, Tracker
from nlox_ctrl.blocks.sphere import normalised
from nlox_ctrl.core.arrays import Array, Integers, Mask
from nlox_ctrl.core.timing import INTERVAL
from nlox_ctrl.tape.recorder import Recorder, Value
from nlox_ctrl.training.candidates import play
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.segments import Rows
from nlox_ctrl.training.engines.compiled.tracking import track
from nlox_ctrl.training.memory.search import LABELS_A_FILTER, solve, with_bias

_ROWS, _MOST_LABELS, _MOST_VALUES, _EVALUATIONS = 300_000, 10_000, 500_000, 10
# A signal that explains less than this share of a regression's targets is left out of it.
_LEAST_SHARE = 0.001
# First guesses: the filters' rates, the turn at rest as a share of its RMS, and the bias's rate.
_RATES, _REST, _BIAS_RATE = (0.1, 0.01, 0.001), 0.02, 0.002


def fit_frame(model: Model, at: list[int], rows: Rows, context: Context) -> Frame | None:
    """Return filters for the inner states `at`, or None if no signal tells how those turn."""

    def wanted(model: Model, ops: Recorder) -> Value:
        sample = model.front(ops).sample
        return ops.concat([sample.y, sample.u, sample.y_change])

    rows = rows.within(context.rows(_ROWS))
    signals = with_bias(play(replace(model, latent=None), rows, wanted))
    labels: Array = rows.targets("x", np.zeros(1), np.ones(1))[:, at].astype(np.float64)
    labels = labels.reshape(len(signals), -1, 3)
    labelled, first = np.isfinite(labels.sum(axis=(1, 2))), rows.age == 0
    # The signal of each column. A reading and its change are kept or left out together.
    count = len(model.y.names + model.u.names)
    owners = np.r_[-1, :count, : len(model.y.names)]
    most = min(_MOST_LABELS, _MOST_VALUES // (3 * len(owners)))
    pairs = _spread(labelled & np.roll(labelled, 1) & ~first, most)
    if len(pairs) < LABELS_A_FILTER * len(owners):
        return None
    relative_dt = np.eye(len(owners), 1)
    if uneven := INTERVAL in model.u.names:
        column = model.u.names.index(INTERVAL)
        relative_dt[1 + len(model.y.names) + column] = model.u.scale[column] / model.u.mean[column]
    relative_dts = np.maximum(signals @ relative_dt, RATE_FLOOR)
    # The rows of a matrix turn with the body, or else its columns do.
    readings = [labels, labels.transpose(0, 2, 1)] if len(at) == 9 else [labels]
    turns = [
        (*_turn(vectors, signals * relative_dts, pairs, owners), vectors) for vectors in readings
    ]
    turn, _, vectors = min(turns, key=lambda found: found[1])
    if not turn[1:].any():
        return None
    scored = _spread(labelled, most)
    fit = _Fit(signals, relative_dts[:, 0].copy(), first, scored, vectors[scored])
    rest = _REST * float(np.linalg.norm(signals[pairs] @ turn) / np.sqrt(len(pairs)))
    guess = Tracker(
        _layer(turn), _layer(0 * turn), np.ones(STAGES), np.eye(STAGES)[1], rest, _BIAS_RATE
    )
    driving = owners[: 1 + count]
    _, start, mixture = fit.started(guess, driving)
    fits = [fit.refined(start, mixture)]
    if len(at) == 9:
        # The second is normal to the first, or else has signals of its own.
        normal = replace(fit, vectors=null_space(mixture[None]).T @ fit.vectors)
        unused = np.setdiff1d(driving, np.flatnonzero(start.drive.weight.any(axis=1)))
        options = [(*normal.started(guess, driving), normal), (*fit.started(guess, unused), fit)]
        _, start, mixture, chosen = min(options, key=lambda option: option[0])
        fits.append(chosen.refined(start, mixture))
    trackers = tuple(tracker for tracker, _ in sorted(fits, key=lambda found: found[1]))
    return Frame(trackers, _layer(relative_dt) if uneven else None)


def _layer(matrix: Array) -> Dense:
    return Dense(matrix[1:], matrix[0])


def _spread(rows: Mask, most: int) -> Integers:
    return np.flatnonzero(rows)[:: 1 + rows.sum() // most]


def _turn(vectors: Array, signals: Array, pairs: Integers, owners: Integers) -> tuple[Array, float]:
    """Return the weights that give the turn from the signals, and the share that they miss."""
    now, before = vectors[pairs], vectors[pairs - 1]
    by_axis = np.stack([np.cross(axis, (now + before) / 2) for axis in np.eye(3)], axis=-1)
    design = by_axis[..., None, :] * signals[pairs, None, None, :, None]
    return _pruned(design.reshape(now.size, -1), (now - before).ravel(), owners)


def _pruned(design: Array, targets: Array, owners: Integers) -> tuple[Array, float]:
    """Return least squares as [column][axis] by backward elimination, and the share it misses."""
    gram, moments, total = design.T @ design, design.T @ targets, targets @ targets + 1e-300
    gram += 1e-9 * np.diag(gram.diagonal() + gram.diagonal().mean())
    owners, kept = np.repeat(owners, 3), np.arange(len(gram))
    while True:
        weights = (inverse := np.linalg.inv(gram[np.ix_(kept, kept)])) @ moments[kept]
        groups = (owners[kept] == owner for owner in np.unique(owners[kept])[1:])
        losses = [
            (weights[g] @ np.linalg.solve(inverse[np.ix_(g, g)], weights[g]), g) for g in groups
        ]
        loss, weakest = min(losses, key=lambda found: found[0], default=(np.inf, kept))
        if loss > _LEAST_SHARE * total:
            whole = np.zeros(len(gram))
            whole[kept] = weights
            return whole.reshape(-1, 3), float(1 - weights @ moments[kept] / total)
        kept = kept[~weakest]


@dataclass(frozen=True, eq=False)
class _Fit:
    """The signals at every row, and the `vectors` [row][vector][axis] at the `scored` ones.

    A tracker follows a mixture of the vectors.
    """

    signals: Array
    relative_dts: Array
    first: Mask
    scored: Integers
    vectors: Array

    def started(self, guess: Tracker, owners: Integers) -> tuple[float, Tracker, Array]:
        """Return the least error of a regression on these signals, its tracker and its mixture."""
        targets = self.vectors.transpose(0, 2, 1).reshape(3 * len(self.scored), -1)
        units = np.eye(3 * self.signals.shape[1]).reshape(-1, 3, self.signals.shape[1], 3)
        drives, found = np.concatenate(units[owners + 1]), []
        for tracker in (replace(guess, rates=np.full(STAGES, rate)) for rate in _RATES):
            design = np.transpose(
                [self._played(replace(tracker, drive=_layer(d))).ravel() for d in drives]
            )
            residuals = design @ solve(design, targets) - targets
            errors, axes = np.linalg.eigh(residuals.T @ residuals)
            found.append((errors[0], tracker, design, axes[:, 0]))
        error, tracker, design, mixture = min(found, key=lambda entry: entry[0])
        drive = np.zeros(drives.shape[1:])
        drive[owners + 1] = _pruned(design, targets @ mixture, owners)[0]
        return error, replace(tracker, drive=_layer(drive)), mixture

    def refined(self, start: Tracker, mixture: Array) -> tuple[Tracker, float]:
        """Return the best tracker nearby, and its median error.

        The turn's offset stays: fitted to the bias of these runs, it would mislead on others.
        """
        turns, drives = (np.abs(d.weight).sum(axis=1) > 0 for d in (start.turn, start.drive))
        layers = start.turn.weight[turns], start.drive.weight[drives], start.drive.bias
        logs = np.log([*start.rates, start.bias_rate, start.rest])
        parts = *layers, start.weights, logs, mixture
        units = [np.abs(layers[k]).max(initial=1e-9) for k in (0, 1, 1)] + [1.0] * 3

        def moved(moves: Array) -> tuple[Tracker, Array]:
            pieces = np.split(moves, np.cumsum([part.size for part in parts])[:-1])
            turn, drive = np.zeros((2, len(turns), 3))
            turn[turns], drive[drives], offset, weights, logs, mixture = (
                part + unit * piece.reshape(part.shape)
                for part, unit, piece in zip(parts, units, pieces, strict=True)
            )
            *rates, bias_rate = np.exp(logs[:-1]).clip(RATE_FLOOR, 1).tolist()
            settings = np.array(rates), weights, float(np.exp(logs[-1])), bias_rate
            tracker = Tracker(Dense(turn, start.turn.bias), Dense(drive, offset), *settings)
            return tracker, mixture / np.linalg.norm(mixture)

        def errors(moves: Array) -> Array:
            tracker, mixture = moved(moves)
            return (normalised(ARRAYS, self._played(tracker)) - mixture @ self.vectors).ravel()

        zeros = np.zeros(sum(part.size for part in parts))
        usual = float(np.median(np.abs(errors(zeros)))) + 1e-9
        # The loss is robust, since errors just after a cold start are large whatever the weights
        # are. A small ridge term fixes the otherwise free scale of the drive and the weights.
        found = least_squares(
            lambda moves: np.r_[errors(moves), usual * moves],
            zeros,
            loss="soft_l1",
            f_scale=2 * usual,
            x_scale="jac",
            max_nfev=_EVALUATIONS,
        )
        return moved(found.x)[0], float(np.median(np.abs(errors(found.x))))

    def _played(self, tracker: Tracker) -> Array:
        layers = np.hstack([np.vstack([d.bias, d.weight]) for d in (tracker.turn, tracker.drive)])
        settings = tracker.rates, tracker.weights, tracker.rest, tracker.bias_rate
        return track(self.signals, layers, self.first, self.scored, *settings, self.relative_dts)
