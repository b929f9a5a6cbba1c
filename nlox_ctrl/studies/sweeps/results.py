"""What a sweep returns."""

from __future__ import annotations

import dataclasses
import json
import statistics
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nlox_ctrl.text import aligned

Settings = dict[str, Any]


@dataclass(frozen=True)
class Trial:
    """One trial: its `result`, or else its `error` and the `traceback`.

    `cpu_seconds` and `peak_memory_mb` (resident) are those of the worker process during the
    trial. They are None where they could not be told apart from other trials'.
    """

    settings: Settings
    result: Any = None
    error: str | None = None
    traceback: str | None = None
    seconds: float | None = None
    cpu_seconds: float | None = None
    peak_memory_mb: float | None = None


@dataclass(frozen=True, repr=False)
class SweepResult:
    """The `trials` in the grid's order, of which `reused` were found in the folder."""

    trials: list[Trial]
    reused: int

    @property
    def failed(self) -> list[Trial]:
        """The trials that ended in an error."""
        return [trial for trial in self.trials if trial.error is not None]

    def summary(self, over: str = "seed") -> list[dict[str, Any]]:
        """Return a row for each group of trials that differ in the setting `over` alone.

        A row holds `settings`, the counts `trials` and `failed`, and `values`: the mean, std, min,
        max and count of each number in the results, under its dotted path (`nrmse.A`).
        """
        groups: dict[str, tuple[Settings, list[Trial]]] = {}
        for trial in self.trials:
            shared = {name: value for name, value in trial.settings.items() if name != over}
            groups.setdefault(json.dumps(shared, sort_keys=True), (shared, []))[1].append(trial)
        return [_row(*group) for group in groups.values()]

    def to_dict(self) -> dict[str, Any]:
        """Return the trials and the summary over seeds as JSON data."""
        trials = [dataclasses.asdict(trial) for trial in self.trials]
        return {"trials": trials, "summary": self.summary()}

    def __repr__(self) -> str:
        rows = self.summary()
        return table(rows, list(dict.fromkeys(path for row in rows for path in row["values"])))


def table(
    rows: Sequence[Mapping[str, Any]],
    paths: Sequence[str],
    beside: Sequence[Mapping[str, float]] = (),
) -> str:
    """Lay out a summary as mean ± std. `beside` gives each row figures to show in brackets."""
    names = list(dict.fromkeys(name for row in rows for name in row["settings"]))
    lines = [[*names, "trials", *paths]]
    for row, others in zip(rows, beside or [{}] * len(rows), strict=True):
        failed = f" ({row['failed']} failed)" if row["failed"] else ""
        line = [
            *(str(row["settings"].get(name, "-")) for name in names),
            f"{row['trials']}{failed}",
        ]
        for path in paths:
            other = f" [{others[path]:.3g}]" if path in others else ""
            line.append(_cell(row["values"].get(path), row["trials"] - row["failed"]) + other)
        lines.append(line)
    return aligned(lines, left=len(names))


def _cell(spread: Mapping[str, Any] | None, finished: int) -> str:
    if spread is None:
        return "-"
    text = f"{spread['mean']:.3g}" + ("" if spread["std"] is None else f" ± {spread['std']:.2g}")
    # A mean that leaves out trials, such as those that gave infinity, must not pass for all.
    return text if spread["count"] == finished else f"{text} (of {spread['count']})"


def _row(settings: Settings, trials: list[Trial]) -> dict[str, Any]:
    columns: dict[str, list[float]] = {}
    for trial in trials:
        for path, number in _numbers(trial.result):
            columns.setdefault(path or "result", []).append(number)
    return {
        "settings": settings,
        "trials": len(trials),
        "failed": sum(trial.error is not None for trial in trials),
        "values": {path: _spread(numbers) for path, numbers in columns.items()},
    }


def _numbers(data: Any, path: str = "") -> Iterator[tuple[str, float]]:
    if isinstance(data, dict):
        for name, value in data.items():
            yield from _numbers(value, f"{path}.{name}" if path else name)
    elif isinstance(data, int | float):
        yield path, float(data)


def _spread(numbers: list[float]) -> dict[str, float | None]:
    return {
        "mean": statistics.fmean(numbers),
        "std": statistics.stdev(numbers) if len(numbers) > 1 else None,
        "min": min(numbers),
        "max": max(numbers),
        "count": len(numbers),
    }
