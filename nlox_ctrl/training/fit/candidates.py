"""The segments of each split, and the estimators fitted on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nlox_ctrl.metrics import SETTLED_FROM
from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.sample import Part
from nlox_ctrl.shapes import Array
from nlox_ctrl.training.data.records import Split
from nlox_ctrl.training.data.segments import Rows, draw_segments

_LEAST_TRAINING_ROWS = 100_000
_LEAST_VALIDATION_ROWS = 5_000
_MOST_VALIDATION_ROWS = 40_000

Term = tuple[Part, Array]


@dataclass(frozen=True, eq=False)
class Fold:
    training: Rows
    validation: Rows

    @classmethod
    def of(cls, split: Split, rng: np.random.Generator) -> Fold:
        training = draw_segments(split.training, rng, _LEAST_TRAINING_ROWS)
        held = draw_segments(split.validation, rng, _LEAST_VALIDATION_ROWS, _MOST_VALIDATION_ROWS)
        return cls(Rows(training), Rows(held))


@dataclass(frozen=True, eq=False)
class Candidate:
    """An estimator as a sum of terms: one sum fitted on each fold, and the one to hand over.

    It is `flattered` if its training stopped where a few held-out rows looked best.
    It does not read the `ignored` sensors.
    """

    name: str
    by_fold: Sequence[Sequence[Term]]
    final: Sequence[Term]
    flattered: bool = False
    ignored: Sequence[str] = ()


def with_terms(model: Model, terms: Sequence[Term]) -> Model:
    return replace(model, parts=tuple(t[0] for t in terms), mix=np.array([t[1] for t in terms]))


def guarded_if_needed(model: Model, rows: Rows) -> Model:
    """Leave the guard out where it has no gaps to fill, which halves the work."""
    gaps = any(np.isnan(segment.y).any() for segment in rows.segments)
    return model if gaps else replace(model, guard=None)


def errors(model: Model, rows: Rows) -> Array:
    """Return the standardised error of each row and state; NaN where there is no label."""
    ops = model.recorder()
    estimate = guarded_if_needed(model, rows).front_and_estimate(ops)[1]
    truth = rows.targets("x", model.x.mean, model.x.scale)
    return rows.play(ops.finish(estimate=estimate), np.float64) - truth


def settled_weights(rows: Rows, mid_run: float) -> Array:
    """Weigh rows for a fit that cannot treat cold starts apart, so that they do not sway it.

    Segments that start in mid-run get the weight `mid_run`.
    """
    return np.where(rows.from_start, 1.0, mid_run) * np.where(rows.age < SETTLED_FROM, 0.01, 1.0)
