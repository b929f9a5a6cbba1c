"""The user's logs in the plant's terms, and the part of them that is held out."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.core.matching import columns, readings
from nlox_ctrl.core.splits import before_last_block, held_out, whole_runs_serve
from nlox_ctrl.core.text import listing
from nlox_ctrl.core.trajectory import Trajectory, with_values
from nlox_ctrl.plants.delays import Delays
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.simulation import run_of

_PARTS, _MOST_HELD_RUNS = 4, 200
# A filter that holds more delayed values than this is too slow to run over the logs.
_MOST_DELAYED = 50


def in_terms_of(plant: Plant, runs: list[Trajectory]) -> tuple[list[Trajectory], list[str]]:
    """Return the runs with the plant's signals and all its states, and what was left out."""
    first, who = runs[0], f"The plant {plant.name!r}"
    places: Any = columns("x", first.x_names, plant.x_names)
    for name, place in zip(first.x_names, places, strict=True):
        if place is None:
            raise NloxError(
                f"The logs label {name!r}, which is no state of the plant. "
                f"{unknown_name('state', name, plant.x_names)}"
            )
    logs = []
    for run, (y, u) in zip(runs, readings(who, plant, runs), strict=True):
        x = np.full((len(run), len(plant.states)), np.nan)
        x[:, places] = run.x
        logs.append(run_of(plant, y, u, x))
    unread = [
        name
        for key in "yu"
        for place, name in enumerate(getattr(first, f"{key}_names"))
        if place not in columns(key, getattr(plant, f"{key}_names"), getattr(first, f"{key}_names"))
    ]
    note = f"{who} has no signal {listing(unread)}, so the estimator does not read that."
    return logs, [note] if unread else []


def label_counts(runs: Sequence[Trajectory]) -> Array:
    """Return how many labels each state has."""
    return np.sum([(~np.isnan(run.x)).sum(axis=0) for run in runs], axis=0)


def without_long_delays(plant: Plant, logs: list[Trajectory]) -> tuple[Plant, list[Trajectory]]:
    """Return a plant and logs for a quick filter: long dead times are moved into the logs."""
    delays = Delays.of(plant)
    if delays.size - delays.states <= _MOST_DELAYED:
        return plant, logs
    prompt = copy.copy(plant)
    prompt.inputs = tuple(replace(entry, delay=0.0) for entry in plant.inputs)
    prompt.outputs = tuple(replace(entry, delay=0.0) for entry in plant.outputs)
    shifted = []
    for run in logs:
        rows, u, y = np.arange(len(run)), run.u.copy(), run.y.copy()
        for column, lag in zip(u.T, delays.inputs, strict=True):
            column[:] = column[np.maximum(rows - lag.whole, 0)]
        for column, lag in zip(y.T, delays.outputs, strict=True):
            column[:] = np.append(column, np.nan)[np.minimum(rows + lag.whole, len(run))]
        shifted.append(with_values(run, u=u, y=y))
    return prompt, shifted


def divided(logs: list[Trajectory]) -> tuple[list[Trajectory], list[Trajectory]]:
    """Return the logs to learn from, and those to judge on: whole runs, or else each one's end."""
    rows = [np.full(len(run), not np.isnan(run.x).all()) for run in logs]
    rows = rows if any(mask[0] for mask in rows) else [~mask for mask in rows]
    parts = max(_PARTS, len(logs) // _MOST_HELD_RUNS)
    if whole_runs_serve(rows):
        held = [mask[0] for mask in held_out(rows, parts)[0].held]
        share = sum(mask.sum() for mask in compress(rows, held)) / sum(mask.sum() for mask in rows)
        # Gaps cut a log into uneven runs, and those that are held out may be scraps.
        if share * parts > 0.5:
            return list(compress(logs, np.logical_not(held))), list(compress(logs, held))
    cuts = [(run, before_last_block(len(run))) for run in logs]
    return [run[:cut] for run, cut in cuts], [run[cut:] for run, cut in cuts if cut < len(run)]
