"""What the held-out rows say about a trained observer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.files import json_number
from nlox_ctrl.core.metrics import Score, score
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.core.text import listing
from nlox_ctrl.observer.angles import recover
from nlox_ctrl.observer.arrays import ARRAYS
from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.network import Dense
from nlox_ctrl.training.data.records import INDEPENDENT_AFTER, Record
from nlox_ctrl.training.data.segments import Rows

LEAST_INDEPENDENT_ERRORS = 50
_LONGEST_WARM_UP = 1000
_ENOUGH_ERRORS, _MOST_CAUTION = 12, 2.0


def score_errors(errors: Array, rows: Rows, model: Model) -> Score:
    """Score standardised errors as the user's states, on the segments that are whole runs."""
    x, wrong = model.signals.x, errors * model.x.scale
    if x.periods.any():
        truth = np.nan_to_num(np.concatenate([segment.x for segment in rows.segments]))
        pair = (recover(ARRAYS, inner, x) for inner in (truth + np.nan_to_num(wrong), truth))
        wrong = np.where(np.isnan(wrong[:, : len(x.names)]), np.nan, x.difference(*pair))
    pieces = zip(np.split(wrong, rows.starts[1:-1]), rows.segments, strict=True)
    kept = [piece for piece, segment in pieces if segment.from_start] or [wrong]
    return score([np.zeros_like(piece) for piece in kept], kept, x.span)


def figures(result: Score, names: Sequence[str]) -> dict[str, Any]:
    settled = np.where(np.isnan(result.nrmse_settled), result.nrmse, result.nrmse_settled)
    return {
        "rsse": json_number(result.rsse),
        "rsse_settled": json_number(result.rsse_settled),
        "nrmse": {name: json_number(value) for name, value in zip(names, settled, strict=True)},
    }


def warm_up(errors: Array, rows: Rows, channels: Channels) -> int:
    """Return the age at which the error first comes near its settled size, or 1 % of the range."""
    squares = (errors * channels.relative_scale) ** 2
    known = ~np.isnan(squares)
    if not known.any():
        return 1
    row, age = np.nonzero(known)[0], rows.age
    settled = squares[known][age[row] >= np.median(age[row])].mean()
    edges = np.unique(np.geomspace(3, _LONGEST_WARM_UP, 25).astype(int))
    for edge in edges:
        nearby = squares[known][(age[row] >= edge) & (age[row] < 1.5 * edge + 2)]
        if len(nearby) >= 10 and nearby.mean() <= max(4 * settled, 0.01**2):
            return int(edge)
    return int(min(_LONGEST_WARM_UP, np.median(age[row]) + 1))


def caution(errors: Array, rows: Rows, refitted: bool) -> Array:
    """Return how much wider each state's band must be, since its held-out errors are so few.

    Errors that keep their sign for long, as in a batch that is off throughout, count as fewer.
    It takes twice as many for a `refitted` observer, since they are those of other networks.
    """
    means, seen = [], set()
    for segment, wrong in zip(rows.segments, np.split(errors, rows.starts[1:-1]), strict=True):
        if segment.from_start and id(segment) not in seen:
            seen.add(id(segment))
            cells = np.arange(0, len(wrong), INDEPENDENT_AFTER)
            sums, counts = (
                np.add.reduceat(a, cells) for a in (np.nan_to_num(wrong), wrong == wrong)
            )
            means.append(sums / np.where(counts, counts, np.nan))
    factors = np.ones(errors.shape[1])
    for j in range(len(factors)):
        series = [m[~np.isnan(m[:, j]), j] for m in means]
        pairs = [(s[1:], s[:-1]) for s in series]
        power = sum(a @ a + b @ b for a, b in pairs) / 2
        tie = np.clip(sum(a @ b for a, b in pairs) / power, 0, 0.98) if power else 0.0
        independent = sum(map(len, series)) * (1 - tie) / (1 + tie)
        factors[j] = np.sqrt(_ENOUGH_ERRORS * (1 + refitted) / max(independent, 1))
    return factors.clip(1, _MOST_CAUTION)


def count_weights(value: Any) -> int:
    """Return the number of trained weights in the layers below `value`."""
    if isinstance(value, Dense):
        return value.weight.size + value.bias.size
    children = vars(value).values() if is_dataclass(value) else value
    return (
        sum(map(count_weights, children)) if isinstance(value, tuple) or is_dataclass(value) else 0
    )


def band_warnings(held_out: Sequence[Record], names: Sequence[str]) -> list[str]:
    """Warn of states with too few independent held-out errors to calibrate a band on."""
    counts = np.zeros(len(names), int)
    for record in held_out:
        known = ~np.isnan(record.x[:, : len(names)]) & record.scored[:, None]
        stretches = np.arange(0, len(record), INDEPENDENT_AFTER)
        counts += np.logical_or.reduceat(known, stretches).sum(axis=0)
    few = [name for name, n in zip(names, counts, strict=True) if n < LEAST_INDEPENDENT_ERRORS]
    if not few:
        return []
    return [
        f"The error bands of {listing(few)} rest on as few as {counts.min()} independent "
        f"held-out errors; about {LEAST_INDEPENDENT_ERRORS} are needed to trust them. "
        "Record longer or more runs."
    ]
