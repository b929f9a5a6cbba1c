"""A chart is a few panels and one legend. Each curve's style also works without colour.

From Python it becomes one matplotlib figure. In a page each panel is a picture of its own, so that
the panels flow into one column on a phone.
"""

from __future__ import annotations

import base64
import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from nlox_ctrl.core.arrays import Array

INK, GREY = "#1a1a1a", "#767676"
BLUE, VERMILION, GREEN, PURPLE = "#0072b2", "#d55e00", "#009e73", "#cc79a7"
ORANGE, SKY = "#e69f00", "#56b4e9"
AREA_OPACITY = 0.3
MAX_POINTS = 600
# Matplotlib's name for each marker, and the character that shows it in a page's legend.
MARKERS = {"o": "●", "s": "■", "^": "▲", "D": "◆", "v": "▼", "P": "✚", "X": "✖"}


@dataclass(frozen=True)
class Style:
    """`dashes` are lengths on and off, in line widths. `marker` is one of `MARKERS`."""

    colour: str
    dashes: tuple[float, ...] = ()
    marker: str = "o"
    width: float = 1.3
    kind: Literal["line", "dots", "area"] = "line"

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `Axes.plot` for this style."""
        if self.kind == "dots":
            return {"color": self.colour, "marker": self.marker, "markersize": 3, "linestyle": ""}
        dashes = (0, self.dashes) if self.dashes else "-"
        return {"color": self.colour, "linewidth": self.width, "linestyle": dashes}

    def plot(self, axes: Axes, x: ArrayLike, y: ArrayLike, **options: Any) -> None:
        """Draw a curve. A long one is thinned, and keeps its peaks."""
        x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
        if self.kind == "dots":
            x, y = x[np.isfinite(y)], y[np.isfinite(y)]
        kept = _extremes(y)
        axes.plot(x[kept], y[kept], **(self.options | options))

    def fill(self, axes: Axes, x: Array, lower: Array, upper: Array) -> None:
        """Shade a band. A long one is thinned to its envelope."""
        starts = np.arange(0, len(x), -(-len(x) // MAX_POINTS))
        outline = np.fmin.reduceat(lower, starts), np.fmax.reduceat(upper, starts)
        axes.fill_between(x[starts], *outline, color=self.colour, alpha=AREA_OPACITY, linewidth=0)


TRUTH = Style(INK, width=1.0)
# Wide and pale, so that an estimate which lies on it can still be seen.
UNDERLAY = Style("#b3b3b3", width=3.2)
LABELS = Style(INK, kind="dots")
LEARNED = Style(BLUE, (4, 1.2), width=1.7)
BAND = Style(SKY, kind="area")
CONTRAST = Style(VERMILION)
REFERENCE = Style(GREY, (1, 1.5), width=1.1)
LIMIT = Style(GREY, (6, 2), width=1.1)
_OTHERS = (
    Style(VERMILION, (5, 1.5, 1, 1.5), "s"),
    Style(GREEN, (1.5, 1.2), "^"),
    Style(PURPLE, (8, 2), "D"),
    Style(ORANGE, (2.5, 2.5), "v"),
    Style(SKY, (5, 1.5, 1, 1.5, 1, 1.5), "P"),
    Style(GREY, (), "X"),
)
_FIXED = {"true_state": TRUTH, "learned": LEARNED, "ekf": _OTHERS[0], "linear": _OTHERS[1]}


def styles_for(names: Iterable[str]) -> dict[str, Style]:
    """Return a style for each estimator. The usual names look the same in every plot."""
    names = list(names)
    taken = [_FIXED[name] for name in names if name in _FIXED]
    free = itertools.cycle(style for style in (*_OTHERS, LEARNED) if style not in taken)
    return {name: _FIXED.get(name) or next(free) for name in names}


def _extremes(y: Array) -> Any:
    """Return the rows of the least and the greatest value in each of a few hundred stretches."""
    if len(y) <= MAX_POINTS:
        return slice(None)
    size = -(-2 * len(y) // MAX_POINTS)
    stretches = np.pad(y, (0, -len(y) % size), mode="edge").reshape(-1, size)
    least = np.where(np.isnan(stretches), np.inf, stretches).argmin(axis=1)
    greatest = np.where(np.isnan(stretches), -np.inf, stretches).argmax(axis=1)
    rows = np.arange(len(stretches)) * size + np.stack([least, greatest])
    return np.union1d(rows, [0, len(y) - 1])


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
