"""Markdown tables of measured figures beside their targets."""

import operator

_RELATIONS = {"≤": operator.le, "≥": operator.ge, "<": operator.lt, ">": operator.gt}


def markdown(header, rows):
    """Return a Markdown table. Floats get three significant digits."""
    lines = [header, ["---"] * len(header), *rows]
    cells = [[f"{c:.3g}" if isinstance(c, float) else str(c) for c in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


class Targets:
    """Prints each row as it is measured, so that a run that is stopped still shows its figures."""

    def __init__(self):
        print(markdown(["", "measured", "target", ""], []), flush=True)

    def check(self, what, measured, relation, target, unit=""):
        """Print a figure with its target; `relation` is one of ≤, ≥, < and >."""
        met = _RELATIONS[relation](measured, target)
        self.row(what, f"{measured:.3g} {unit}", f"{relation} {target:.3g} {unit}", met)

    def note(self, what, measured, unit=""):
        """Print a figure that has no target."""
        self.row(what, f"{measured:.3g} {unit}")

    def row(self, what, measured, target="", met=None):
        """Print a row from text."""
        verdict = "" if met is None else "met" if met else "**missed**"
        print(f"| {what} | {measured.strip()} | {target.strip()} | {verdict} |", flush=True)
