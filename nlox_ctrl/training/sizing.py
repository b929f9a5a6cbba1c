"""Sizes and settings, chosen from the data and the budget alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nlox_ctrl.shapes import Array
from nlox_ctrl.training.data.ages import BLANKED_GROUP, TRANSIENT_GROUPS
from nlox_ctrl.training.data.records import Record, count_labels
from nlox_ctrl.training.engines.architecture import Architecture
from nlox_ctrl.training.fit.descent import Recipe

TUNING_RATE = 1e-3
GUARD_RECIPE = Recipe(lanes=8, length=64, stride=2, rate=2e-3, boost=0.15, decay=0.03, checks=4)
_RARE_LABELS = 0.2
_SAMPLED_RUNS = 20
_SAMPLED_ROWS = 50_000


@dataclass(frozen=True)
class Profile:
    """What the choices rest on. `pace` is how many samples the targets take to change."""

    plentiful: bool
    label_share: float
    pace: float
    run_length: float
    rows: int

    @classmethod
    def of(cls, records: Sequence[Record], plentiful: bool) -> Profile:
        lengths = np.array([len(record) for record in records])
        sampled = [(r.x if r.x.shape[1] else r.y)[:_SAMPLED_ROWS] for r in records[:_SAMPLED_RUNS]]
        paces = [_pace([run[:, j] for run in sampled]) for j in range(sampled[0].shape[1])]
        run_length = float(lengths @ lengths / lengths.sum())
        share = count_labels(records) / lengths.sum()
        return cls(plentiful, share, float(np.median(paces)), run_length, int(lengths.sum()))

    @property
    def memory(self) -> float:
        """The longest time constant that the filters start with, in samples."""
        return float(np.clip(5 * self.pace, 100, 2000 if self.plentiful else 300))

    @property
    def shortest_segment(self) -> float:
        return float(np.clip(self.pace / 4, 100, 300))


def _pace(columns: list[Array]) -> float:
    """Return the first lag at which a signal has lost half its correlation."""
    known = [(np.flatnonzero(~np.isnan(column)), column) for column in columns]
    filled = [np.interp(np.arange(len(c)), at, c[at]) for at, c in known if len(at)]
    variance, lag = np.var(np.concatenate(filled)) if filled else 0.0, 1
    while variance > 0 and 2 * lag < max(map(len, filled)):
        if np.mean(np.concatenate([(c[lag:] - c[:-lag]) ** 2 for c in filled])) > variance:
            break
        lag = math.ceil(lag * 1.5)
    return lag


def default_steps(labels: int, latent: bool, plentiful: bool) -> int:
    """Return the number of updates when no budget is given. A latent model's are dearer, and
    with little data they are shared by a dozen small networks."""
    if latent:
        return int(np.clip(labels / 20, 3200, 4000))
    if plentiful:
        return int(np.clip(labels / 5, 16_000, 40_000))
    return int(np.clip(5 * labels, 8000, 36_000))


def useful_labels(steps: float) -> float:
    """Return how many labels so many updates can make use of. Preparing more would waste time."""
    return max(40 * steps, 40_000)


def chopped_rows(profile: Profile, signals: int, steps: float) -> float:
    """Return how many rows of segments to cut from little data, within a bound on memory."""
    return max(min(200 * steps, 600_000, 6e6 / signals), 2 * profile.rows)


def blanked_share(profile: Profile, steps: float) -> float:
    """Return the share of segments to train on with gaps, where updates and labels allow it."""
    return 0.35 if steps >= 10_000 and profile.label_share >= _RARE_LABELS else 0.0


def guard_steps(steps: int | None) -> int:
    """Return the guard's updates, which come on top of the observer's: half of a few, a quarter
    of many."""
    steps = steps or 1500
    return max(min(1 + steps // 2, 1500), min(steps // 4, 6000))


def _grown(size: int, at_least: float) -> int:
    return max(size, min(8 * math.ceil(at_least / 8), 256))


def observer_shape(features: int, states: int, profile: Profile, steps: float) -> Architecture:
    """A larger network pays only when there are updates and data enough to train it."""
    if not profile.plentiful:
        stages, filters, hidden, depth, width = 1, 16, 16, 2, 32
    elif steps < 10_000:
        stages, filters, hidden, depth, width = 2, 16, 32, 2, 48
    elif steps < 400_000 or profile.rows < 500_000:
        stages, filters, hidden, depth, width = 3, 16, 32, 2, 48
    else:
        stages, filters, hidden, depth, width = 3, 32, 48, 3, 64
    filters = _grown(filters, min(features, 64))
    return Architecture(features, states, stages, filters, hidden, depth, _grown(width, states))


def predictor_shape(features: int, outputs: int) -> Architecture:
    filters, width = _grown(16, 3 * outputs), _grown(32, 2 * outputs)
    return Architecture(features, outputs, 1, filters, 32, 2, width)


def recipe(profile: Profile, steps: float) -> Recipe:
    """Rare labels get more rows an update. Neighbouring labels say the same, so few are scored."""
    if not profile.plentiful:
        wanted = max(profile.pace, 1.5 / profile.label_share)
        length = int(np.clip(2 ** round(math.log2(wanted)), 32, 128))
        stride = max(1, int(length * profile.label_share / 32))
        return Recipe(length=length, stride=stride, rate=4e-3, decay=0.05, checks=6, spacing=1.7)
    return Recipe(
        lanes=2 * int(np.clip(0.2 / profile.label_share, 2, 8)),
        length=128,
        stride=max(1, int(4 * profile.label_share + 0.5)),
        always_scored=TRANSIENT_GROUPS[:3],
        transients=TRANSIENT_GROUPS,
        levelled=(BLANKED_GROUP,),
        rate=float(np.clip(0.05 / math.sqrt(steps), 1e-4, 1.2e-3)),
        boost=0.25,
        spacing=1.7,
        checks=int(np.clip(steps / 300, 3, 20)),
        decay=_decay(profile, steps),
        # The few labels that fall just after a cold start would otherwise be learned by heart.
        balance=1.0 if profile.label_share < _RARE_LABELS else 0.5,
    )


def _decay(profile: Profile, steps: float) -> float:
    """A long training that reads each row hundreds of times needs a strong pull against overfit."""
    repeated = np.interp(512 * steps / profile.rows, [100, 300], [0.01, 0.3])
    return float(min(repeated, np.interp(steps, [40_000, 80_000], [0.01, 0.3])))


def tuning_recipe(fresh: Recipe, profile: Profile) -> Recipe:
    """Go on gently from trained weights. With little data, stop soon after the best ones."""
    gentle = replace(fresh, rate=TUNING_RATE, boost=0.0, decay=0.0)
    return gentle if profile.plentiful else replace(gentle, spacing=1.3, patience=4)
