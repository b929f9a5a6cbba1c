"""The segments of each split, and the estimators that are fitted on them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.sample import Part
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.metrics import SETTLED_FROM
from nlox_ctrl.tape.recorder import Recorder, Value
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.records import Record, Split
from nlox_ctrl.training.data.segments import Rows, draw_segments, with_gaps

_LEAST_TRAINING_ROWS = 100_000
_GAPPED_ROWS = 12_000
_LEAST_VALIDATION_ROWS = 5_000
_MOST_VALIDATION_ROWS = 40_000

Term = tuple[Part, Array]


@dataclass(frozen=True, eq=False)
class Fold:
    """`gapped` holds some validation segments with gaps added, scored only in and after the gaps.

    `labels` counts each state's labels in the split, since segments repeat rows.
    """

    training: Rows
    validation: Rows
    gapped: Rows
    labels: Array

    @classmethod
    def of(cls, split: Split, context: Context) -> Fold:
        rng, least = context.rng, context.rows(_LEAST_VALIDATION_ROWS)
        training = training_rows(split.training, context)
        held = Rows(
            draw_segments(split.validation, rng, least, context.rows(_MOST_VALIDATION_ROWS))
        )
        copied = held.within(context.rows(_GAPPED_ROWS / context.plan.folds)).segments
        labels = [np.isfinite(r.x[r.scored]).sum(axis=0) for r in split.training + split.validation]
        gapped = Rows([_in_gaps(with_gaps(s, rng)) for s in copied])
        return cls(training, held, gapped, np.sum(labels, axis=0))


def training_rows(records: Sequence[Record], context: Context) -> Rows:
    return Rows(draw_segments(records, context.rng, context.rows(_LEAST_TRAINING_ROWS)))


def _in_gaps(segment: Record) -> Record:
    recent = np.convolve(np.isnan(segment.y).any(axis=1), np.ones(10))[: len(segment)] > 0
    return replace(segment, scored=segment.scored & recent)


@dataclass(frozen=True, eq=False)
class Candidate:
    """An estimator as a sum of terms: one sum fitted on each fold, and the one to hand over.

    One that is not `eligible` is scored, but gets no share of the result.
    """

    name: str
    by_fold: Sequence[Sequence[Term]]
    final: Sequence[Term]
    eligible: bool = True


def with_terms(model: Model, terms: Sequence[Term]) -> Model:
    parts, mix = tuple(term[0] for term in terms), np.array([term[1] for term in terms])
    return replace(model, parts=parts, mix=mix, gap_mix=None)


def play(
    model: Model, rows: Rows, wanted: Callable[[Model, Recorder], Value], dtype: type = np.float32
) -> Any:
    """Return what is `wanted` of the model at every row.

    The guard is left out of segments where it has no gaps to fill, which halves the work.
    """
    gaps, out = np.array([np.isnan(segment.y).any() for segment in rows.segments]), None
    for chosen, variant in ((gaps, model), (~gaps, replace(model, guard=None))):
        if chosen.any():
            ops, part = model.recorder(), Rows(list(itertools.compress(rows.segments, chosen)))
            played = part.play(ops.finish(wanted=wanted(variant, ops)), dtype)
            if chosen.all():
                return played
            out = np.empty((rows.starts[-1], played.shape[1]), dtype) if out is None else out
            out[np.repeat(chosen, np.diff(rows.starts))] = played
    return out


def errors(model: Model, rows: Rows) -> Array:
    """Return the standardised error of each row and state; NaN where there is no label."""
    estimates = play(model, rows, lambda m, ops: m.front_and_estimate(ops)[1], np.float64)
    return estimates - rows.targets("x", model.x.mean, model.x.scale)


def settled_weights(model: Model, rows: Rows, mid_run: float) -> Array:
    """Return row weights that keep the initial transient from dominating a least-squares fit.

    Segments that start in mid-run get the weight `mid_run`.
    """
    young = np.where(rows.age < SETTLED_FROM + model.lag, 0.01, 1.0) * (rows.age >= model.lag)
    return np.where(rows.from_start, 1.0, mid_run) * young
