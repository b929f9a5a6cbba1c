"""Refuses runs and settings that no observer can be learned from, saying why."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nlox_ctrl.blocks.calibration import checked_rate
from nlox_ctrl.blocks.lab_feedback import checked_delay
from nlox_ctrl.core.arrays import Array, column_blocks, delayed, same_dt
from nlox_ctrl.core.errors import NloxError, positive, unknown_name, whole
from nlox_ctrl.core.matching import check_units
from nlox_ctrl.core.timing import own_inputs
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.observer import Observer
from nlox_ctrl.paper.training import PaperDesign
from nlox_ctrl.training.data.declared import Declared
from nlox_ctrl.training.engines.architecture import SIZES, Architecture
from nlox_ctrl.training.job import Request
from nlox_ctrl.training.plan import Plan, given

STRUCTURES = ("default", "linear", "paper")
LEAST_SAMPLES = 100
LEAST_LABELS = 10
LEAST_RUN = 5
MAX_SAMPLES = 20_000_000
_LARGEST_VALUE = 1e100


def check_request(runs: Sequence[Trajectory], request: Request) -> None:
    """Refuse runs and settings that do not go together."""
    first, start = runs[0], request.start
    _check_structure(first, request)
    if start is not None:
        check_start(start, first)
    check_runs(runs, tuning=start is not None and not start.is_latent)
    check_weights(request.weights, first.x_names, Declared({}, {}))
    whole("seed", request.seed, 0)
    if request.seconds is not None:
        positive("seconds", request.seconds)
    if request.steps is not None:
        whole("steps", request.steps)
    checked_rate(request.false_alarms)
    if request.lab_delay is not None:
        checked_delay(request.lab_delay, len(first.x_names))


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


def check_start(start: Observer, run: Trajectory, purpose: str = "Fine-tuning") -> None:
    """Refuse to go on from an observer of other signals or another rate."""
    if not isinstance(start, Observer):
        raise NloxError(f"start must be an Observer, from nc.train or nc.load; got {start!r}.")
    if hasattr(start, "filter"):
        raise NloxError(
            "The estimator to start from also runs a filter, which would be lost. Pass plant= "
            "again, or start=estimator.observer for its learned part alone."
        )
    if not same_dt(start.dt, run.dt):
        raise NloxError(
            f"The observer to start from has dt = {start.dt:g}, but the runs have {run.dt:g}. "
            "Resample the runs to its sample time."
        )
    if not start.is_latent and not run.x_names:
        raise NloxError(f"{purpose} needs labels of the states. Add x to the runs.")
    for group in ("y_names", "u_names", "x_names")[: 2 if start.is_latent else 3]:
        ours, theirs = getattr(start, group), own_inputs(getattr(run, group))
        unnamed = theirs == tuple(f"{group[0]}{i + 1}" for i in range(len(ours)))
        if ours != theirs and not unnamed:
            raise NloxError(
                f"The observer to start from has {group[0]} = {list(ours)}, but the runs have "
                f"{list(theirs)}. Give the same signals in the same order; a state that was not "
                "recorded can be a column of NaN."
            )
    check_units("The observer to start from", start, run)


def _check_structure(run: Trajectory, request: Request) -> None:
    structure, design = request.structure, request.design
    if structure not in STRUCTURES:
        raise unknown_name("structure", structure, STRUCTURES)
    if not isinstance(design, PaperDesign | None):
        raise NloxError(f"design must be an nc.PaperDesign(...); got {design!r}.")
    if structure != "paper" and (design is not None or request.checkpoint is not None):
        raise NloxError(
            "design and checkpoint belong to structure='paper'. For the default structure, Ctrl-C "
            "keeps the best weights, and start= goes on from a saved observer."
        )
    if structure != "default" and (request.start is not None or not run.x_names):
        raise NloxError(
            f"structure={structure!r} trains afresh on labelled states. "
            "Use the default structure to fine-tune, or to learn with no states."
        )


def check_plan(request: Request, run: Trajectory, validated: bool) -> Plan:
    """Return the user's plan, with what the other arguments settle."""
    plan, penalty, structure = request.plan, request.penalty, request.structure
    start = None if request.start is None else request.start.model
    if not isinstance(plan, Plan | None):
        raise NloxError(f"plan must be an nc.Plan(...); got {plan!r}.")
    if penalty is not None and not callable(penalty):
        raise NloxError(f"penalty must be a function of (x_hat, y, u); got {penalty!r}.")
    if penalty is not None and (structure == "linear" or not run.x_names):
        raise NloxError(
            "A penalty needs a network that estimates labelled states. "
            "Give the runs states x, and use the default or the paper's structure."
        )
    plan = plan or Plan()
    settled: dict[str, tuple[Any, str]] = {}
    if request.device != "cpu" or penalty is not None:
        settled["engine"] = "torch", "a penalty or a device needs"
    if validated:
        settled["folds"] = 1, "validation runs make"
    networks = [] if start is None else start.networks
    if start is not None and start.latent is not None and not run.x_names:
        networks = [start.latent.encoder]
    for name in SIZES if networks else ():
        settled[name] = (
            getattr(Architecture.of(networks[0]), name),
            "the observer to start from has",
        )
    for name, (value, cause) in settled.items():
        if getattr(plan, name) not in (None, value):
            raise NloxError(
                f"The plan has {name}={getattr(plan, name)!r}, but {cause} {name}={value!r}. "
                "Leave it out of the plan."
            )
    if (
        structure == "paper"
        and set(given(plan)) & set(SIZES)
        and len(given(plan)) < len(vars(plan))
    ):
        raise NloxError("The paper's structure takes its sizes from design=nc.PaperDesign(...).")
    values: dict[str, Any] = {"engine": plan.engine or "compiled"}
    # An observer that was made to fit a size of flash goes on fitting it.
    if (former := request.start and request.start.info.get("plan")) and former.get("flash"):
        values |= {k: former[k] for k in ("flash", "spread") if getattr(plan, k) is None}
    more = request.draft or request.service_lab_delay is not None
    if values.get("flash", plan.flash) and (more or structure == "paper" or not run.x_names):
        raise NloxError(
            "A limit on flash is for an observer that is learned from labelled runs alone. It does "
            "not go with plant=, lab_delay= or the paper's structure. Leave one of them out."
        )
    return replace(plan, **(values | {name: value for name, (value, _) in settled.items()}))


def check_weights(weights: Any, names: Sequence[str], declared: Declared) -> Array:
    """Return the weight of each inner state. An angle's cosine and sine both get its own."""
    if not isinstance(weights, Mapping | None):
        raise NloxError(f"weights must be a dict from a state's name to a number; got {weights!r}.")
    values = np.ones(len(names))
    for name, weight in (weights or {}).items():
        if name not in names:
            raise unknown_name("state in weights:", name, names)
        values[names.index(name)] = positive(f"The weight of {name!r}", weight)
    matrices = [values[list(v)].mean() for v in declared.vectors if len(v) == 4 for _ in range(5)]
    return np.r_[values, values[declared.periods_of(names) > 0], matrices]


_CHECKED_ROWS = 400
# The share of a label's variance that a copy, rounded or in another unit, leaves unexplained.
_COPY = 1e-6


def copied_labels(runs: Sequence[Trajectory]) -> list[str]:
    """Warn of each state that is a copy, perhaps rescaled, of a signal that the observer reads.

    There is no warning for a state that is measured on purpose: its sensor has its name and has
    values between the labels, and some other state is not a copy.
    """
    first, read, labels, count = runs[0], [], [], 0
    for run in runs:
        rows = np.flatnonzero(~np.isnan(run.x).all(axis=1))
        rows = rows[:: max(len(rows) // _CHECKED_ROWS, 1)]
        before = np.where((rows > 0)[:, None], delayed(run.u)[rows], np.nan)
        read.append(np.hstack([run.y[rows], before]))
        labels.append(run.x[rows])
        if (count := count + len(rows)) >= _CHECKED_ROWS:
            break
    names, signals, copies = first.y_names + first.u_names, np.concatenate(read), {}
    for state, label in zip(first.x_names, np.concatenate(labels).T, strict=True):
        if (found := _copies(signals, label)).any():
            copies[state] = int(found.argmax())

    def meant(state: str, j: int) -> bool:
        if names[j] != state or len(copies) == len(first.x_names) or j >= len(first.y_names):
            return False
        gaps = np.isnan(first.y[:, j])
        return not gaps.any() or (gaps != np.isnan(first.x[:, first.x_names.index(state)])).any()

    return [
        f"The state {state!r} is a copy of the signal {names[j]!r}, which the observer reads, so "
        "its small error proves nothing. Leave that signal out, unless it is measured in service."
        for state, j in copies.items()
        if not meant(state, j)
    ]


def _copies(signals: Array, label: Array) -> Array:
    """Tell for each column whether the label is an affine function of it."""
    both = ~np.isnan(signals) & ~np.isnan(label)[:, None]
    count = both.sum(axis=0)
    a, b = (np.where(both, values, 0.0) for values in (signals, label[:, None]))
    moving = np.ones(len(count), bool)
    for values in (a, b):
        size = np.abs(values).max(axis=0, initial=1e-300)
        values[:] = (values - values.sum(axis=0) / np.maximum(count, 1)) * both / size
        moving &= np.abs(values).max(axis=0, initial=0) > 1e-12
    aa, bb, ab = ((p * q).sum(axis=0) for p, q in ((a, a), (b, b), (a, b)))
    return moving & (count >= LEAST_LABELS) & (ab**2 > (1 - _COPY) * aa * bb)


def inputs_in_the_row_of_their_effect(runs: Sequence[Trajectory]) -> list[str]:
    """Warn if a measurement moves mostly with an input of its own row, which acts only after it."""
    first, rows = runs[0], 20 * _CHECKED_ROWS
    pieces = [
        np.diff(np.hstack([run.y, run.u])[:rows], axis=0) for run in runs[:10] if len(run) > 2
    ]
    if not pieces:
        return []
    now, before = (
        np.nan_to_num(np.vstack([p[at] for p in pieces])) for at in (slice(1, None), slice(-1))
    )
    sizes, sensors = np.linalg.norm(now, axis=0) + 1e-300, len(first.y_names)
    y, u, u_before = *np.hsplit(now / sizes, [sensors]), (before / sizes)[:, sensors:]
    # Least squares of each measurement's moves on each input's, in its row and in the row before.
    same, later, overlap = y.T @ u, y.T @ u_before, np.minimum((u * u_before).sum(axis=0), 0.99)
    at_once, afterwards = same - overlap * later, later - overlap * same
    share = same**2 * (np.abs(at_once) > 2 * np.abs(afterwards)) * (overlap < 0.99)
    if share.max(initial=0) < 0.5:
        return []
    j, i = np.unravel_index(share.argmax(), share.shape)
    return [
        f"{first.y_names[j]!r} moves with the input {first.u_names[i]!r} of its own row, but an "
        "input is taken to act after its row. Unless a controller sets it from that reading, pass "
        "--same-row, or same_row=True to read_runs, or move the inputs up a row."
    ]
