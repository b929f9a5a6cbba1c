"""What the labels of pandas data say: which signal a column is, its unit, and the rows' order."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from nlox_ctrl.core.errors import NloxError, NloxWarning
from nlox_ctrl.core.units import check_unit, split_unit

Units = Mapping[str, str]


def in_order(
    what: str,
    values: Any,
    names: Sequence[str],
    units: Units | None = None,
    others: Sequence[str] = (),
    *,
    renaming: bool = False,
) -> Any:
    """Return a DataFrame's columns, or a Series' entries, in the order of `names`.

    Labels that are none of the names are read by position, with a warning unless `renaming`.
    But a label among the `others`, which belong in another argument, is an error.
    """
    labels = getattr(values, "columns", getattr(values, "index", None))
    if labels is None or callable(labels) or not all(isinstance(label, str) for label in labels):
        return values
    labels = list(labels)
    if labels == list(names) or not labels:
        return values
    found = _matched(what, labels, names, units, others)
    if found is not None:
        if hasattr(values, "iloc"):
            return values.iloc[:, found] if values.ndim == 2 else values.iloc[found]
        return np.take(values, np.array(found), axis=-1)
    numbered = all(re.fullmatch(r"[yux]\d+", str(name)) for name in names)
    if len(labels) == len(names) and not renaming and not numbered:
        advice = "It is read by position. Rename its columns, or pass a plain array."
        warnings.warn(f"{_mismatch(what, labels, names)} {advice}", NloxWarning, stacklevel=2)
    return values


def over_time(
    what: str,
    values: Any,
    names: Sequence[str],
    units: Units | None = None,
    others: Sequence[str] = (),
    *,
    renaming: bool = False,
) -> Any:
    """Do what `in_order` does, with one row per sample. A Series is then one named signal."""
    check_times(what, values)
    if hasattr(values, "columns"):
        return in_order(what, values, names, units, others, renaming=renaming)
    if hasattr(values, "iloc") and isinstance(values.name, str) and len(names) == 1:
        _matched(what, [values.name], names, units, others)
    return values


def find_columns(frame: Any, names: Sequence[str], *, any_unit: bool = False) -> list[int | None]:
    """Return where each name is among a DataFrame's columns. An array has none of them.

    With `any_unit`, a label may hold a unit, which the caller must check.
    """
    labels = [str(label) for label in getattr(frame, "columns", ())]
    return [_place(name, labels, any_unit) for name in names]


def check_times(what: str, table: Any) -> None:
    """Refuse rows whose times run backwards or at random. A clock that is reset goes back once."""
    if not hasattr(table, "iloc") or (clock := _clock(table)) is None:
        return
    times = clock.dropna().array
    back = np.asarray(times[1:] < times[:-1], bool)
    if (twice := back[1:] & back[:-1]).any():
        first = int(twice.argmax())
        raise NloxError(
            f"The rows of {what} are not in the order of time: {times[first]} is followed by "
            f"{times[first + 1]} and {times[first + 2]}. Put the oldest first, as with "
            "sort_index() or sort_values()."
        )


def _clock(table: Any) -> Any:
    """Return the index or the first column that holds times, or None."""
    # Whole numbers are only the rows' places in a file, which may have had the newest first.
    if table.index.dtype.kind in "mMf":
        return table.index
    for place, (label, dtype) in enumerate(table.dtypes.items() if table.ndim == 2 else ()):
        is_named = dtype.kind in "iuf" and _folded(split_unit(str(label))[0]) == "time"
        if dtype.kind in "mM" or is_named:
            return table.iloc[:, place]
    return None


def _matched(
    what: str, labels: list[str], names: Sequence[str], units: Units | None, others: Sequence[str]
) -> list[int] | None:
    """Return each name's place among the labels, or None if they can be read by position."""
    places = [_place(name, labels, True) for name in names]
    found = {place: name for name, place in zip(names, places, strict=True) if place is not None}
    is_whole = len(found) == len(names)
    if not is_whole:
        moved = any(place not in (None, own) for own, place in enumerate(places))
        if moved or any(_place(name, labels, True) not in (None, *found) for name in others):
            raise NloxError(
                f"{_mismatch(what, labels, names)} Check the order of the arguments and the "
                "columns, or pass a plain array in that order."
            )
    for place, name in found.items():
        if _folded(labels[place]) != _folded(name):
            wanted = (units or {}).get(name) or split_unit(name)[1]
            where = f"the label {labels[place]!r} of {what}"
            check_unit(name, split_unit(labels[place])[1], where, wanted, "the model")
    return list(found) if is_whole else None


def _mismatch(what: str, labels: list[str], names: Sequence[str]) -> str:
    return f"{what} is labelled {labels[:20]}, but must hold {list(names)[:20]}."


def _place(name: str, labels: Sequence[str], any_unit: bool) -> int | None:
    """Return the index of the one label that matches: exactly, or but for case, spaces or unit."""
    folds: list[Callable[[str], str]] = [str, _folded]
    folds += [
        lambda text: split_unit(text)[0],
        lambda text: _folded(split_unit(text)[0]),
    ] * any_unit
    for fold in folds:
        wanted = fold(name)
        if len(found := [i for i, label in enumerate(labels) if fold(label) == wanted]) == 1:
            return found[0]
    return None


def _folded(text: str) -> str:
    return "".join(str(text).casefold().split())
