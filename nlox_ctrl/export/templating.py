"""Fills the templates of the C and FMU exports."""

from __future__ import annotations

from typing import Any

from nlox_ctrl.errors import require
from nlox_ctrl.text import printable
from nlox_ctrl.version import VERSION


def _commented(text: str) -> str:
    """Return `text` in a form that cannot end a C comment, open one, or make a trigraph."""
    return printable(text).replace("*/", r"*\/").replace("/*", r"/\*").replace("?", r"\?")


def render(template: str, **values: Any) -> str:
    """Return a filled template. In XML, every value is escaped."""
    jinja2 = require("jinja2", "Exporting to C or to an FMU", "jinja2")
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=jinja2.select_autoescape(["xml.jinja"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"printable": printable, "commented": _commented}
    return environment.get_template(f"{template}.jinja").render(version=VERSION, **values)
