"""What the training data covers, and how much of the test data lies outside it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.circle import wrap
from nlox_ctrl.core.signals import RANGE_MARGIN
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.observer import Observer
from nlox_ctrl.studies.judging.replay import signal, spread_out

BINS = 30
MAX_VALUES = 100_000
MAX_RUNS = 500
_ROLES = {"u": "input", "y": "sensor", "x": "state"}


@dataclass(frozen=True, eq=False)
class Coverage:
    """One signal. `low` and `high` are its limits in training.

    `training` and `test` are the shares of their recorded values between each two `edges`, or
    None without such values. `outside` is the share of test values beyond the limits, or NaN.
    """

    name: str
    unit: str
    role: str
    low: float
    high: float
    edges: Array
    training: Array | None
    test: Array | None
    outside: float

    @property
    def digits(self) -> int:
        """How many significant digits tell the limits well apart."""
        size = max(abs(self.low), abs(self.high)) / (self.edges[-1] - self.edges[0])
        return 4 + int(np.log10(max(size, 1.0)))


def measure_coverage(
    observer: Observer, runs: Sequence[Trajectory], test_runs: Sequence[Trajectory]
) -> list[Coverage]:
    """Describe each input, measurement and state. Either list of runs may be empty."""
    described = []
    for group, role in _ROLES.items():
        channels = getattr(observer.signals, group)
        allowed, drawn = channels.widened(RANGE_MARGIN), channels.widened(1.0)
        for i, name in enumerate(channels.names):
            training, test = (_values(r, group, channels.names, name) for r in (runs, test_runs))
            if period := channels.periods[i]:
                start = (channels.low[i] + channels.high[i] - period) / 2
                training, test = (wrap(values, period, start) for values in (training, test))
            beyond = (test < allowed[0][i]) | (test > allowed[1][i])
            # One outlier would otherwise squeeze all the rest into a single bin.
            test = np.clip(test, drawn[0][i], drawn[1][i])
            limits = test.min(initial=allowed[0][i]), test.max(initial=allowed[1][i])
            edges = np.linspace(*limits, BINS + 1)
            described.append(
                Coverage(
                    name=name,
                    unit=channels.units[i],
                    role=role,
                    low=float(channels.low[i]),
                    high=float(channels.high[i]),
                    edges=edges,
                    training=_shares(training, edges),
                    test=_shares(test, edges),
                    outside=float(beyond.mean()) if len(test) else np.nan,
                )
            )
    return described


def is_training_data(observer: Observer, runs: Sequence[Trajectory]) -> bool:
    """Tell whether `runs` are all that the observer was trained on, by their limits and means."""
    sensors = observer.signals.y
    for i, name in enumerate(sensors.names):
        if sensors.periods[i]:
            continue
        values = np.concatenate([signal(run, "y", sensors.names, name) for run in runs])
        values = values[~np.isnan(values)]
        known = sensors.low[i], sensors.mean[i], sensors.high[i]
        found = (values.min(), values.mean(), values.max()) if len(values) else np.nan
        if not np.allclose(found, known, rtol=0, atol=1e-9 * sensors.scale[i]):
            return False
    return bool(((sensors.high > sensors.low) & (sensors.periods == 0)).any())


def _values(runs: Sequence[Trajectory], group: str, names: Sequence[str], name: str) -> Array:
    """Return the recorded values of one signal, or a seeded random sample of very many."""
    columns = [signal(run, group, names, name) for run in spread_out(runs, MAX_RUNS)]
    values = np.concatenate([np.empty(0), *(column[~np.isnan(column)] for column in columns)])
    if len(values) > MAX_VALUES:
        return np.random.default_rng(0).choice(values, MAX_VALUES)
    return values


def _shares(values: Array, edges: Array) -> Array | None:
    return np.histogram(values, edges)[0] / len(values) if len(values) else None
