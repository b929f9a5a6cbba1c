"""How each curve looks. Colours are Okabe and Ito's; dashes and markers repeat what they say."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from nlox_ctrl.shapes import Array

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
