"""The report's plots, as matplotlib figures.

They do not use pyplot: show a figure in a notebook, or call its `savefig`.

Examples:
    >>> nc.plots.estimates(observer, runs).savefig("estimates.png")
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from matplotlib.figure import Figure

from nlox_ctrl.control.closed_loop import LoopResult
from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.observer import Observer
from nlox_ctrl.report import charts
from nlox_ctrl.report.arguments import checked_comparison, checked_loops, checked_observer
from nlox_ctrl.studies.comparison import Comparison
from nlox_ctrl.studies.judging.evidence import measure_cold_start, measure_coverage
from nlox_ctrl.studies.judging.replay import matching_runs, replay, typical

__all__ = ["bands", "closed_loop", "cold_start", "coverage", "errors", "estimates", "training"]

Runs = Trajectory | Iterable[Trajectory]


def estimates(observer: Observer, runs: Runs, *, states: Sequence[str] | None = None) -> Figure:
    """Plot estimates, bands and true values; of several runs, the one with the median error."""
    listed = matching_runs(checked_observer(observer), runs)
    chosen = _columns(states, observer.x_names)
    played = typical(observer, replay(observer, listed))
    return charts.estimates_chart(observer, played, chosen).figure()


def bands(observer: Observer, runs: Runs, *, states: Sequence[str] | None = None) -> Figure:
    """Plot the errors of the run that `estimates` shows, beside the bands."""
    listed = matching_runs(checked_observer(observer), runs)
    if not observer.has_bands:
        raise NloxError("This observer has no bands. Train it again, on more labelled data.")
    chosen = _columns(states, observer.x_names)
    played = typical(observer, replay(observer, listed))
    return charts.bands_chart(observer, played, chosen).figure()


def errors(comparison: Comparison, *, states: Sequence[str] | None = None) -> Figure:
    """Plot the result of `compare`: the settled error by state, and the error over time."""
    chosen = _columns(states, checked_comparison(comparison).x_names)
    return charts.errors_chart(comparison, chosen).figure()


def cold_start(observer: Observer, runs: Runs) -> Figure:
    """Plot how fast the observer settles: after a restart in mid-run, and at the start of a run."""
    replays = replay(observer, matching_runs(checked_observer(observer), runs))
    cold = measure_cold_start(observer, replays)
    return charts.cold_start_chart(cold, observer.dt).figure()


def coverage(observer: Observer, runs: Runs, test_runs: Runs | None = None) -> Figure:
    """Plot a histogram of each input and measurement in the training `runs`, and in `test_runs`."""
    seen = matching_runs(checked_observer(observer), runs)
    tests = [] if test_runs is None else matching_runs(observer, test_runs, "test_runs")
    signals = [entry for entry in measure_coverage(observer, seen, tests) if entry.role != "state"]
    return charts.coverage_chart(signals).figure()


def training(observer: Observer) -> Figure:
    """Plot the training and the validation error, update by update."""
    curve = checked_observer(observer).info.get("curve")
    if not curve:
        raise NloxError("This observer has no training curve: a linear one is solved in one step.")
    return charts.training_chart(curve).figure()


def closed_loop(loops: Mapping[str, LoopResult]) -> Figure:
    """Plot results of `closed_loop` on one task, by name: signals, inputs and the running cost."""
    first = {name: runs[0] for name, runs in checked_loops(loops).items() if runs}
    if not first:
        raise NloxError('There is no loop to plot. Pass one as {"learned": nc.closed_loop(...)}.')
    return charts.loop_chart(first).figure()


def _columns(states: Sequence[str] | None, names: Sequence[str]) -> list[int]:
    chosen = [states] if isinstance(states, str) else list(states or names)
    for name in chosen:
        if name not in names:
            raise unknown_name("state", name, names)
    return [names.index(name) for name in chosen]
