"""Fits rotating filters to labels that are a direction or a rotation.

1. A direction x that turns by w moves by w × x. Regression on that gives w from the signals.
2. With w known, regression through the turning filters gives their drive.
3. Nonlinear least squares refines both, and the filters' rates and weights.

A rotation matrix holds three such directions. Of their mixtures, the two that the signals tell best
are followed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.network import RATE_FLOOR, Dense
from nlox_ctrl.blocks.rotating import STAGES, Frame, Tracker
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.tape.recorder import Recorder, Value
from nlox_ctrl.training.candidates import play
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.segments import Rows
from nlox_ctrl.training.engines.compiled.tracking import track
from nlox_ctrl.training.memory.search import LABELS_A_FILTER, solve, with_bias

_ROWS, _MOST_LABELS, _MOST_VALUES, _EVALUATIONS = 300_000, 20_000, 1_000_000, 10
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
    labels = rows.targets("x", np.zeros(1), np.ones(1))[:, at].reshape(len(signals), -1, 3)
    labelled, first = ~np.isnan(labels).any(axis=(1, 2)), rows.age == 0
    # The signal of each column. A reading and its change are kept or left out together.
    count = len(model.y.names + model.u.names)
    owners = np.r_[-1, :count, : len(model.y.names)]
    pairs, scored = (
        _spread(
            np.flatnonzero(mask), min(_MOST_LABELS, _MOST_VALUES // (3 * len(at) * len(owners)))
        )
        for mask in (labelled & np.roll(labelled, 1) & ~first, labelled)
    )
    if len(pairs) < LABELS_A_FILTER * len(owners):
        return None
    # The rows of a matrix turn with the body, or else its columns do.
    readings = [labels, labels.transpose(0, 2, 1)] if len(at) == 9 else [labels]
    turns = [(*_turn(vectors, signals, pairs, owners), vectors) for vectors in readings]
    turn, _, vectors = min(turns, key=lambda found: found[1])
    if not turn[1:].any():
        return None
    rest = _REST * float(np.sqrt(np.mean((signals[pairs] @ turn) ** 2) * 3))
    weights, still = np.eye(STAGES)[1], Dense(0 * turn[1:], 0 * turn[0])
    guesses = [
        Tracker(Dense(turn[1:], turn[0]), still, np.full(STAGES, r), weights, rest, _BIAS_RATE)
        for r in _RATES
    ]
    fit = _Fit(signals, first, _spread(np.flatnonzero(labelled), _MOST_LABELS))
    targets = vectors[scored].transpose(0, 2, 1).reshape(3 * len(scored), -1)
    designs = [_Fit(signals, first, scored).responses(guess, count) for guess in guesses]
    residuals = [design @ solve(design, targets) - targets for design in designs]
    best = int(np.argmin([np.linalg.eigvalsh(r.T @ r)[0] for r in residuals]))
    trackers = []
    for mixture in np.linalg.eigh(residuals[best].T @ residuals[best])[1].T[:2]:
        mixture = mixture * np.sign(mixture[np.abs(mixture).argmax()])
        drive = np.zeros_like(turn)
        drive[: 1 + count] = _pruned(designs[best], targets @ mixture, owners[: 1 + count])[0]
        start = replace(guesses[best], drive=Dense(drive[1:], drive[0]))
        trackers.append(fit.refined(start, mixture @ vectors[fit.scored]))
    return Frame(tuple(trackers))


def _spread(rows: Array, most: int) -> Array:
    return rows[:: 1 + len(rows) // max(most, 1)]


def _turn(vectors: Array, signals: Array, pairs: Array, owners: Array) -> tuple[Array, float]:
    """Return the weights that give the turn from the signals, and the share that they miss."""
    now, before = (vectors[rows].astype(np.float64) for rows in (pairs, pairs - 1))
    by_axis = np.stack([np.cross(axis, (now + before) / 2) for axis in np.eye(3)], axis=-1)
    design = by_axis[..., None, :] * signals[pairs, None, None, :, None]
    return _pruned(design.reshape(now.size, -1), (now - before).ravel(), owners)


def _pruned(design: Array, targets: Array, owners: Array) -> tuple[Array, float]:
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
            return whole.reshape(-1, 3), 1 - weights @ moments[kept] / total
        kept = kept[~weakest]


class _Fit:
    """Plays trackers on the signals, and gives their directions at the `scored` rows."""

    def __init__(self, signals: Array, first: Array, scored: Array) -> None:
        self._signals, self._first, self.scored = signals, first, scored

    def responses(self, tracker: Tracker, count: int) -> Array:
        """Return what each weight of the drive adds, for the bias and the first `count` signals."""
        columns = []
        for unit in np.eye(3 * (1 + count), 3 * self._signals.shape[1]).reshape(
            3 * (1 + count), -1, 3
        ):
            columns.append(self._played(replace(tracker, drive=Dense(unit[1:], unit[0]))).ravel())
        return np.transpose(columns)

    def refined(self, start: Tracker, labels: Array) -> Tracker:
        """The turn's offset stays: fitted to the bias of these runs, it would mislead on others."""
        turns, drives = start.turn.weight.any(axis=1), start.drive.weight.any(axis=1)
        logs = np.log([*start.rates, start.bias_rate, start.rest])
        parts = (
            start.turn.weight[turns],
            start.drive.weight[drives],
            start.drive.bias,
            start.weights,
            logs,
        )
        units = [np.abs(part).max(initial=1e-9) for part in parts[:2]]
        units += [units[1], 1.0, 1.0]

        def tracker(moves: Array) -> Tracker:
            pieces = np.split(moves, np.cumsum([part.size for part in parts])[:-1])
            moved = [
                p + unit * m.reshape(p.shape)
                for p, unit, m in zip(parts, units, pieces, strict=True)
            ]
            turn, drive = np.zeros((2, len(turns), 3))
            turn[turns], drive[drives], offset, weights, logs = moved
            *rates, bias_rate = np.exp(logs[:-1]).clip(RATE_FLOOR, 1).tolist()
            layers = Dense(turn, start.turn.bias), Dense(drive, offset)
            return Tracker(*layers, np.array(rates), weights, float(np.exp(logs[-1])), bias_rate)

        def residuals(moves: Array) -> Array:
            found = self._played(tracker(moves))
            errors = found / (np.linalg.norm(found, axis=1, keepdims=True) + 1e-12) - labels
            # The small pull fixes the lengths of the drive and the weights, which change nothing.
            return np.r_[errors.ravel(), usual * moves]

        zeros, usual = np.zeros(sum(part.size for part in parts)), 1.0
        usual = float(np.median(np.abs(residuals(zeros)))) + 1e-9
        # The errors just after a cold start are large whatever the weights are.
        options = {
            "loss": "soft_l1",
            "f_scale": 2 * usual,
            "x_scale": "jac",
            "max_nfev": _EVALUATIONS,
        }
        return tracker(least_squares(residuals, zeros, **options).x)

    def _played(self, tracker: Tracker) -> Array:
        layers = np.hstack([np.vstack([d.bias, d.weight]) for d in (tracker.turn, tracker.drive)])
        settings = tracker.rates, tracker.weights, tracker.rest, tracker.bias_rate
        return track(self._signals, layers, self._first, self.scored, *settings)
