"""Draws the tutorial's picture, from the tutorial's own code. Run it from the repository root."""

import re
from pathlib import Path

import nlox_ctrl as nc

page = Path(__file__).parents[1] / "tutorial.md"
names = {}
for code in re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)[:3]:
    exec(code, names)
figure = nc.plots.estimates(names["observer"], names["tests"])
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
