"""The page that `nlox paper` writes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.files import PathLike, write_file
from nlox_ctrl.report.chart import TRUTH, Chart, Panel, Style, styles_for, time_label
from nlox_ctrl.report.charts import training_chart
from nlox_ctrl.report.page import render

if TYPE_CHECKING:
    from nlox_ctrl.paper.experiment import PaperComparison

_RUNS_SHOWN = 4
_SAMPLES_SHOWN = 200
_ESTIMATORS_SHOWN = ("nlox", "kkl", "ekf", "smo", "learned")


def write_paper_report(path: PathLike, comparison: PaperComparison) -> None:
    figures = comparison.to_dict()
    quick = " (quick run)" if figures["quick"] else ""
    page = render(
        "paper.html",
        title=f"The NLOX paper: {figures['case']}{quick}",
        figures=figures,
        states=comparison.experiment.plant.x_names,
        samples_shown=min(_SAMPLES_SHOWN, figures["settings"]["samples"]),
        runs_chart=_sampled_runs(comparison),
        estimates_chart=_estimates(comparison),
        training_chart=training_chart(comparison.nlox.info["curve"], "RMS error (scaled)"),
    )
    write_file(path, page)


def _sampled_runs(comparison: PaperComparison) -> Chart:
    plant, runs = comparison.experiment.plant, comparison.experiment.training[:_RUNS_SHOWN]
    legend = styles_for(f"run {number + 1}" for number in range(len(runs)))
    signals = [np.hstack([run.u, run.x]) for run in runs]
    curves = dict(zip(legend, signals, strict=True))
    return _over_time(comparison, plant.u_names + plant.x_names, curves, legend, "in training runs")


def _estimates(comparison: PaperComparison) -> Chart:
    names = [name for name in _ESTIMATORS_SHOWN if name in comparison.estimates]
    curves = {name: comparison.estimates[name][0] for name in names}
    curves["true state"] = comparison.experiment.test[0].x
    legend = styles_for(names) | {"true state": TRUTH}
    states = comparison.experiment.plant.x_names
    return _over_time(comparison, states, curves, legend, "and its estimates in a test run")


def _over_time(
    comparison: PaperComparison,
    names: Sequence[str],
    curves: Mapping[str, Array],
    legend: Mapping[str, Style],
    what: str,
) -> Chart:
    plant = comparison.experiment.plant

    def panel(column: int, name: str) -> Panel:
        def draw(axes: Axes) -> None:
            for label, table in curves.items():
                values = table[:_SAMPLES_SHOWN, column]
                legend[label].plot(axes, np.arange(len(values)), values)

        unit = plant.units.get(name, name)
        return Panel(draw, name, time_label(plant.dt), unit, f"{name} {what}, over time")

    return Chart([panel(column, name) for column, name in enumerate(names)], legend)
