"""A sweep's results, and its folder: `sweep.json` names it, and `trials/` has one file a trial."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import statistics
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nlox_ctrl.core import migrations
from nlox_ctrl.core.errors import NloxError, NloxWarning
from nlox_ctrl.core.files import PathLike, write_json
from nlox_ctrl.core.text import aligned
from nlox_ctrl.core.version import VERSION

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
    # Show the count where the mean leaves out trials, such as those that gave infinity.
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


FORMAT = "nlox-sweep"
FORMAT_VERSION = 1
_HEADER = {"format": FORMAT, "format_version": FORMAT_VERSION}


def plain(data: Any, what: str, *, finite: bool = False) -> Any:
    """Return `data` as it reads back from JSON. NaN and infinity become None, or are refused."""
    try:
        text = json.dumps(data, default=_from_numpy, allow_nan=not finite)
    except (TypeError, ValueError) as error:
        raise NloxError(
            f"{what} must be JSON data (numbers, text, lists and dicts): {error}."
        ) from None
    return json.loads(text, parse_constant=lambda _: None)


def _from_numpy(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(f"it holds an object of type {type(value).__name__}")
    return value.tolist()


def trial_id(settings: Settings) -> str:
    """Return a name that depends on the settings alone: not on their order, nor on 1 or 1.0."""
    same = json.loads(json.dumps(settings), parse_float=_int_if_whole)
    return hashlib.sha256(json.dumps(same, sort_keys=True).encode()).hexdigest()[:20]


def _int_if_whole(text: str) -> float:
    return int(float(text)) if float(text).is_integer() else float(text)


class SweepFolder:
    """Opens or creates the folder of the experiment `identity`, and refuses any other's."""

    def __init__(self, path: PathLike, identity: dict[str, Any]) -> None:
        self._trials = Path(path) / "trials"
        manifest = Path(path) / "sweep.json"
        if manifest.exists() or any(self._trials.glob("*.json")):
            try:
                found = _read(manifest)
            except _Damaged as damage:
                raise NloxError(f"{damage} Restore it, or choose another folder.") from None
            if difference := _difference(migrations.sweep(found), _HEADER | identity):
                raise NloxError(
                    f"{path} holds a different experiment: {difference}. Choose another folder."
                )
        # Written each time, so that a read-only folder is found before any long work.
        _write(manifest, identity)

    def read(self, key: str) -> Trial | None:
        """Return the stored trial with this id, if there is a valid one."""
        path = self._trials / f"{key}.json"
        if not path.exists():
            return None
        try:
            found = _read(path)
            if trial_id(found["settings"]) == key:
                return Trial(**{f.name: found[f.name] for f in dataclasses.fields(Trial)})
        except (_Damaged, KeyError):
            pass
        warnings.warn(f"{path} is damaged, so its trial runs again.", NloxWarning, stacklevel=2)
        return None

    def write(self, trial: Trial) -> None:
        _write(
            self._trials / f"{trial_id(trial.settings)}.json",
            dataclasses.asdict(trial) | {"version": VERSION},
        )


class _Damaged(Exception):
    """A file that is not what this module writes."""


def _write(path: Path, content: dict[str, Any]) -> None:
    write_json(path, _HEADER | content)


def _read(path: Path) -> dict[str, Any]:
    try:
        found: dict[str, Any] = json.loads(path.read_bytes())
        ours, newer = found["format"] == FORMAT, found["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        ours = newer = False
    if not ours:
        raise _Damaged(f"{path} is missing, damaged or not a sweep's file.")
    if newer:
        raise NloxError(f"{path} has a newer format than this release reads. Upgrade nlox_ctrl.")
    return found


def _difference(found: Any, wanted: Any, name: str = "") -> str | None:
    if isinstance(found, dict) and isinstance(wanted, dict):
        parts = (_difference(found.get(key), wanted.get(key), key) for key in wanted | found)
        return next(filter(None, parts), None)
    return None if found == wanted else f"its {name} is {found!r:.80}, not {wanted!r:.80}"
