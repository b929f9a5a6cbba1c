"""The report's charts: of one observer, of a comparison, and of a closed loop."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from nlox_ctrl.blocks.block import DEFAULT_LEVEL
from nlox_ctrl.control.closed_loop import LoopResult
from nlox_ctrl.control.trial import Trial
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.circle import wrap
from nlox_ctrl.core.metrics import SETTLED_FROM
from nlox_ctrl.observer import Observer
from nlox_ctrl.report.chart import (
    AREA_OPACITY,
    BAND,
    CONTRAST,
    LABELS,
    LEARNED,
    LIMIT,
    REFERENCE,
    TRUTH,
    UNDERLAY,
    Chart,
    Panel,
    Style,
    cut_at_wraps,
    log_scale,
    plain,
    styles_for,
    time_label,
)
from nlox_ctrl.studies.comparison import Comparison
from nlox_ctrl.studies.judging.evidence import SETTLED_GAP, ColdStart, Coverage
from nlox_ctrl.studies.judging.replay import Replay

_BAND_LABEL = f"{DEFAULT_LEVEL:.0%} band"


def estimates_chart(observer: Observer, played: Replay, states: Sequence[int]) -> Chart:
    """Each of these states: its estimate, its band and its labels."""
    time = played.start + np.arange(len(played.x), dtype=float)
    out = played.estimate

    def draw(i: int, axes: Axes) -> None:
        curves = (out.x_hat, played.nearest_labels, out.lower, out.upper)
        columns = [curve[:, i] for curve in curves]
        cut, x_hat, labels, lower, upper = cut_at_wraps(time, played.periods[i], *columns)
        _style_for(played.x[:, i], UNDERLAY).plot(axes, cut, labels)
        LEARNED.plot(axes, cut, x_hat)
        if observer.has_bands:
            # The band at a cold start can be so wide that it would flatten the curves.
            low, high = axes.get_ylim()
            BAND.fill(axes, cut, lower, upper)
            usual = np.median(out.upper[:, i] - out.x_hat[:, i])
            axes.set_ylim(low - usual, high + usual)

    panels, legend = [], {"estimate": LEARNED}
    if observer.has_bands:
        legend[_BAND_LABEL] = BAND
    for i in states:
        name, labelled = observer.x_names[i], np.isfinite(played.x[:, i]).any()
        alt = f"The estimate of {name} over time" + (
            ", beside its true value." if labelled else "."
        )
        unit = observer.units.get(name, "")
        panels.append(Panel(partial(draw, i), name, time_label(observer.dt), unit, alt))
        if labelled:
            style = _style_for(played.x[:, i], UNDERLAY)
            legend["true value" if style is UNDERLAY else "labelled sample"] = style
    return Chart(panels, legend)


def bands_chart(observer: Observer, played: Replay, states: Sequence[int]) -> Chart:
    """Each of these states' error beside its band, which a plot of the estimates often hides."""
    time = played.start + np.arange(len(played.x), dtype=float)
    errors = played.errors
    # A bound may cut one side of a band. These are the errors that the band allows.
    least, most = (
        played.estimate.x_hat - end for end in (played.estimate.upper, played.estimate.lower)
    )
    widths = np.fmax(-least, most)

    def draw(i: int, axes: Axes) -> None:
        BAND.fill(axes, time, least[:, i], most[:, i])
        _style_for(errors[:, i], TRUTH).plot(axes, time, errors[:, i])
        sizes = np.fmax(widths[:, i], np.abs(errors[:, i]))
        # The cold start may leave the picture; every later error stays in it.
        reach = 1.3 * sizes[min(SETTLED_FROM, len(sizes) // 2) :].max()
        if reach > 0:
            axes.set_ylim(-reach, reach)

    panels = [
        Panel(
            partial(draw, i),
            f"Error in {name}",
            time_label(observer.dt),
            observer.units.get(name, ""),
            f"The error of the estimate of {name} over time, and its band.",
        )
        for i, name in ((i, observer.x_names[i]) for i in states)
    ]
    error_style = _style_for(errors[:, list(states)], TRUTH)
    return Chart(panels, {"estimate − true value": error_style, _BAND_LABEL: BAND})


def _style_for(values: Array, line: Style) -> Style:
    """Return `line`, or dots if many values are missing: a line would not show those between."""
    return line if np.isfinite(values).mean() > 0.9 else LABELS


def cold_start_chart(cold: ColdStart, dt: float) -> Chart:
    """The error after a cold start, and the gap after a restart."""

    def draw(shares: Array, axes: Axes) -> None:
        _style_for(shares, LEARNED).plot(axes, np.arange(len(shares)), 100 * shares)
        if shares is cold.gap:
            axes.axhline(100 * SETTLED_GAP, **REFERENCE.options)
        log_scale(axes)

    def panel(shares: Array, title: str, alt: str) -> Panel:
        return Panel(partial(draw, shares), title, time_label(dt), "% of training range", alt)

    alt = "The gap between a restarted observer and one that kept running, over time."
    panels = [panel(cold.gap, "Gap after a restart in mid-run", alt)]
    if np.isfinite(cold.error).sum() > 1:
        alt = "The worst state's error over the first samples of the runs."
        panels.append(panel(cold.error, "Error from the start of a run", alt))
    return Chart(panels, {"worst state": LEARNED, f"settled ({SETTLED_GAP:.0%})": REFERENCE})


def coverage_chart(signals: Sequence[Coverage]) -> Chart:
    """A histogram of each signal, in training and in the tests."""

    def draw(entry: Coverage, axes: Axes) -> None:
        if entry.training is not None:
            shade = {"color": BAND.colour, "alpha": AREA_OPACITY}
            axes.stairs(100 * entry.training, entry.edges, fill=True, **shade)
        if entry.test is not None:
            axes.stairs(100 * entry.test, entry.edges, **CONTRAST.options)
        for limit in (entry.low, entry.high):
            axes.axvline(limit, **REFERENCE.options)
        axes.locator_params(axis="x", nbins=4)

    legend = {"training limits": REFERENCE}
    if any(entry.training is not None for entry in signals):
        legend["training runs"] = BAND
    if any(entry.test is not None for entry in signals):
        legend["test runs"] = CONTRAST
    panels = [
        Panel(
            partial(draw, entry),
            entry.name,
            f"{entry.role} ({entry.unit})" if entry.unit else entry.role,
            "% of samples",
            f"A histogram of {entry.name}, trained from {entry.low:.4g} to {entry.high:.4g}.",
            height=1.9,
        )
        for entry in signals
    ]
    return Chart(panels, legend)


def training_chart(curve: Sequence[dict[str, float]], metric: str = "RSSE") -> Chart:
    """The training and validation errors, update by update."""
    legend = {"training": LEARNED, "validation": CONTRAST}

    def draw(axes: Axes) -> None:
        steps = [point["step"] for point in curve]
        for key, style in legend.items():
            style.plot(axes, steps, [point[key] for point in curve])
        log_scale(axes)

    first, last = curve[0]["validation"], curve[-1]["validation"]
    alt = f"The training curve. The validation error goes from {first:.3g} to {last:.3g}."
    return Chart([Panel(draw, "Training curve", "updates", metric, alt)], legend)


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


def trial_chart(trial: Trial) -> Chart:
    """The first run of the learned controller and of the MPC, and the learned loop's poles."""
    chart = loop_chart({name: runs[0] for name, runs in trial.loops.items() if runs})
    poles = np.concatenate([found for _, found in trial.poles])

    def draw(axes: Axes) -> None:
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
        REFERENCE.plot(axes, circle.real, circle.imag)
        axes.plot(poles.real, poles.imag, linestyle="", marker="x", color=LEARNED.colour)
        axes.set_aspect("equal", adjustable="datalim")

    alt = "The poles of the learned loop at each set-point, and the unit circle."
    panel = Panel(draw, "Poles of the learned loop", "real part", "imaginary part", alt)
    return Chart([*chart.panels, *[panel] * bool(len(poles))], chart.legend)
