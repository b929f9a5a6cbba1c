"""The report that answers "can I deploy this?"."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.control.closed_loop import LoopResult, Loops
from nlox_ctrl.control.controller import Controller
from nlox_ctrl.control.trial import LEARNED
from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.core.files import PathLike, write_file
from nlox_ctrl.core.metrics import SETTLED_FROM
from nlox_ctrl.core.text import listing
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.observer import Observer
from nlox_ctrl.report import arguments, charts, tables
from nlox_ctrl.report.chart import Chart
from nlox_ctrl.report.page import render
from nlox_ctrl.studies import importance
from nlox_ctrl.studies.comparison import Comparison
from nlox_ctrl.studies.judging import checks
from nlox_ctrl.studies.judging.evidence import Evidence, gather
from nlox_ctrl.studies.judging.replay import matching_runs
from nlox_ctrl.studies.judging.verdict import Verdict, judge, split_held_out

MAX_PANELS = 9
MAX_BAND_PANELS = 3


def write_report(
    path: PathLike,
    *,
    observer: Observer | None = None,
    runs: Trajectory | Iterable[Trajectory] | None = None,
    test_runs: Trajectory | Iterable[Trajectory] | None = None,
    comparison: Comparison | None = None,
    loops: Mapping[str, LoopResult | Sequence[LoopResult]] | None = None,
    tolerances: Mapping[str, float] | None = None,
    name: str = "learned",
    title: str | None = None,
    note: str = "",
    controller: Controller | None = None,
) -> Verdict:
    """Judge an observer, write the evidence as one offline HTML file, and return the verdict.

    Args:
        path: The file to write.
        observer: From `train` or `load`.
        runs: The runs that it was trained on.
        test_runs: Runs that played no part in training. Without them the answer is never yes.
        comparison: The result of `compare` on the test runs.
        loops: Results of `closed_loop` by name, each one run or a list of runs with the same
            seeds; an empty list is a loop that diverged. The yardstick is named "true_state".
        tolerances: The RMS error that you can accept in a state, in its own unit.
        name: The observer's name in `comparison` and `loops`.
        title: The heading of the page.
        note: Text to put under it, such as where the data came from.
        controller: From `train_controller`. Its trial is shown too. With no `observer`, its own
            estimate and status are judged, by default on the runs of that trial.

    Examples:
        >>> tests = nc.simulate(plant, runs=5, samples=100, seed=1)
        >>> print(nc.write_report("report.html", observer=observer, runs=runs, test_runs=tests))
    """
    trial = None if controller is None else arguments.checked_trial(controller)
    if controller and trial and observer is None:
        observer, title = (
            controller.estimator,
            title or f"Controller for {controller._law.plant.name}",
        )
        test_runs = [loop.run for loop in trial.loops[LEARNED]] if test_runs is None else test_runs
    observer = arguments.checked_observer(observer)
    if runs is None and test_runs is None:
        raise NloxError("A report needs data: pass the training runs, test_runs, or both.")
    seen = [] if runs is None else matching_runs(observer, runs)
    tests = [] if test_runs is None else matching_runs(observer, test_runs, "test_runs")
    arguments.check_held_out(seen, tests)
    seen, tests = split_held_out(observer, seen, tests)
    allowed = arguments.checked_tolerances(tolerances or {}, observer.x_names)
    closed = arguments.checked_loops(loops or {})
    compared = {} if comparison is None else arguments.checked_comparison(comparison).results
    for where, names in (("comparison", compared), ("loops", closed)):
        if names and name not in names:
            error = unknown_name(f"estimator in {where}:", name, names)
            raise NloxError(f"{error} Say which one is the observer, with name=.")

    evidence = gather(observer, seen, tests)
    verdict = judge(
        observer, evidence, name=name, comparison=comparison, loops=closed, tolerances=allowed
    )
    found = None if observer.is_latent else importance.measure_importance(observer, tests or seen)
    page = render(
        "deployment.html",
        title=title or f"Observer for {listing(observer.x_names)}",
        note=note,
        observer=observer,
        evidence=evidence,
        verdict=verdict,
        comparison=comparison,
        loops=closed,
        name=name,
        charts=_charts(observer, evidence, comparison, closed, name),
        trial=trial,
        trial_chart=trial and charts.trial_chart(trial),
        is_controller=observer is getattr(controller, "estimator", None),
        tables=tables,
        importance=found and importance.as_rows(found),
        retraining=observer.info.get("retraining", {}).get("errors")
        and checks.retraining_rows(observer),
        listing=listing,
        settled_from=SETTLED_FROM,
    )
    write_file(path, page)
    return verdict


def _charts(
    observer: Observer, evidence: Evidence, comparison: Comparison | None, loops: Loops, name: str
) -> dict[str, Chart]:
    signals = [entry for entry in evidence.coverage if entry.role != "state"]
    least_covered = [signals[i] for i in _largest([entry.outside for entry in signals])]
    worst = _largest(evidence.score.nrmse_settled)
    drawn = {
        "estimates": charts.estimates_chart(observer, evidence.example, worst),
        "cold_start": charts.cold_start_chart(evidence.cold_start, observer.dt),
        "coverage": charts.coverage_chart(least_covered),
    }
    worst = _largest(evidence.score.nrmse_settled, MAX_BAND_PANELS)
    if evidence.worst is not evidence.example:
        drawn["worst"] = charts.estimates_chart(observer, evidence.worst, worst)
    worst = [i for i in worst if np.isfinite(evidence.example.x[:, i]).any()]
    if observer.has_bands and worst:
        drawn["bands"] = charts.bands_chart(observer, evidence.example, worst)
    if len(observer.info.get("curve") or ()) > 1:
        drawn["training"] = charts.training_chart(observer.info["curve"])
    if comparison is not None:
        worst = _largest(comparison[name].score.nrmse_settled)
        drawn["errors"] = charts.errors_chart(comparison, worst)
    if any(loops.values()):
        first = {key: runs[0] for key, runs in loops.items() if runs}
        drawn["loop"] = charts.loop_chart(first)
    return drawn


def _largest(values: ArrayLike, most: int = MAX_PANELS) -> list[int]:
    """Return the places of the largest values, in their own order. NaN counts as least."""
    return sorted(np.argsort(-np.asarray(values), kind="stable")[:most].tolist())
