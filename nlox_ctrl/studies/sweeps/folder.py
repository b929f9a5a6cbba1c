"""A sweep's folder: `sweep.json` names the experiment, and `trials/` has one file a trial."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import warnings
from pathlib import Path
from typing import Any

from nlox_ctrl.errors import NloxError, NloxWarning
from nlox_ctrl.files import PathLike, write_json
from nlox_ctrl.studies.sweeps.results import Settings, Trial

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
            if difference := _difference(found, _HEADER | identity):
                raise NloxError(
                    f"{path} holds a different experiment: {difference}. Choose another folder."
                )
        # Written each time, so that a read-only folder is found before any long work.
        _write(manifest, identity)

    def read(self, key: str) -> Trial | None:
        """Return the stored trial with this id, if there is a sound one."""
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
        _write(self._trials / f"{trial_id(trial.settings)}.json", dataclasses.asdict(trial))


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
