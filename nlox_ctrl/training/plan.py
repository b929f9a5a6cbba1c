"""Every size and setting of a training, resolved once from the data and the budget."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence, Set
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nlox_ctrl.blocks.sample import MAX_LAG
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, positive, unknown_name, whole
from nlox_ctrl.training.data.records import INDEPENDENT_AFTER, MANY_RUNS, Record, count_labels
from nlox_ctrl.training.data.repeats import period_of

# A signal has forgotten its past after this many of its time scales.
_TO_FORGET = 5
_SAMPLED_RUNS, _SAMPLED_STARTS = 20, 200
_SAMPLED_ROWS = 50_000


@dataclass(frozen=True)
class Profile:
    """What the plan needs to know of the runs. `states` is 0 with no labels.

    Attributes:
        time_scale: How many samples the targets take to change.
        period: The rows after which the experiment repeats itself, or 0.
        special_starts: Whether the runs' first rows are unlike their other rows.
    """

    runs: int
    stretches: float
    special_starts: bool
    rows: int
    labels: int
    time_scale: float
    period: int
    run_length: float
    sensors: int
    inputs: int
    states: int

    @classmethod
    def of(cls, records: Sequence[Record]) -> Profile:
        lengths, first = np.array([len(record) for record in records]), records[0]
        sampled = [(r.x if r.x.shape[1] else r.y)[:_SAMPLED_ROWS] for r in records[:_SAMPLED_RUNS]]
        scales = [_time_scale([run[:, j] for run in sampled]) for j in range(sampled[0].shape[1])]
        return cls(
            runs=len(records),
            stretches=len(records) if len(records) >= MANY_RUNS else _stretches(records),
            special_starts=_special_starts(records),
            rows=int(lengths.sum()),
            labels=count_labels(records),
            time_scale=(time_scale := float(np.median(scales))),
            period=period_of(records, time_scale),
            run_length=float(lengths @ lengths / lengths.sum()),
            sensors=first.y.shape[1],
            inputs=first.u.shape[1],
            states=first.x.shape[1],
        )

    @property
    def label_share(self) -> float:
        return self.labels / self.rows

    @property
    def evidence(self) -> float:
        """About how many independent examples the data holds.

        Rows count by how fast the targets move, however they are cut into runs. A run with its
        own start, parameters and drifts counts as a hundred, and so does such a stretch of one.
        """
        by_rows = (self.period or self.rows) / min(self.time_scale, INDEPENDENT_AFTER)
        return min(max(by_rows, 100 * self.stretches * (not self.period)), 2 * self.labels)


def _stretches(records: Sequence[Record]) -> float:
    """Return how many runs these could be cut into, each so long that it forgets its start.

    The slowest signal decides, so a plant that drifts counts as no more runs than it has.
    """
    tables = [
        np.hstack([r.y[:_SAMPLED_ROWS], r.u[:_SAMPLED_ROWS], r.x[:_SAMPLED_ROWS]]) for r in records
    ]
    slowest = max(_time_scale([table[:, j] for table in tables]) for j in range(tables[0].shape[1]))
    return max(len(records), sum(map(len, records)) / (_TO_FORGET * slowest))


def _special_starts(records: Sequence[Record]) -> bool:
    """Test each signal's first values against its others, by Kolmogorov and Smirnov at 0.1 %."""
    chosen = records[:: math.ceil(len(records) / _SAMPLED_STARTS)]
    step = math.ceil(sum(map(len, chosen)) / _SAMPLED_ROWS)
    first, every = (
        np.vstack([np.hstack([r.y[rows], r.x[rows]]) for r in chosen]).T
        for rows in (slice(1), slice(step // 2, None, step))
    )
    for pair in zip(first, every, strict=True):
        own, others = (np.sort(values[~np.isnan(values)]) for values in pair)
        for side in ("left", "right") if len(own) and len(others) else ():
            shares = (np.searchsorted(v, own, side) / len(v) for v in (own, others))
            if np.abs(next(shares) - next(shares)).max() > 1.95 / math.sqrt(len(own)):
                return True
    return False


def _time_scale(columns: list[Array]) -> float:
    """Return the first lag at which a signal has lost half its correlation."""
    known = [(np.flatnonzero(~np.isnan(column)), column) for column in columns]
    filled = [np.interp(np.arange(len(c)), at, c[at]) for at, c in known if len(at)]
    variance, lag = np.var(np.concatenate(filled)) if filled else 0.0, 1
    while variance > 0 and 2 * lag < max(map(len, filled)):
        if np.mean(np.concatenate([(c[lag:] - c[:-lag]) ** 2 for c in filled])) > variance:
            break
        lag = math.ceil(lag * 1.5)
    return lag


ENGINES = ("compiled", "torch")
# From this much evidence on, a large network does not overfit, and one fold can judge it.
AMPLE = 2000
_RARE_LABELS = 0.2
_ROWS_AN_UPDATE, _GUARD = 512, 32
_TUNING = {"rate": 1e-3, "boost": 0.0, "decay": 0.0, "dead_time": 0}
# A latent model is one network, and each label that is scored starts a prediction.
_LATENT = {"folds": 1, "members": 1, "batch": 32, "window": 32, "stride": 6, "rate": 8e-3}
_LATENT |= {"boost": 0.0, "dead_time": 0, "gaps": 0.0, "transients": 0.0, "segment": 0}


def _setting(least: float, most: float) -> Any:
    """Return a field that is resolved unless it is given. Whole limits make it a whole number."""
    return field(default=None, metadata={"limits": (least, most)})


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Settings for `train(runs, plan=Plan(width=96))`.

    Those that you leave out follow from the data and the budget. `observer.info["plan"]` holds
    all that were used, and `Plan(**observer.info["plan"])` uses them again.

    Attributes:
        stages: Banks of filters in series.
        filters: Filters in each stage.
        pairs: Pairs of those that rotate, which gives complex poles.
        hidden: Tanh units that set a stage's rates and drives.
        depth: Tanh layers in the decoder.
        width: Units in each of those.
        guard: Tanh units in each layer of the guard, which has half as many filters.
        spread: Tanh units that give the width of the bands.
        flash: The most bytes for the whole C export on a Cortex-M4; 0 for no limit. The sizes
            that you leave out shrink to fit.
        memory: The longest time constant that the filters start with, in samples.
        dead_time: The longest dead time to look for, in samples; 0 for none.
        folds: Splits into training and validation rows. A network is tried on each.
        members: Networks whose mean is the result. Each adds to the time of a step.
        refit: Whether the members are trained afresh on all rows, for as long as suited the
            folds. Otherwise they are the networks that were tried, at least one a fold.
        updates: The most updates of one network, however large the budget is.
        batch: Windows in an update; an even number.
        window: Samples in a window. No gradient reaches further back.
        stride: One label in this many is scored, since neighbours say the same.
        rate: The first learning rate. It falls linearly to zero.
        boost: How far steps are lengthened in weak directions; 0 is plain SOAP.
        decay: How hard weights are pulled back towards their start.
        balance: How far errors after a cold start are weighed down by their own size.
        segment: Runs are cut into lengths of this to ten times this; 0 leaves them whole.
        stationary: Whether runs start anywhere, so that each such cut counts as a real start.
        transients: The share of rows that repeat the runs' first rows.
        relabel: Whether first rows that are overfitted get the best estimates so far as labels.
        gaps: The share of segments from which measurements are taken out at random.
        effort: The share of the usual rows that are prepared, and used to calibrate.
        excerpt: Rows of the runs that the observer keeps, for retraining to replay; 0 for none.
        engine: "compiled", or "torch" for PyTorch's autograd on the observer's own equations.

    Examples:
        >>> small = nc.train(runs, plan=nc.Plan(stages=1, width=16))
    """

    stages: int = _setting(1, 8)
    filters: int = _setting(1, 512)
    pairs: int = _setting(0, 256)
    hidden: int = _setting(1, 512)
    depth: int = _setting(1, 8)
    width: int = _setting(1, 1024)
    guard: int = _setting(2, 256)
    spread: int = _setting(1, 256)
    flash: int = _setting(0, 10**9)
    memory: int = _setting(1, 10_000)
    dead_time: int = _setting(0, MAX_LAG)
    folds: int = _setting(1, 10)
    members: int = _setting(1, 16)
    refit: bool = field(default=None)  # type: ignore[assignment]
    updates: int = _setting(1, 10**9)
    batch: int = _setting(2, 256)
    window: int = _setting(8, 2048)
    stride: int = _setting(1, 64)
    rate: float = _setting(1e-7, 1.0)
    boost: float = _setting(0.0, 0.5)
    decay: float = _setting(0.0, 1.0)
    balance: float = _setting(0.0, 1.0)
    segment: int = _setting(0, 100_000)
    stationary: bool = field(default=None)  # type: ignore[assignment]
    transients: float = _setting(0.0, 1.0)
    relabel: bool = field(default=None)  # type: ignore[assignment]
    gaps: float = _setting(0.0, 0.9)
    effort: float = _setting(0.01, 1.0)
    excerpt: int = _setting(0, 50_000)
    engine: str = field(default=None)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        for entry in dataclasses.fields(self):
            name, value = entry.name, getattr(self, entry.name)
            if value is not None and entry.metadata:
                object.__setattr__(self, name, _within(name, value, *entry.metadata["limits"]))
        for name in ("refit", "stationary", "relabel"):
            if not isinstance(getattr(self, name), bool | None):
                raise NloxError(f"{name} must be True or False; got {getattr(self, name)!r}.")
        if self.pairs and self.filters and 2 * self.pairs > self.filters:
            raise NloxError(f"{self.pairs} pairs need filters={2 * self.pairs} or more.")
        if self.engine is not None and self.engine not in ENGINES:
            raise unknown_name("engine", self.engine, ENGINES)
        if self.batch is not None and self.batch % 2:
            raise NloxError(f"batch must be even, since two threads share it; got {self.batch}.")

    def __repr__(self) -> str:
        return f"Plan({', '.join(f'{name}={value!r}' for name, value in given(self).items())})"


def _within(name: str, value: Any, least: Any, most: Any) -> float:
    if isinstance(least, int):
        return whole(name, value, least, most)
    if not least <= positive(name, value, or_zero=True) <= most:
        raise NloxError(f"{name} must be a number from {least:g} to {most:g}; got {value!r}.")
    return float(value)


def given(plan: Plan) -> dict[str, Any]:
    """Return the settings that are set."""
    return {name: value for name, value in vars(plan).items() if value is not None}


def default_steps(profile: Profile) -> int:
    """Return the number of updates when no budget is given. A latent model's are costlier."""
    if not profile.states:
        return int(np.clip(profile.labels / 20, 3200, 4000))
    if profile.evidence >= AMPLE:
        return int(np.clip(profile.labels / 5, 16_000, 40_000))
    return int(np.clip(5 * profile.labels, 8000, 36_000))


def guard_steps(steps: int | None) -> int:
    """Return the guard's updates, which come on top: half of a few, a quarter of many."""
    steps = steps or 1500
    return max(min(1 + steps // 2, 1500), min(steps // 4, 6000))


def updates_a_second(profile: Profile, engine: str) -> float:
    """Return roughly how quick updates are. Their cost grows with the number of signals."""
    return (1500 if engine == "compiled" else 250) / max(1, (profile.sensors + profile.inputs) / 12)


def resolve(
    chosen: Plan, profile: Profile, steps: float, seconds: float | None, tuning: bool
) -> Plan:
    """Fill in what `chosen` leaves open, for about `steps` updates of new or trained weights."""
    settings = given(chosen)
    fill, time_scale, signals = (
        settings.setdefault,
        profile.time_scale,
        profile.sensors + profile.inputs,
    )
    ample, rare = profile.evidence >= AMPLE, profile.label_share < _RARE_LABELS
    if tuning:
        settings.update(_TUNING | settings)
    if not profile.states:
        settings.update(_LATENT | {"decay": 0.01 if ample else 0.1} | settings)
    # The guard's weights, and so the cost of preparing a row, grow as the square of the signals.
    cost = 10_000 + 900 * signals + 4 * signals**2
    effort = fill("effort", float(np.clip(4000 * (seconds or 40) / cost, 0.01, 1)))
    fill("excerpt", int(np.clip(160_000 / (signals + profile.states), 2000, 40_000)))
    fill("dead_time", int(min(200, profile.run_length / 3)) if signals <= 60 else 0)

    # Once each row has been read a few hundred times, more networks help and more updates do not.
    most = fill("updates", max(40_000, 250 * profile.rows // _ROWS_AN_UPDATE))
    folds = fill("folds", 1 if ample else int(np.clip(10 * effort, 2, 4)))
    refit = fill("refit", not ample)
    few = int(np.clip(min(steps / 100, 10 * effort), 1, 4))
    members = fill("members", int(np.clip(steps / most, 1, 4)) if ample else few)
    steps = min(steps / (2 * members + folds if refit else max(members, folds)), most)

    # Runs that start anywhere are cut afresh, if they are long enough for two cuts. Trained
    # weights may know of other starts.
    anywhere = profile.stretches >= MANY_RUNS and not profile.special_starts and not tuning
    can_cut = 0 < 2 * settings.get("segment", _segment(profile)) < profile.run_length
    stationary = fill("stationary", bool(ample and anywhere and can_cut))
    features = min(2 * profile.sensors + profile.inputs + 3, 64 * min(5 * effort, 1))
    for name, value in (_large(profile, steps, stationary) if ample else _small(profile)).items():
        if name in ("filters", "width"):
            value = grown(value, profile.states if name == "width" else features)
        fill(name, value)
    for name, value in (("pairs", 0), ("guard", _GUARD), ("spread", 16), ("flash", 0)):
        fill(name, value)
    fill("memory", int(np.clip(_TO_FORGET * time_scale, 100, 2000 if ample else 300)))
    # The few labels that fall just after a cold start would otherwise be overfitted.
    fill("balance", 1.0 if rare and ample else 0.5)
    fill("transients", 0.1 if profile.runs >= MANY_RUNS and not stationary else 0.0)
    # A refitted network has no held-out rows to tell by, and fresh cuts cannot be overfitted.
    fill("relabel", not (refit or stationary))
    fill("gaps", 0.0 if rare or not profile.sensors or steps < (10_000 if ample else 500) else 0.35)
    return Plan(**settings)


def _large(profile: Profile, steps: float, stationary: bool) -> dict[str, Any]:
    """A larger network pays only when there are updates enough to train it."""
    sizes = (2 if steps < 10_000 else 3, 16, 32, 2, 48) if steps < 400_000 else (3, 32, 48, 3, 64)
    segment = _segment(profile)
    return dict(zip(("stages", "filters", "hidden", "depth", "width"), sizes, strict=True)) | {
        # Rare labels get more rows an update.
        "batch": 2 * int(np.clip(_RARE_LABELS / profile.label_share, 2, 8)),
        "window": 128,
        "stride": max(1, int(4 * profile.label_share + 0.5)),
        "rate": float(np.clip(0.05 / math.sqrt(steps), 1e-4, 1.2e-3)),
        "boost": 0.25,
        "decay": 0.01,
        "segment": segment if stationary or profile.run_length > 10 * segment else 0,
    }


def _segment(profile: Profile) -> int:
    return int(np.clip(4 * profile.time_scale, 200, 2000))


def _small(profile: Profile) -> dict[str, Any]:
    wanted = max(profile.time_scale, 1.5 / profile.label_share)
    window = int(np.clip(2 ** round(math.log2(wanted)), 32, 128))
    return {"stages": 1, "filters": 16, "hidden": 16, "depth": 2, "width": 32} | {
        "batch": 16,
        "window": window,
        "stride": max(1, int(window * profile.label_share / 32)),
        "rate": 4e-3,
        "boost": 0.0,
        "decay": 0.05,
        "segment": int(np.clip(profile.time_scale / 4, 100, 300)),
    }


def small_plan(plan: Plan, states: int) -> Plan:
    """Return the plan with a network that takes about a quarter of the usual one's time."""
    sizes: dict[str, Any] = {"stages": 2, "filters": plan.filters // 2, "hidden": 16}
    sizes = {name: max(min(size, getattr(plan, name)), 1) for name, size in sizes.items()}
    return replace(plan, **sizes, pairs=plan.pairs // 2, width=min(grown(24, states), plan.width))


def with_pairs(plan: Plan, settled: Set[str]) -> Plan:
    """Return the plan with half its filters in pairs, and longer windows for their memory."""
    if not settled & {"batch", "window"}:
        plan = replace(plan, batch=2 * math.ceil(plan.batch / 4), window=2 * plan.window)
    return replace(plan, pairs=plan.filters // 4)


def smaller_plans(plan: Plan, settled: Set[str]) -> list[Plan]:
    """Return the plan and ever smaller ones, which keep the `settled` settings.

    Members go first. The guard and the bands shrink faster than the network, as they matter less.
    """
    changes: list[dict[str, Any]] = [{"members": n} for n in range(plan.members, 0, -1)]
    for share in 0.95 ** np.arange(1, 40) if plan.flash else ():
        sizes = {key: getattr(plan, key) * share for key in ("filters", "hidden", "width")}
        sizes |= {key: getattr(plan, key) * share**2 for key in ("guard", "spread")}
        stages = min(plan.stages, math.ceil(3.2 * share))
        changes.append(
            {k: max(round(v), 2) for k, v in sizes.items()} | {"members": 1, "stages": stages}
        )
    plans = [replace(plan, pairs=0, **{k: c[k] for k in c.keys() - settled}) for c in changes]
    pairs = [plan.pairs if "pairs" in settled else each.filters // 4 for each in plans]
    return [replace(p, pairs=n) for p, n in zip(plans, pairs, strict=True) if 2 * n <= p.filters]


def guard_plan(plan: Plan, sensors: int) -> Plan:
    """Return the plan of the guard's predictor. At its usual size, it grows with the sensors."""
    most, units = 8 * round(8 * plan.effort) * (plan.guard >= _GUARD), plan.guard
    filters, width = grown(units // 2, 3 * sensors, most), grown(units, 2 * sensors, most)
    sizes = Plan(stages=1, filters=filters, pairs=0, hidden=units, depth=2, width=width)
    descent = Plan(batch=8, window=64, stride=2, rate=2e-3, boost=0.15, decay=0.03, balance=0.5)
    return replace(plan, **given(sizes), **given(descent))


def grown(size: int, at_least: float, most: int = 256) -> int:
    """Return `size`, or the next multiple of 8 above `at_least` if that is larger."""
    return max(size, min(8 * math.ceil(at_least / 8), most))
