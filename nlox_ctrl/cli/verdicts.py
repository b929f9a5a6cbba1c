"""What `nlox train` and `compare` share: NAME=VALUE options, the errors and the verdict."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nlox_ctrl.core.errors import NloxError, positive, unknown_name
from nlox_ctrl.core.text import aligned, printable

if TYPE_CHECKING:
    from nlox_ctrl.core.trajectory import Trajectory
    from nlox_ctrl.observer import Observer
    from nlox_ctrl.studies.comparison import Comparison
    from nlox_ctrl.studies.judging.verdict import Verdict


def assignments(
    option: str, form: str, entries: list[str] | None, parse: Callable[[str], Any]
) -> dict[str, Any]:
    """Return the values by name. `parse` raises a ValueError for text that is not of the `form`."""
    values = {}
    for entry in entries or []:
        name, _, text = entry.rpartition("=")
        try:
            values[name] = parse(text)
        except ValueError:
            name = ""
        if not name:
            raise NloxError(f"{option} needs {form}; got {entry!r}.")
    return values


def by_signal(values: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """Return the values under the `names` that they match, as a column's name would."""
    from nlox_ctrl.logs.names import match

    return {match(name, set(names)) or name: value for name, value in values.items()}


def above_zero(text: str) -> float:
    return positive("the value", float(text))


def interval(text: str) -> tuple[float | None, float | None]:
    """Read LOW,HIGH. A side that is left empty has no limit."""
    low, high = (float(side) if side.strip() else None for side in text.split(","))
    return low, high


def setting(text: str) -> Any:
    """Read a number, true or false, or else a word."""
    try:
        return json.loads(text.lower())
    except ValueError:
        return text


Tolerances = Annotated[
    list[str] | None,
    typer.Option(metavar="STATE=ERROR", help="An RMS error that the verdict may accept."),
]


def tolerances_of(entries: list[str] | None, states: Sequence[str]) -> dict[str, float]:
    form = "STATE=ERROR, with an error above zero, such as 0.5"
    tolerances = by_signal(assignments("--tolerance", form, entries, above_zero), states)
    for name in tolerances.keys() - set(states):
        raise unknown_name("state", name, states)
    return tolerances


def errors_by_state(comparison: Comparison) -> str:
    rows = [["RMSE, whole / settled", *comparison.results]]
    for column, name in enumerate(comparison.x_names):
        unit = f" ({comparison.units[name]})" if name in comparison.units else ""
        scores = [result.score for result in comparison.results.values()]
        errors = [f"{s.rmse[column]:.3g} / {s.rmse_settled[column]:.3g}" for s in scores]
        rows.append([printable(name + unit), *(e.replace("nan", "-") for e in errors)])
    return aligned(rows)


def verdict_of(
    observer: Observer,
    training: list[Trajectory],
    tests: list[Trajectory],
    comparison: Comparison | None,
    tolerances: dict[str, float],
    page: Path | None,
) -> Verdict:
    """Judge a learned observer, and write its report if there is a `page` for that."""
    from nlox_ctrl.studies.judging.evidence import gather
    from nlox_ctrl.studies.judging.verdict import judge, split_held_out

    if page is None:
        evidence = gather(observer, *split_held_out(observer, training, tests))
        return judge(
            observer,
            evidence,
            name="learned",
            comparison=comparison,
            loops={},
            tolerances=tolerances,
        )
    from nlox_ctrl.report import write_report

    return write_report(
        page,
        observer=observer,
        runs=training or None,
        test_runs=tests or None,
        comparison=comparison,
        tolerances=tolerances,
    )
