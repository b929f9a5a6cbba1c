"""The rules on what `extremes.py` measures."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np

from nlox_ctrl.observer import Observer
from nlox_ctrl.studies.judging.checks import ERROR_OVER_SPREAD, Check, grade, quantity
from nlox_ctrl.studies.judging.evidence import Evidence
from nlox_ctrl.text import percent

# A peak may be this many times the RMS error that is allowed.
PEAK_FACTOR = 5
IMPOSSIBLE_SHARE = 0.05
LEAST_LAB_VALUES = 5


def peak(observer: Observer, evidence: Evidence, tolerances: Mapping[str, float]) -> Check:
    """Judge the largest error that the status does not warn of."""
    good, bad = (PEAK_FACTOR * share for share in ERROR_OVER_SPREAD)
    check = partial(
        Check,
        "Peak error",
        f"No settled error without an alarm is over {good:g} standard deviation of its state, or "
        f"{PEAK_FACTOR} times its tolerance; above {bad / good:g} times that it fails.",
    )
    peaks, names = evidence.extremes.peaks, observer.x_names
    if not evidence.held_out or all(np.isnan(found.error) for found in peaks):
        return check("unchecked", "It takes labelled test samples with no alarm to measure it.")
    usual = zip(names, ERROR_OVER_SPREAD[0] * observer.signals.x.scale, strict=True)
    allowed = PEAK_FACTOR * np.array([tolerances.get(name, rms) for name, rms in usual])
    over = [found.error for found in peaks] / allowed
    worst = int(np.nanargmax(over))
    found, unit = peaks[worst], observer.units.get(names[worst], "")
    return check(
        grade(over[worst] > 1, over[worst] > bad / good),
        f"{names[worst]} is off by {quantity(found.error, unit)} at sample {found.sample:,} of "
        f"test run {found.run}, against a limit of {quantity(allowed[worst], unit)}.",
    )


def bounds(observer: Observer, evidence: Evidence) -> Check:
    """Judge whether the estimates are values that the states can have."""
    check = partial(
        Check,
        "Bounds",
        f"No estimate lies outside its state's bounds; above {IMPOSSIBLE_SHARE:.0%} of them it "
        "fails. With no bounds, as few are negative if no true value is.",
    )
    found, remedy = evidence.extremes, "Train it with bounds=, or --bounds."
    if found.outside.any():
        worst = int(found.outside.argmax())
        low, high = found.bounds[:, worst]
        return check(
            grade(True, found.outside[worst] > IMPOSSIBLE_SHARE),
            f"{percent(found.outside[worst])} of the estimates of {observer.x_names[worst]} lie "
            f"outside {low:g} to {high:g}. {remedy}",
        )
    if not observer.is_latent and found.negative.max() > IMPOSSIBLE_SHARE:
        return check(
            "caution",
            f"{percent(found.negative.max())} of the estimates of "
            f"{observer.x_names[found.negative.argmax()]} are negative, and no true value is. "
            f"{remedy}",
        )
    if np.isinf(found.bounds).all():
        return check("unchecked", "No state has bounds.")
    return check("pass", "Every estimate lies within its state's bounds.")


def last_lab_value(observer: Observer, evidence: Evidence) -> list[Check]:
    """Judge it against holding each lab value until the next. With no lab values there is none."""
    found = evidence.extremes
    states = np.flatnonzero(found.lab_labels >= LEAST_LAB_VALUES)
    if not evidence.held_out or not len(states):
        return []
    worst = max(states, key=lambda j: found.lab_errors[0, j] / (found.lab_errors[1, j] + 1e-300))
    name, (ours, theirs) = observer.x_names[worst], found.lab_errors[:, worst]
    unit = observer.units.get(name, "")
    return [
        Check(
            "Last lab value",
            "At each lab value, it is closer (RMS) than the lab value before was.",
            grade(ours > theirs, False),
            f"For {name} it is off by {quantity(ours, unit)}, and the last lab value by "
            f"{quantity(theirs, unit)}, over {int(found.lab_labels[worst]):,} values.",
        )
    ]
