"""Refuses runs and settings that no observer can be learned from, saying why."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array, column_blocks, same_dt
from nlox_ctrl.core.errors import NloxError, positive, unknown_name
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.core.matching import check_units
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.observer import Observer
from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.network import Network
from nlox_ctrl.training.engines.architecture import SIZES, Architecture
from nlox_ctrl.training.fit.paper import PaperDesign
from nlox_ctrl.training.plan import Plan, given

STRUCTURES = ("default", "linear", "paper")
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
        ours, theirs = getattr(start, group), getattr(run, group)
        unnamed = theirs == tuple(f"{group[0]}{i + 1}" for i in range(len(ours)))
        if ours != theirs and not unnamed:
            raise NloxError(
                f"The observer to start from has {group[0]} = {list(ours)}, but the runs have "
                f"{list(theirs)}. Give the same signals in the same order; a state that was not "
                "recorded can be a column of NaN."
            )
    check_units("The observer to start from", start, run)


def check_structure(
    run: Trajectory,
    structure: str,
    design: PaperDesign | None,
    start: Observer | None,
    checkpoint: PathLike | None,
) -> None:
    if structure not in STRUCTURES:
        raise unknown_name("structure", structure, STRUCTURES)
    if not isinstance(design, PaperDesign | None):
        raise NloxError(f"design must be an nc.PaperDesign(...); got {design!r}.")
    if structure != "paper" and (design is not None or checkpoint is not None):
        raise NloxError(
            "design and checkpoint belong to structure='paper'. For the default structure, Ctrl-C "
            "keeps the best weights, and start= goes on from a saved observer."
        )
    if structure != "default" and (start is not None or not run.x_names):
        raise NloxError(
            f"structure={structure!r} trains afresh on labelled states. "
            "Use the default structure to fine-tune, or to learn with no states."
        )


def check_plan(
    plan: Plan | None,
    run: Trajectory,
    structure: str,
    start: Model | None,
    device: str,
    penalty: Any,
    validated: bool,
) -> Plan:
    """Return the user's plan, with what the other arguments settle."""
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
    if device != "cpu" or penalty is not None:
        settled["engine"] = "torch", "a penalty or a device needs"
    if validated:
        settled["folds"] = 1, "validation runs make"
    networks = [] if start is None else [p for p in start.parts if isinstance(p, Network)]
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
    return replace(plan, **(values | {name: value for name, (value, _) in settled.items()}))


def check_false_alarms(share: Any) -> float:
    if not 1e-6 <= positive("false_alarms", share) <= 0.2:
        raise NloxError(
            f"false_alarms is a share of the samples, from 1e-06 to 0.2; got {share!r}. "
            "For one sample in a hundred, give 0.01."
        )
    return float(share)


def check_weights(weights: Any, names: Sequence[str], periods: Array) -> Array:
    """Return the weight of each inner state. An angle's cosine and sine both get its own."""
    if not isinstance(weights, Mapping | None):
        raise NloxError(f"weights must be a dict from a state's name to a number; got {weights!r}.")
    values = np.ones(len(names))
    for name, weight in (weights or {}).items():
        if name not in names:
            raise unknown_name("state in weights:", name, names)
        values[names.index(name)] = positive(f"The weight of {name!r}", weight)
    return np.concatenate([values, values[periods > 0]])
