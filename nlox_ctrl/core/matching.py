"""Line up the signals of runs and plants with those that an estimator reads and gives."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array, same_dt
from nlox_ctrl.core.circle import Vectors
from nlox_ctrl.core.errors import NloxError, NloxWarning, unknown_name
from nlox_ctrl.core.metrics import Score, score, state_periods, state_ranges
from nlox_ctrl.core.timing import check_even, own_inputs
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.core.units import check_unit


def columns(key: str, wanted: Sequence[str] | None, held: Sequence[str]) -> list[int | None]:
    """Return where each of `wanted` is among `held`: by name, or in order if either is unnamed."""
    if wanted is None:
        return list(range(len(held)))
    numbered = tuple(f"{key}{i + 1}" for i in range(len(held)))
    unnamed = numbered in (tuple(held), tuple(wanted)) and set(held) != set(wanted)
    by_name = [held.index(name) if name in held else None for name in wanted]
    if not unnamed or len(wanted) != len(held):
        return by_name
    if any(found not in (None, place) for place, found in enumerate(by_name)):
        raise NloxError(
            f"{list(wanted)} and {list(held)} could be matched by name or in order, with different "
            f"results. Give nc.Trajectory the estimator's names, as {key}_names."
        )
    return list(range(len(held)))


def readings(who: str, estimator: Any, runs: Sequence[Trajectory]) -> list[tuple[Array, Array]]:
    """Return each run's y and u as `estimator` reads them; refuse other signals or another dt.

    Any intervals and ages that it reads follow the inputs.
    """
    first = runs[0]
    chosen: list[Any] = []
    dt, timing = getattr(estimator, "dt", None), getattr(estimator, "_timing", None)
    uneven = timing is not None and timing.uneven
    if dt and not uneven:
        check_even(who, dt, runs)
    if dt and not uneven and not same_dt(dt, first.dt):
        raise NloxError(
            f"{who} has dt = {dt:g} but the runs have dt = {first.dt:g}. Resample the runs, or "
            "pass the right dt to nc.Trajectory."
        )
    inputs = first.u_names if timing is None else own_inputs(first.u_names)
    for key, held in (("y", first.y_names), ("u", inputs)):
        wanted = getattr(estimator, f"{key}_names", None)
        chosen.append(columns(key, wanted, held))
        if None in chosen[-1]:
            raise NloxError(
                f"{who} reads {key} = {list(wanted or ())} but the runs hold {list(held)}. "
                "Give them the same names."
            )
    check_units(who, estimator, first)
    if timing is not None:
        chosen[1] += range(-len(timing.usual), 0)
    return [(run.y[:, chosen[0]], run.u[:, chosen[1]]) for run in with_timing(estimator, runs)]


def with_timing(estimator: Any, runs: Iterable[Trajectory]) -> list[Trajectory]:
    """Return the runs with any intervals and ages that the estimator reads after their inputs."""
    timing = getattr(estimator, "_timing", None)
    return list(map(timing.inner, runs) if timing else runs)


def check_units(who: str, estimator: Any, run: Trajectory) -> None:
    """Refuse a run that has one of the estimator's signals in another unit."""
    units = getattr(estimator, "units", None) or {}
    for key in "yux":
        wanted, held = getattr(estimator, f"{key}_names", None) or (), getattr(run, f"{key}_names")
        for name, column in zip(wanted, columns(key, wanted, held), strict=True):
            if column is not None:
                found, owner = run.units.get(held[column], ""), who[:1].lower() + who[1:]
                check_unit(name, found, "the data", units.get(name, ""), owner)


def check_labelled(runs: Sequence[Trajectory]) -> None:
    """Refuse runs with no true state to score against."""
    if all(np.isnan(run.x).all() for run in runs):
        raise NloxError("The runs hold no true states to score against. Give them x.")


def places(wanted: Sequence[str], known: Sequence[str], who: str, kind: str) -> Any:
    """Return where each of `wanted` stands in `known`, by name alone."""
    for name in wanted:
        if name not in known:
            raise NloxError(f"{who} {name!r}. {unknown_name(kind, name, known)}")
    return np.array([known.index(name) for name in wanted], dtype=int)


def known_periods(estimators: Iterable[Any], runs: Sequence[Trajectory]) -> Array:
    """Return the period of each state of `runs`: their own, or else one that an estimator knows."""
    periods = state_periods(runs)
    for estimator in estimators:
        if hasattr(estimator, "signals"):
            own = getattr(estimator.signals.x, "periods", ())
        else:
            states = getattr(getattr(estimator, "plant", None), "states", ())
            own = [state.period or 0.0 for state in states]
        if np.any(own):
            for column, place in enumerate(columns("x", runs[0].x_names, estimator.x_names)):
                if place is not None and not periods[column]:
                    periods[column] = own[place]
    return periods


def known_vectors(estimators: Iterable[Any], run: Trajectory, names: Sequence[str]) -> Vectors:
    """Return the unit vectors among the states `names` that the run or an estimator knows of."""
    groups = {*run.directions, *run.rotations}
    for x in (each.signals.x for each in estimators if hasattr(each, "signals")):
        groups |= {tuple(x.names[at] for at in vector) for vector in getattr(x, "vectors", ())}
    return list({tuple(sorted(map(names.index, g))) for g in groups if {*g} <= {*names}})


def scorer(
    who: str, estimator: Any, runs: Sequence[Trajectory], ranges: Array | None = None
) -> Callable[[Any], Score]:
    """Return a function that scores, on `runs`, any estimator with the signals of this one.

    Errors are divided by `ranges`, by default those of the runs' states.
    """
    check_labelled(runs)
    signals = readings(who, estimator, runs)
    where: Any = columns("x", runs[0].x_names, estimator.x_names)
    if None in where:
        raise NloxError(
            f"The runs label {list(runs[0].x_names)} but the plant's states are "
            f"{list(estimator.x_names)}. Give them the same names."
        )
    truths, ranges = [run.x for run in runs], state_ranges(runs) if ranges is None else ranges
    periods = known_periods([estimator], runs)
    vectors = known_vectors([estimator], runs[0], runs[0].x_names)

    def scored(candidate: Any) -> Score:
        # A restart shows in the error, and only the estimator that is chosen matters.
        with warnings.catch_warnings(action="ignore", category=NloxWarning):
            estimates = [candidate.run(y, u)[:, where] for y, u in signals]
        return score(estimates, truths, ranges, periods, vectors)

    return scored


def with_labels(who: str, estimator: Any, runs: Sequence[Trajectory]) -> list[tuple[Array, ...]]:
    """Return each run's `readings` and its labels of the estimator's states; NaN if it has none."""
    held, names = runs[0].x_names, estimator.x_names
    at = [-1 if column is None else column for column in columns("x", names, held)]
    if held and max(at) < 0:
        raise NloxError(
            f"{who} gives {list(names)} but the runs label {list(held)}. Give them the same names."
        )
    labels = (np.c_[run.x, np.full(len(run), np.nan)][:, at] for run in runs)
    return [(*pair, x) for pair, x in zip(readings(who, estimator, runs), labels, strict=True)]
