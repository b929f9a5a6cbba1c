"""The default observer on the paper's two data sets, for budgets of 3, 60 and 600 seconds."""

import nlox_ctrl as nc
from benchmarks import cases
from benchmarks.table import Targets


def measure(table, name, seconds, quick, whole=None, settled=None):
    training, tests = cases.paper_data(name, quick)
    observer = nc.train(training, seconds=1 if quick else seconds)
    result, label = cases.score(observer, tests, training), f"{name}, `seconds={seconds}`"
    for kind, value, target in (
        ("whole", result.rsse, whole),
        ("settled", result.rsse_settled, settled),
    ):
        if target is None:
            table.note(f"{label}, {kind} RSSE", value)
        else:
            table.check(f"{label}, {kind} RSSE", value, "≤", target)
    info = observer.info
    spent = f"{info['seconds']:.1f} s, {info['steps']:,} updates, {info['parameters']:,} weights"
    table.row(f"{label}, spent", spent)
    return result


def short(table, quick):
    measure(table, "bioreactor", 3, quick, whole=0.0115)
    measure(table, "williams-otto", 3, quick, whole=0.02)


def minute(table, quick):
    measure(table, "bioreactor", 60, quick, whole=0.0075, settled=0.001)


def long(table, quick):
    training, tests = cases.paper_data("williams-otto", quick)
    plant = cases.PAPER_RUNS["williams-otto"][0].plant
    ekf = cases.score(nc.tune(nc.EKF, plant, training[:14]), tests, training)
    table.note("williams-otto, tuned EKF with the exact model, whole RSSE", ekf.rsse)
    sooner = measure(table, "williams-otto", 60, quick, whole=0.011, settled=0.0006)
    later = measure(table, "williams-otto", 600, quick, settled=ekf.rsse_settled)
    for kind, figure in (("whole", "rsse"), ("settled", "rsse_settled")):
        ratio = getattr(later, figure) / getattr(sooner, figure)
        table.check(f"williams-otto, 600 s over 60 s, {kind}", ratio, "≤", 1, "×")


if __name__ == "__main__":
    quick, parts = cases.options(__doc__, {"short": short, "minute": minute, "long": long})
    table = Targets()
    for part in parts:
        part(table, quick)
