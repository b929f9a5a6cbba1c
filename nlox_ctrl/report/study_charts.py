"""Charts of several estimators side by side: in a comparison, and in a closed loop."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from nlox_ctrl.circle import wrap
from nlox_ctrl.report.chart import Chart, Panel, cut_at_wraps, log_scale, plain, time_label
from nlox_ctrl.report.styles import LIMIT, REFERENCE, styles_for
from nlox_ctrl.studies.comparison import Comparison
from nlox_ctrl.studies.loop_result import LoopResult

_ROW_HEIGHT = 0.22  # inches


def errors_chart(comparison: Comparison, states: Sequence[int]) -> Chart:
    """Each estimator's settled error by state, and its error since a cold start."""
    styles, results = styles_for(comparison.results), comparison.results

    def by_state(axes: Axes) -> None:
        # Each estimator sits at its own height in a row, so that equal errors do not hide another.
        offsets = np.linspace(-0.3, 0.3, len(results) + 2)[1:-1]
        for (name, result), offset in zip(results.items(), offsets, strict=True):
            marks = {"color": styles[name].colour, "marker": styles[name].marker, "markersize": 5}
            errors = 100 * result.score.nrmse_settled[list(states)]
            axes.plot(errors, np.arange(len(states)) + offset, linestyle="", **marks)
        axes.set_yticks(range(len(states)), [plain(comparison.x_names[i], 14) for i in states])
        axes.set_ylim(len(states) - 0.5, -0.5)
        log_scale(axes, "x")

    def over_time(axes: Axes) -> None:
        for name, result in results.items():
            known = np.flatnonzero(~np.isnan(result.rsse_by_sample))
            styles[name].plot(axes, known, result.rsse_by_sample[known])
        log_scale(axes)

    names = ", ".join(results)
    panels = [
        Panel(
            by_state,
            "Settled error by state",
            "RMSE (% of training range)",
            "",
            f"The settled error of each state, for {names}.",
            height=max(2.3, 0.8 + _ROW_HEIGHT * len(states)),
        ),
        Panel(
            over_time,
            "Error since a cold start",
            time_label(comparison.dt),
            "RSSE",
            f"The error over all states at each sample of the runs, for {names}.",
        ),
    ]
    return Chart(panels, styles, markers=True)


def loop_chart(loops: Mapping[str, LoopResult]) -> Chart:
    """The true value of each controlled or limited signal, the inputs, and the running cost."""
    styles, first = styles_for(loops), next(iter(loops.values()))

    def draw_signal(name: str, axes: Axes) -> None:
        period = first.run.periods.get(name, 0.0)
        start = first.run.bounds.get(name, [np.min(first.signals[name])])[0]
        if name in first.setpoints:
            levels = wrap(first.setpoints[name], period, start)
            REFERENCE.plot(axes, np.arange(len(levels)), levels, drawstyle="steps-post")
        for limit in first.limits.get(name, ()):
            if np.isfinite(limit):
                axes.axhline(float(wrap(limit, period, start)), **LIMIT.options)
        for key, loop in loops.items():
            values = wrap(loop.signals[name], period, start)
            styles[key].plot(axes, *cut_at_wraps(np.arange(float(len(values))), period, values))

    def draw_input(name: str, axes: Axes) -> None:
        for key, loop in loops.items():
            moves = loop.run.u[:, loop.run.u_names.index(name)]
            styles[key].plot(axes, np.arange(len(moves)), moves, drawstyle="steps-post")

    def draw_cost(axes: Axes) -> None:
        for key, loop in loops.items():
            styles[key].plot(axes, np.arange(len(loop.costs)), np.cumsum(loop.costs))

    time, units = time_label(first.run.dt), first.run.units
    panels = [
        Panel(
            partial(draw, name),
            f"{name} ({role})",
            time,
            units.get(name, ""),
            f"{name} over time, with feedback through {', '.join(loops)}.",
        )
        for draw, role, names in (
            (draw_signal, "true value", dict.fromkeys([*first.setpoints, *first.limits])),
            (draw_input, "input", first.run.u_names),
        )
        for name in names
    ]
    panels.append(Panel(draw_cost, "Cost so far", time, "", "The cost of each loop, adding up."))
    legend = dict(styles)
    if first.setpoints:
        legend["set-point"] = REFERENCE
    if first.limits:
        legend["soft limit"] = LIMIT
    return Chart(panels, legend)
