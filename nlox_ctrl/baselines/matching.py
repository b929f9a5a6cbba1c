"""Line up the signals of labelled runs with those that an estimator reads and gives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from nlox_ctrl.errors import NloxError
from nlox_ctrl.shapes import Array, same_dt
from nlox_ctrl.trajectory import Trajectory


def columns(key: str, wanted: Sequence[str] | None, held: Sequence[str]) -> list[int | None]:
    """Return where each of `wanted` is among `held`: by name, or in order where either has none."""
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
    """Return each run's y and u as `estimator` reads them; refuse other signals or another dt."""
    first = runs[0]
    chosen: list[Any] = []
    dt = getattr(estimator, "dt", None)
    if dt and not same_dt(dt, first.dt):
        raise NloxError(
            f"{who} has dt = {dt:g} but the runs have dt = {first.dt:g}. Resample the runs, or "
            "pass the right dt to nc.Trajectory."
        )
    for key, held in (("y", first.y_names), ("u", first.u_names)):
        wanted = getattr(estimator, f"{key}_names", None)
        chosen.append(columns(key, wanted, held))
        if None in chosen[-1]:
            raise NloxError(
                f"{who} reads {key} = {list(wanted or ())} but the runs hold {list(held)}. "
                "Give them the same names."
            )
    return [(run.y[:, chosen[0]], run.u[:, chosen[1]]) for run in runs]


def labelled_states(runs: Sequence[Trajectory]) -> None:
    """Refuse runs with no true state to score against."""
    if all(np.isnan(run.x).all() for run in runs):
        raise NloxError("The runs hold no true states to score against. Give them x.")
