"""Draws error against step time. After benchmarks.hard_cases: python docs/images/steps.py [JSON]"""

import json
import sys
from pathlib import Path

from matplotlib.figure import Figure

MARKS = {"ours": ("learned observer", "*", 15), "ekf": ("EKF", "s", 7), "ukf": ("UKF", "^", 8)}

source = Path(sys.argv[1] if sys.argv[1:] else "results/hard_cases.json")
cases = json.loads(source.read_text())
figure = Figure(figsize=(10, 5.6), layout="constrained")
panels = figure.subplots(2, 3, sharex=True, sharey=True).ravel()
for panel, (name, case) in zip(panels, cases.items(), strict=False):
    best = case["large"]["whole"]
    for key, (label, marker, size) in MARKS.items():
        point = case[key]["microseconds"], case[key]["whole"] / best
        panel.plot(*point, marker, markersize=size, label=label, zorder=3)
    points = [(rung["microseconds"], rung["whole"] / best) for rung in case["particles"]]
    label = "particle filter, 16 to 10,000 particles"
    panel.plot(*zip(*points, strict=True), ".-", color="0.4", label=label)
    panel.set(title=name, xscale="log", yscale="log", ylim=(0.9, 8))
    panel.set_yticks([1, 1.5, 2, 3, 5], ["1", "1.5", "2", "3", "5"])
    panel.minorticks_off()
    panel.xaxis.set_major_formatter("{x:g}")
    panel.grid(alpha=0.3)
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
figure.supxlabel("µs a step, all in C")
figure.supylabel("whole RSSE divided by that of 10,000 particles")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
