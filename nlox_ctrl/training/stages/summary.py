"""What the held-out rows say about a trained observer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import is_dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from nlox_ctrl.blocks.bounds import ARRAYS
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.network import Dense
from nlox_ctrl.blocks.sample import recover
from nlox_ctrl.core.archive import SCHEMA
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.files import json_number
from nlox_ctrl.core.metrics import figures, score
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.core.text import listing
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.core.version import VERSION
from nlox_ctrl.training.candidates import errors as errors_of
from nlox_ctrl.training.checks import LEAST_LABELS
from nlox_ctrl.training.data.records import INDEPENDENT_AFTER, Record, constant
from nlox_ctrl.training.data.segments import Rows
from nlox_ctrl.training.job import Job
from nlox_ctrl.training.plan import given

LEAST_INDEPENDENT_ERRORS = 50
_LONGEST_WARM_UP = 1000
# Shares of the labels' own spread.
_NO_BETTER, _FLAT = 0.92, 0.05


def score_errors(errors: Array, rows: Rows, model: Model) -> dict[str, Any]:
    """Score standardised errors as the user's states, on the segments that are whole runs."""
    x, wrong = model.signals.x, errors * model.x.scale
    if model.angles:
        truth = np.nan_to_num(np.concatenate([segment.x for segment in rows.segments]))
        pair = (recover(ARRAYS, inner, x) for inner in (truth + np.nan_to_num(wrong), truth))
        wrong = np.where(np.isnan(wrong[:, : len(x.names)]), np.nan, x.difference(*pair))
    pieces = zip(np.split(wrong, rows.starts[1:-1]), rows.segments, strict=True)
    kept = [piece for piece, segment in pieces if segment.from_start] or [wrong]
    found = score([np.zeros_like(piece) for piece in kept], kept, x.span)
    summary = figures([found.nrmse, found.nrmse_settled], x.names)
    for at in x.vectors:
        # A chord of the unit sphere spans this angle. A rotation's is twice its quaternion's.
        angle = 2 * (len(at) - 2) * np.arcsin(min(found.usual_rmse[at[0]] / 2, 1))
        name = ", ".join(x.names[j] for j in at)
        summary.setdefault("degrees", {})[name] = json_number(np.degrees(angle))
    return summary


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


def learned_nothing(errors: Array, rows: Rows, model: Model) -> list[str]:
    """Warn of states that are estimated no better than by their mean, given held-out errors."""
    truth = rows.targets("x", model.x.mean, model.x.scale)
    settled = rows.age >= min(model.warmup, np.median(rows.age))
    causes: dict[str, list[str]] = {"fixed": [], "flat": [], "poor": []}
    for j, name in enumerate(model.signals.x.names):
        known = settled & ~np.isnan(errors[:, j])
        label, error = truth[known, j], errors[known, j]
        if constant(model.x)[j]:
            causes["fixed"].append(name)
        elif len(label) >= LEAST_LABELS and error @ error > _NO_BETTER**2 * (label @ label):
            causes["flat" if np.std(label + error) < _FLAT else "poor"].append(name)
    advice = (
        "The labels may be noise or out of step with the signals, or the signals may not reveal "
        "them. Check the columns and their times, or add a sensor."
    )
    sentences = {
        "fixed": "The labels of {} never change, so the estimate is a constant. Check the column.",
        "flat": "Nothing was learned of {}: the estimate is nearly constant. " + advice,
        "poor": "Nothing was learned of {}: on held-out rows the estimate is about as far off as "
        "the mean of the labels, or further. " + advice,
    }
    return [sentences[cause].format(listing(names)) for cause, names in causes.items() if names]


def score_model(job: Job) -> None:
    """Put the errors into `info`, and set the warm-up time by them."""
    model, held, wrong = job.model, job.validation_rows, job.held_out["blend"]
    job.info["validation"] = score_errors(wrong, held, model)
    if "linear" in job.held_out:
        linear = score_errors(job.held_out["linear"], held, model)
        job.info["validation"]["linear_rsse_settled"] = linear["rsse_settled"]
    seen = job.folds[0].training.within(job.context.rows(10_000))
    job.info["training"] = score_errors(errors_of(job.by_fold[0], seen), seen, model)
    job.model = replace(model, warmup=max(warm_up(wrong, held, model.x), model.lag + 1))
    job.warn(learned_nothing(wrong, held, job.model))


def describe(job: Job) -> None:
    """Put into `info` how the observer was trained."""
    request, model, budget = job.request, job.model, job.context.budget
    names, held = model.y.names + model.u.names, [r for s in job.splits for r in s.validation]
    job.warn(band_warnings(held, model.signals.x.names) if model.bands else [])
    job.info |= {
        "version": VERSION,
        "structure": request.structure,
        "seed": int(request.seed),
        "steps": budget.steps_done,
        "seconds": budget.elapsed,
        "interrupted": budget.interrupted,
        "parameters": count_weights(model.parts or model.latent),
        "training_samples": sum(int(record.scored.sum()) for record in job.splits[0].training),
        "validation_samples": sum(int(record.scored.sum()) for record in held),
        "delays": [{"signal": names[d.signal], "samples": d.lag} for d in model.delays],
        "rotating": [SCHEMA.kind_of(each) for each in model.rotating],
        "slow_sensors": _slow_sensors(job.runs),
        "curve": budget.curve,
        "plan": given(job.plan),
        "false_alarms": float(request.false_alarms),
    }


def _slow_sensors(runs: Sequence[Trajectory]) -> list[str]:
    """Return the measurements whose readings are usually more than one sample apart."""
    present = np.concatenate([~np.isnan(run.y) for run in runs])
    following = (present[1:] & present[:-1]).sum(axis=0)
    return list(compress(runs[0].y_names, 2 * following < present.sum(axis=0)))
