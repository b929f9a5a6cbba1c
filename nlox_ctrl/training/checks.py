"""Refuses runs that no observer can be learned from, saying why."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nlox_ctrl.errors import NloxError
from nlox_ctrl.observer import Observer
from nlox_ctrl.shapes import column_blocks, same_dt
from nlox_ctrl.trajectory import Trajectory

LEAST_SAMPLES = 100
LEAST_LABELS = 10
LEAST_RUN = 5
MAX_SAMPLES = 20_000_000
_LARGEST_VALUE = 1e100


def check_runs(runs: Sequence[Trajectory], tuning: bool) -> None:
    """When `tuning`, a state may go without labels, as long as another has them."""
    samples, longest, first = sum(map(len, runs)), max(map(len, runs)), runs[0]
    if samples < LEAST_SAMPLES or longest < LEAST_RUN:
        raise NloxError(
            f"Too little data: {samples} samples, the longest run {longest}. Training needs at "
            f"least {LEAST_SAMPLES} samples, in runs of {LEAST_RUN} or more, and does well with "
            "thousands. Record more, and check that the arrays are (samples, channels)."
        )
    if samples > MAX_SAMPLES:
        raise NloxError(
            f"{samples:,} samples is past the limit of {MAX_SAMPLES:,}. "
            "Train on a part, or resample to a longer dt."
        )
    if not first.x_names and not first.y_names:
        raise NloxError("These runs hold inputs alone. Add states x, or measurements y, to learn.")
    for group, kind in (("y", "measurement"), ("u", "input"), ("x", "state")):
        counts, huge = np.sum(
            [
                ((~np.isnan(block)).sum(axis=1), (np.abs(block) > _LARGEST_VALUE).any(axis=1))
                for block in column_blocks(getattr(run, group) for run in runs)
            ],
            axis=0,
        )
        if tuning and group == "x":
            counts = np.full_like(counts, counts.max())
        for name, count, too_large in zip(
            getattr(first, f"{group}_names"), counts, huge, strict=True
        ):
            if count < (1 if group == "u" else LEAST_LABELS):
                raise NloxError(
                    f"Too little data: the {kind} {name!r} has {count} values that are not NaN. "
                    f"Give it at least {LEAST_LABELS}, or leave it out."
                )
            if too_large:
                raise NloxError(
                    f"The {kind} {name!r} has values beyond {_LARGEST_VALUE:g}. "
                    "If they mark missing data, replace them with NaN."
                )


def check_start(start: Observer, run: Trajectory) -> None:
    """Refuse to go on from an observer of other signals or another rate."""
    if not isinstance(start, Observer):
        raise NloxError(f"start must be an Observer, from nc.train or nc.load; got {start!r}.")
    if not same_dt(start.dt, run.dt):
        raise NloxError(
            f"The observer to start from has dt = {start.dt:g}, but the runs have {run.dt:g}. "
            "Resample the runs to its sample time."
        )
    if not start.is_latent and not run.x_names:
        raise NloxError("Fine-tuning needs labels of the states. Add x to the runs.")
    for group in ("y_names", "u_names", "x_names")[: 2 if start.is_latent else 3]:
        ours, theirs = getattr(start, group), getattr(run, group)
        unnamed = theirs == tuple(f"{group[0]}{i + 1}" for i in range(len(ours)))
        if ours != theirs and not unnamed:
            raise NloxError(
                f"The observer to start from has {group[0]} = {list(ours)}, but the runs have "
                f"{list(theirs)}. Give the same signals in the same order; a state that was not "
                "recorded can be a column of NaN."
            )
