"""How much each signal helps an observer, and training that drops those which do not."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array, forward_filled
from nlox_ctrl.core.errors import NloxError, NloxWarning
from nlox_ctrl.core.metrics import score
from nlox_ctrl.core.text import aligned, percent, printable
from nlox_ctrl.core.trajectory import Trajectory, as_runs
from nlox_ctrl.observer import Observer, usual_error
from nlox_ctrl.studies.judging.replay import matching_runs, replay

# A signal helps if some state's error grows by this share without it.
HELPFUL = 0.02
# The fewest and the most samples to replay for each signal, and the budget of values for all.
_LEAST_SAMPLES, _MOST_SAMPLES, _MOST_VALUES = 2000, 20_000, 2e7


@dataclass(frozen=True)
class Importance:
    """What `importance` finds. It prints as a table.

    Attributes:
        growth: By signal, the most important first: the share by which the RMS error grows, for
            the state that suffers most.
        by_state: That share for each signal and state; NaN for a state with no labels.
        dead_time: By signal, in the unit of `dt`; 0 where training found none.
    """

    growth: dict[str, float]
    by_state: dict[str, dict[str, float]]
    dead_time: dict[str, float]

    @property
    def unhelpful(self) -> list[str]:
        """The signals without which no error grows by 2 %."""
        return [name for name, share in self.growth.items() if share < HELPFUL]

    def __str__(self) -> str:
        return aligned([list(map(printable, row)) for row in as_rows(self)])


def as_rows(found: Importance) -> list[list[str]]:
    """Return a header, and a row for each signal."""
    rows = [["signal", "more error without it", "most for", "apparent dead time"]]
    for name, share in found.growth.items():
        state = next(state for state, own in found.by_state[name].items() if own == share)
        helps = [percent(share), state] if share >= HELPFUL else ["none", "–"]
        rows.append([name, *helps, f"{found.dead_time[name]:g}" if found.dead_time[name] else "–"])
    return rows


def importance(observer: Observer, runs: Trajectory | Iterable[Trajectory]) -> Importance:
    """Hold each measurement and input at its mean in turn, and see how the error grows.

    This tells what the observer relies on. Another signal may still be able to take its place in a
    new training. Of a combined estimator, the learned part is measured.

    Args:
        observer: From `train` or `load`.
        runs: Runs with labels. If they are long, evenly spread stretches of them are used.

    Examples:
        >>> print(nc.importance(observer, runs))
    """
    if not isinstance(observer, Observer) or observer.is_latent:
        raise NloxError(
            f"importance needs an observer that was trained on states; got {observer!r}."
        )
    found = measure_importance(observer, matching_runs(observer, runs))
    if found is None:
        raise NloxError(f"The runs hold no labels of {list(observer.x_names)}. Give them x.")
    return found


def measure_importance(observer: Observer, runs: Sequence[Trajectory]) -> Importance | None:
    """Return None if there are no labels."""
    # The guard would reject a held sensor, and put its own prediction in its place.
    model = replace(observer.model, guard=None, monitor=None, bands=None)
    bare, names = Observer(model, observer.dt, {}), observer.y_names + observer.signals.u.names
    samples = np.clip(_MOST_VALUES / len(names) ** 2, _LEAST_SAMPLES, _MOST_SAMPLES)
    replays = replay(bare, runs, int(samples))
    if all(np.isnan(played.x).all() for played in replays):
        return None
    y, u, _ = observer.signals
    means = np.r_[y.mean, u.mean]
    filled = [forward_filled(np.hstack([played.y, played.u])) for played in replays]

    def squared_error(held: Sequence[bool]) -> Array:
        tables = (np.hsplit(np.where(held, means, table), [len(y.names)]) for table in filled)
        estimates, labels = [bare.run(*table) for table in tables], [p.x for p in replays]
        found = score(
            estimates, labels, observer.signals.x.span, replays[0].periods, replays[0].vectors
        )
        return np.where(np.isnan(found.rmse_settled), found.rmse, found.rmse_settled) ** 2

    whole = squared_error([False] * len(names))
    # On its training runs an observer's error is too small, so any growth would look too large.
    usual = np.fmax(whole, usual_error(observer) ** 2) + 1e-300
    by_state = {}
    # A measurement and an input may share a name.
    for name in dict.fromkeys(observer.y_names + observer.u_names):
        added = squared_error([other == name for other in names]) - whole
        shares = np.sqrt(np.maximum(1 + added / usual, 0)) - 1
        by_state[name] = dict(zip(observer.x_names, shares.tolist(), strict=True))
    growth = {name: float(np.nanmax(list(own.values()))) for name, own in by_state.items()}
    ranked = sorted(growth, key=growth.__getitem__, reverse=True)
    lags = _dead_times(observer)
    return Importance(
        {name: growth[name] for name in ranked},
        {name: by_state[name] for name in ranked},
        {name: lags.get(name, 0) * observer.dt for name in ranked},
    )


def _dead_times(observer: Observer) -> dict[str, int]:
    """Return each signal's most useful delay, in samples."""
    owners: list[str] = []
    for group in observer.signals[:2]:
        owners += [*group.names, *(n for n, p in zip(group.names, group.periods, strict=True) if p)]
    return {owners[delay.signal]: delay.lag for delay in reversed(observer.model.delays)}


# Signals below each growth are dropped in turn. Overfitting inflates it, so the first is high.
_LIMITS = (0.15, HELPFUL)
# Two trainings differ by about this factor through chance.
_NO_WORSE = 1.05


def prune(runs: Trajectory | Iterable[Trajectory], **settings: Any) -> Observer:
    """Train, then train again without the signals that do not help, up to twice.

    The smaller observer is returned only if no state's held-out error grows by more than 5 %.
    `info["dropped"]` names the dropped signals: give it `run.without(info["dropped"])`.

    Args:
        runs: Runs with labels.
        **settings: Those of `train`. `steps` or `seconds` applies to each training.

    Examples:
        >>> print(nc.prune(runs, structure="linear").info["dropped"])
    """
    runs = as_runs(runs)
    if not runs[0].x_names or any(settings.get(key) for key in ("start", "plant", "checkpoint")):
        raise NloxError(
            "Dropping signals trains afresh on labelled logs. Give states, and leave out start, "
            "plant and checkpoint."
        )
    if settings.get("penalty"):
        raise NloxError("A penalty reads signals by their place, so none can be dropped with one.")
    # Only the warnings of the observer that is kept matter, and they are in its `info`.
    with warnings.catch_warnings(action="ignore", category=NloxWarning):
        observer = _smallest(runs, settings)
    for sentence in observer.info["warnings"]:
        warnings.warn(sentence, NloxWarning, stacklevel=2)
    return observer


def _smallest(runs: list[Trajectory], settings: dict[str, Any]) -> Observer:
    from nlox_ctrl.training.train import train

    held = settings.get("validation")
    settings["validation"] = held = None if held is None else as_runs(held, "validation")
    whole = train(runs, **settings)
    whole.info["dropped"] = []
    _, *others = importance(whole, held or runs).growth.items()
    tries = (tuple(name for name, share in others if share < limit) for limit in _LIMITS)
    for names in filter(None, dict.fromkeys(tries)):
        if whole.info["interrupted"]:
            break
        fewer = [run.without(names) for run in runs]
        changes: dict[str, Any] = {
            "validation": held and [run.without(names) for run in held],
            "periods": _known(settings.get("periods") or {}, fewer[0]),
        }
        smaller = train(fewer, **(settings | changes))
        if smaller.info["interrupted"]:
            break
        before, after = usual_error(whole), usual_error(smaller)
        if not (after > _NO_WORSE * before).any() and not np.isnan(after).all():
            smaller.info["dropped"] = list(names)
            return smaller
    return whole


def _known(periods: Mapping[str, float], run: Trajectory) -> dict[str, float]:
    return {n: v for n, v in periods.items() if n in run.y_names + run.u_names + run.x_names}
