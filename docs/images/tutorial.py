"""Draws the README's and the tutorial's pictures from their own code. Run it in an empty folder."""

import re
from pathlib import Path
from typing import Any

import nlox_ctrl as nc

HERE = Path(__file__).parent

for page in (HERE.parents[1] / "README.md", HERE.parent / "tutorial.md"):
    names: dict[str, Any] = {}
    for code in re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)[:3]:
        exec(code, names)
    figure = nc.plots.estimates(names["observer"], names["tests"])
    figure.savefig(HERE / f"{page.stem.lower()}.png", dpi=100)
