"""Fills a template of `templates/`. Every value is escaped."""

from __future__ import annotations

import math
from typing import Any

import jinja2

from nlox_ctrl.core.version import VERSION
from nlox_ctrl.report.chart import AREA_OPACITY, MARKERS


def cell(value: object) -> str:
    """Return a table's text: three significant digits for a float, a dash for no value."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, float) and math.isinf(value):
        return "diverged"
    if isinstance(value, float):
        return f"{value:,.0f}" if 999.5 <= abs(value) < 1e7 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def render(template: str, **values: Any) -> str:
    """Return a whole page, which needs no other file and no network."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nlox_ctrl.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["cell"] = cell
    environment.globals.update(version=VERSION, area_opacity=AREA_OPACITY, markers=MARKERS)
    return environment.get_template(template).render(values)
