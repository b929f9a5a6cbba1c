"""The tables of the report, each as its header and its rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from nlox_ctrl.control.closed_loop import Loops, extra_cost, mean_cost
from nlox_ctrl.core.text import flag_name, percent
from nlox_ctrl.observer import Observer
from nlox_ctrl.studies.comparison import Comparison
from nlox_ctrl.studies.judging.evidence import Evidence, held_out_rmse

Table = tuple[list[str], list[tuple[Any, ...]]]


def states(observer: Observer, evidence: Evidence) -> Table:
    """Each state's error and band."""
    rmse = held_out_rmse(observer, evidence)
    columns: dict[str, Any] = {
        "state": [_with_unit(name, observer.units.get(name, "")) for name in observer.x_names],
        "held-out RMSE": rmse,
        "of its range": map(percent, rmse / observer.signals.x.span),
    }
    if not evidence.held_out:
        columns["RMSE on training runs"] = evidence.score.rmse_settled
    if observer.has_bands:
        columns["band, ±"] = evidence.band_half_width
        if evidence.held_out:
            columns["inside the band"] = map(percent, evidence.band_coverage)
    return _table(columns)


def estimators(comparison: Comparison) -> Table:
    """Each estimator's error over all states, and the time of its step."""
    results = comparison.results.values()
    return _table(
        {
            "estimator": comparison.results,
            "RSSE whole": [result.score.rsse for result in results],
            "RSSE settled": [result.score.rsse_settled for result in results],
            "settled, worst run": [np.fmax.reduce(r.rsse_settled_by_run) for r in results],
            "µs a step": [1e6 * result.step_seconds for result in results],
        }
    )


def errors_by_state(comparison: Comparison) -> Table:
    """Each estimator's settled RMSE, in the states' own units."""
    labels = [_with_unit(name, comparison.units.get(name, "")) for name in comparison.x_names]
    errors = [result.score.rmse_settled for result in comparison.results.values()]
    return ["settled RMSE", *comparison.results], list(zip(labels, *errors, strict=True))


def coverage(evidence: Evidence) -> Table:
    """Each signal's training range."""
    signals = evidence.coverage
    columns: dict[str, Any] = {
        "signal": [f"{entry.role} {_with_unit(entry.name, entry.unit)}" for entry in signals],
        "trained from": [f"{entry.low:.{entry.digits}g}" for entry in signals],
        "to": [f"{entry.high:.{entry.digits}g}" for entry in signals],
    }
    if evidence.held_out:
        columns["tests outside"] = [percent(entry.outside) for entry in signals]
    return _table(columns)


def flags(evidence: Evidence) -> Table:
    """How often each status bit was raised."""
    rows = [(flag_name(flag), percent(share)) for flag, share in evidence.flags.items()]
    return ["status flag", "samples"], rows


def costs(loops: Loops) -> Table:
    """Each loop's cost, failed solves and broken limits."""
    columns: dict[str, Any] = {
        "feedback": loops,
        "cost": map(mean_cost, loops.values()),
        "above true state": [percent(extra_cost(loops, name)) for name in loops],
        "failed solves": [sum(loop.failures for loop in runs) for runs in loops.values()],
    }
    broken = [
        [found["share"] for loop in runs for found in loop.violations.values()]
        for runs in loops.values()
    ]
    if any(broken):
        columns["past a limit, at worst"] = [percent(max(s, default=np.nan)) for s in broken]
    return _table(columns)


def _table(columns: dict[str, Any]) -> Table:
    return list(columns), list(zip(*columns.values(), strict=True))


def _with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit and not name.endswith((f"({unit})", f"[{unit}]")) else name
