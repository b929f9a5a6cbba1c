"""Finds an experiment that repeats one long waveform, as tests with a multisine do.

Its periods are copies of each other. They are no new evidence, and one cannot validate another.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.splits import held_out
from nlox_ctrl.training.data.records import Record, Split, divided

_MOST_VALUES, _ALIKE = 400_000, 0.8
# A period of fewer time scales is a cycle of the plant, every part of which must be learned.
_LEAST_SCALES = 100


def period_of(records: Sequence[Record], time_scale: float) -> int:
    """Return the rows after which all measurements and inputs repeat, or 0 if they do not."""
    rows, tables = _MOST_VALUES // (records[0].y.shape[1] + records[0].u.shape[1]), []
    for record in records:
        tables.append(_moves(record.cut(0, rows)))
        if (rows := rows - len(record)) <= 0:
            break
    count = len(moves := np.vstack(tables))
    power = (np.abs(rfft(moves, size := next_fast_len(2 * count), axis=0)) ** 2).sum(axis=1)
    products = irfft(power, size)[: count // 2 + 1] / (count - np.arange(count // 2 + 1))
    alike = products > _ALIKE * products[0]
    rises = np.flatnonzero(alike[1:] & ~alike[:-1]) + 1
    if not len(rises) or rises[0] < _LEAST_SCALES * time_scale:
        return 0
    return int(rises[0] + products[rises[0] :][: rises[0] // 2].argmax())


def split_by_phase(records: list[Record], period: int, parts: int, folds: int) -> list[Split]:
    """Hold out the same part of every period."""
    spectra = []
    for moves in map(_moves, records):
        padded = np.pad(moves, [(0, -len(moves) % period), (0, 0)])
        spectra.append(rfft(padded.reshape(-1, period, moves.shape[1]).sum(axis=0), axis=0))
    shifts = [irfft((spectra[0] * s.conj()).sum(axis=1), period).argmax() for s in spectra]
    phases = [
        (np.arange(len(r)) + shift) % period for r, shift in zip(records, shifts, strict=True)
    ]
    return [
        divided(records, [held[at] for at in phases], [~held[at] for at in phases])
        for [held], _ in held_out([np.ones(period, bool)], parts, folds)
    ]


def _moves(record: Record) -> Array:
    """Return the changes of y and u, standardised, so that neither drift nor amplitude counts."""
    signals = np.hstack([record.y, record.u])
    moves = np.nan_to_num(np.diff(signals, axis=0, prepend=signals[:1]))
    return (moves - moves.mean(axis=0)) / np.maximum(moves.std(axis=0), 1e-300)
