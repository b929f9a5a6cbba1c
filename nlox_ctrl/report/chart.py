"""A chart is a few panels and one legend.

From Python it becomes one matplotlib figure. In a page each panel is a picture of its own, so that
the panels flow into one column on a phone.
"""

from __future__ import annotations

import base64
import io
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from nlox_ctrl.report.styles import AREA_OPACITY, GREY, Style
from nlox_ctrl.shapes import Array

PANEL_WIDTH = 3.6  # inches
_MAX_DECADE = 3  # so that one diverged estimator does not push the others off the axis
_SVG_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "nlox", "font.sans-serif": ["DejaVu Sans"]}


def plain(text: str, longest: int = 42) -> str:
    """Return a user's text so that matplotlib shows it as it is, cut to fit a panel."""
    if len(text) > longest:
        # Plant tags often differ only at their end, so the middle goes.
        text = f"{text[: longest // 2]}…{text[-((longest - 1) // 2) :]}"
    return "".join(c if c.isprintable() else " " for c in text).replace("$", r"\$")


def time_label(dt: float) -> str:
    """Return the label of a time axis. The unit of `dt` is the user's own, and unknown here."""
    return f"time (samples; dt = {dt:g})"


def cut_at_wraps(time: Array, period: float, leading: Array, *others: Array) -> list[Array]:
    """Return the time and the curves with a gap wherever the angle `leading` wraps."""
    jumps = np.flatnonzero(np.abs(np.diff(leading)) > (period / 2 or np.inf)) + 1
    return [np.insert(np.asarray(v, dtype=float), jumps, np.nan) for v in (time, leading, *others)]


def log_scale(axes: Axes, which: Literal["x", "y"] = "y") -> None:
    """Make a drawn axis logarithmic, over whole decades (six at most), with plain numbers.

    A value beyond the axis is drawn on its end, so that no estimator goes missing.
    """
    drawn = [getattr(line, f"get_{which}data")() for line in axes.lines]
    values = np.concatenate([np.empty(0), *drawn])
    decades = np.log10(values[np.isfinite(values) & (values > 0)])
    if len(decades):
        top = min(np.ceil(decades.max() + 0.05), _MAX_DECADE)
        bottom = np.clip(np.floor(decades.min() - 0.05), top - 6, top - 1)
        getattr(axes, f"set_{which}scale")("log")
        getattr(axes, f"set_{which}lim")(10**bottom, 10**top)
        axis = getattr(axes, f"{which}axis")
        axis.set_ticks(10 ** np.arange(top, bottom - 1, -1 if top - bottom < 5 else -2))
        axis.set_ticks([], minor=True)
        axis.set_major_formatter("{x:g}")
        for line, data in zip(axes.lines, drawn, strict=True):
            line.set(clip_on=False, **{f"{which}data": np.clip(data, 10**bottom, 10**top)})


@dataclass(frozen=True)
class Panel:
    """One pair of axes. `alt` says what it shows, for readers who cannot see it."""

    draw: Callable[[Axes], object]
    title: str
    x_label: str
    y_label: str
    alt: str
    height: float = 2.3

    def draw_on(self, axes: Axes) -> None:
        axes.set_title(plain(self.title), loc="left", fontsize=9.5, fontweight="bold", y=1.0)
        axes.set_xlabel(plain(self.x_label, 50), fontsize=9)
        axes.set_ylabel(plain(self.y_label, 28), fontsize=9)
        axes.tick_params(which="both", labelsize=8.5, color=GREY)
        axes.ticklabel_format(useOffset=False, scilimits=(-7, 8))
        axes.locator_params(nbins=5)
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
        axes.grid(color=GREY, alpha=0.2, linewidth=0.6)
        axes.set_axisbelow(True)
        self.draw(axes)

    def data_url(self) -> str:
        """Return the panel as an SVG picture, whatever the user's matplotlib settings are."""
        with matplotlib.style.context(["default", _SVG_SETTINGS]), warnings.catch_warnings():
            # The browser draws the text, with fonts that matplotlib may lack.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            figure = Figure(figsize=(PANEL_WIDTH, self.height))
            self.draw_on(figure.add_subplot())
            # An engine that is attached to the figure would draw it twice.
            TightLayoutEngine(pad=0.4).execute(figure)
            text = io.StringIO()
            figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None})
        svg = re.sub(r' d="[^"]*"', _shorten_path, text.getvalue())
        return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()


@dataclass(frozen=True)
class Chart:
    """Panels, and the `legend` that they share; with `markers`, it shows those as well."""

    panels: Sequence[Panel]
    legend: Mapping[str, Style] = field(default_factory=dict)
    markers: bool = False

    def figure(self) -> Figure:
        """Return one figure, which pyplot knows nothing of."""
        columns = 2 if len(self.panels) == 4 else min(len(self.panels), 3)
        rows = -(-len(self.panels) // columns)
        height = rows * max(panel.height for panel in self.panels) + 0.4
        figure = _NotebookFigure(figsize=(PANEL_WIDTH * columns, height), layout="constrained")
        for number, panel in enumerate(self.panels, start=1):
            panel.draw_on(figure.add_subplot(rows, columns, number))
        if self.legend:
            figure.legend(
                [_handle(style, self.markers) for style in self.legend.values()],
                [plain(label) for label in self.legend],
                loc="outside upper center",
                ncols=2 * columns,
                frameon=False,
                fontsize=9,
                handlelength=3,
            )
        return figure


class _NotebookFigure(Figure):
    """A notebook shows a plain figure only once pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def _handle(style: Style, marked: bool) -> Line2D | Patch:
    if style.kind == "area":
        return Patch(color=style.colour, alpha=AREA_OPACITY, linewidth=0)
    return Line2D([], [], **style.options | ({"marker": style.marker} if marked else {}))


def _shorten_path(path: re.Match[str]) -> str:
    """Keep a tenth of a point, which makes the pictures less than half as large."""
    return re.sub(r"(\.\d)\d+", r"\1", path[0]).replace(" \n", "")
