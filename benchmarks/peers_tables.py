"""The tables that `benchmarks.peers` prints."""

import math
import statistics

from benchmarks.table import Targets, markdown

OURS = "learned"


def is_costed(settings):
    """Tell whether a trial's times and memory are reported: the clean ones, of seed 0."""
    measured = "estimator" in settings and settings["scenario"] == "clean"
    return measured and settings.get("seed", 0) == 0


def show(trials, races, order):
    for trial in trials + races:
        if trial.error:
            print(f"**Failed**: {trial.settings}: {trial.error}\n")
    names = [name for name in order if any(t.settings["estimator"] == name for t in trials)]
    whole, settled = (_by_row(trials, key) for key in ("whole", "settled"))
    _errors("Whole RSSE", whole, names)
    _errors("Settled RSSE", settled, names)
    _costs([trial for trial in trials if trial.result and is_costed(trial.settings)], names)
    if OURS in names and len(names) > 1:
        _losses(whole, settled)
        _targets(whole, settled, [race for race in races if race.result])


def _by_row(trials, key):
    """Return {(plant, scenario): {estimator: a value a seed}}. A failure counts as infinite."""
    rows = {}
    for trial in trials:
        row = rows.setdefault((trial.settings["plant"], trial.settings["scenario"]), {})
        value = (trial.result or {}).get(key)
        row.setdefault(trial.settings["estimator"], []).append(math.inf if value is None else value)
    return dict(sorted(rows.items()))


def _means(row):
    return {name: statistics.fmean(values) for name, values in row.items()}


def _against_best(row):
    """Return the best peer, and our error over its."""
    means = _means(row)
    peer = min((name for name in means if name != OURS), key=means.get)
    return peer, means[OURS] / means[peer]


def _section(title, header, rows):
    if rows:
        print(f"### {title}\n\n{markdown(header, rows)}\n")


def _errors(title, rows, names):
    lines = []
    for key, row in rows.items():
        means = _means(row)
        best = min(means, key=means.get)
        cells = {name: f"{mean:.3g}" for name, mean in means.items()}
        cells[best] = f"**{cells[best]}**"
        lines.append([*key, *(cells.get(name, "") for name in names)])
    _section(f"{title}, mean over seeds", ["plant", "scenario", *names], lines)


def _costs(trials, names):
    cells, simulation = {}, {}
    for trial in trials:
        seconds, step = trial.result["training_seconds"], trial.result["step_seconds"]
        text = f"{seconds:.1f} / {step * 1e6:,.0f} / {trial.peak_memory_mb or math.nan:.0f}"
        cells.setdefault(trial.settings["plant"], {})[trial.settings["estimator"]] = text
        simulation[trial.settings["plant"]] = f"{trial.result['simulation_seconds']:.0f}"
    names = [name for name in names if any(name in row for row in cells.values())]
    lines = [
        [plant, simulation[plant], *(row.get(name, "") for name in names)]
        for plant, row in sorted(cells.items())
    ]
    _section(
        "Seconds to train or tune / µs a step / peak MB",
        ["plant", "seconds to simulate", *names],
        lines,
    )


def _losses(whole, settled):
    lines = []
    for key in whole:
        results = [_against_best(table[key]) for table in (whole, settled)]
        if any(ratio > 1 for _, ratio in results):
            lines.append([*key, *(f"{r:.3g} × {peer}" if r > 1 else "won" for peer, r in results)])
    _section("The rows that we lose", ["plant", "scenario", "whole", "settled"], lines)


def _targets(whole, settled, races):
    print("### Targets\n")
    targets = Targets()
    for race in races:
        what, result = f"{race.settings['plant']}: sooner at the GRU's best error", race.result
        if result["error"] <= result["gru_error"]:
            targets.check(what, result["gru_seconds"] / result["seconds"], "≥", 10, "×")
        else:
            targets.row(what, f"not in {result['seconds']:.3g} s", "≥ 10 ×", met=False)
    ratios = [_against_best(row)[1] for row in whole.values()]
    won = 100 * statistics.fmean(ratio <= 1 for ratio in ratios)
    targets.check("whole RSSE: rows where ours is best", won, "≥", 80, "%")
    for factor in (1.05, 1.5):
        near = 100 * statistics.fmean(ratio <= factor for ratio in ratios)
        targets.note(f"whole RSSE: rows within {factor} × of the best", near, "%")
    targets.check("whole RSSE: worst ratio to the best", max(ratios), "≤", 1.5, "×")
    for (plant, scenario), row in settled.items():
        means = _means(row)
        for peer, factor in (("ekf", 3), ("ekf_parameters", 1)):
            if scenario == "mismatch" and peer in means:
                what = f"{plant}, parameters off, settled: better than {peer}"
                targets.check(what, means[peer] / means[OURS], "≥", factor, "×")
    for name, rows in (("whole", whole), ("settled", settled)):
        spreads = [max(row[OURS]) / min(row[OURS]) for row in rows.values() if len(row[OURS]) > 1]
        if spreads:
            targets.note(
                f"{name} RSSE: worst seed over best, median row", statistics.median(spreads), "×"
            )
            targets.check(
                f"{name} RSSE: worst seed over best, worst row", max(spreads), "≤", 1.3, "×"
            )
