"""The rules by which an observer is judged. Each check states its own rule."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from nlox_ctrl.blocks.block import DEFAULT_LEVEL, normal_quantile
from nlox_ctrl.control.closed_loop import TRUE_STATE, Loops, extra_cost
from nlox_ctrl.core.metrics import SETTLED_FROM
from nlox_ctrl.core.text import flag_name, listing, percent
from nlox_ctrl.observer import Observer
from nlox_ctrl.studies.judging.evidence import (
    ALARMS,
    MIN_LABELS,
    SETTLED_GAP,
    ColdStart,
    Evidence,
    held_out_rmse,
)

Outcome = Literal["pass", "caution", "fail", "unchecked"]

# Each pair is the limit for a pass, and the limit past which the check fails.
ERROR_OVER_SPREAD = 0.2, 0.5
BAND_COVERAGE = 0.8, 0.5
# As shares of the band needed when always guessing the mean, and as multiples of a tolerance.
BAND_WIDTH, TOLERATED_WIDTH = (0.5, 0.75), (3, 5)
ALARM_SHARE = 0.05, 0.2
EXTRA_COST = 0.1, 0.5
_PREDICTION = (
    "There are no states to judge. Predicting up to {} samples ahead on the validation data, "
    "its RMS error, as a share of the range, is {}."
)


@dataclass(frozen=True)
class Check:
    """What was found, and the rule that turned it into an outcome."""

    title: str
    rule: str
    outcome: Outcome
    finding: str


def accuracy(observer: Observer, evidence: Evidence, tolerances: Mapping[str, float]) -> Check:
    """Judge each state's settled error on held-out data, against its tolerance or its spread."""
    good, bad = ERROR_OVER_SPREAD
    check = partial(
        Check,
        "Accuracy",
        f"Each state's held-out RMS error from sample {SETTLED_FROM} on is at most {good:.0%} of "
        f"its standard deviation in training; above {bad:.0%} it fails. Always guessing the mean "
        "scores 100%. A state with a tolerance passes within it, and fails outside it.",
    )
    names, rmse = observer.x_names, held_out_rmse(observer, evidence)
    if prediction := observer.info.get("prediction"):
        errors = (f"{percent(v)} in {y}" for y, v in prediction["nrmse"].items() if v is not None)
        return check("unchecked", _PREDICTION.format(prediction["horizon"], listing(errors)))
    if np.isnan(rmse).all():
        return check("unchecked", "There are too few held-out labels to measure the error.")
    spread = observer.signals.x.scale
    allowed = np.array([tolerances.get(name, np.nan) for name in names])
    over_good, over_bad = (rmse / np.where(allowed > 0, allowed, s * spread) for s in (good, bad))
    outcome = grade(any(over_good > 1), any(over_bad > 1))
    worst = int(np.nanargmax(over_bad if outcome == "fail" else over_good))
    name, unit = names[worst], observer.units.get(names[worst], "")
    yardstick = (
        f"against a tolerance of {quantity(tolerances[name], unit)}"
        if name in tolerances
        else f"which is {percent(rmse[worst] / spread[worst])} of its standard deviation"
    )
    subject = f"The worst state, {name}," if len(names) > 1 else name
    data = "the test runs" if evidence.held_out else "the data that training set aside"
    finding = f"{subject} is off by {quantity(rmse[worst], unit)} (RMS) on {data}, {yardstick}."
    unlabelled = [name for name, error in zip(names, rmse, strict=True) if np.isnan(error)]
    if unlabelled:
        finding += f" There are too few labels to judge {listing(unlabelled)}."
    return check("caution" if unlabelled and outcome == "pass" else outcome, finding)


def bands(observer: Observer, evidence: Evidence) -> Check:
    """Judge whether the bands hold as many true values as they claim."""
    good, bad = BAND_COVERAGE
    check = partial(
        Check,
        "Error bands",
        f"The {DEFAULT_LEVEL:.0%} band holds at least {good:.0%} of each state's true values in "
        f"the test runs; under {bad:.0%} it fails.",
    )
    if not observer.has_bands:
        return check("caution", "This observer has none, so it cannot say how wrong it may be.")
    held = np.where(evidence.labels >= MIN_LABELS, evidence.band_coverage, np.nan)
    if not evidence.held_out or np.isnan(held).all():
        return check("unchecked", "It takes labelled test runs to check them.")
    worst = int(np.nanargmin(held))
    return check(
        grade(held[worst] < good, held[worst] < bad),
        f"The {DEFAULT_LEVEL:.0%} band holds {percent(held[worst])} of the true values of "
        f"{observer.x_names[worst]}" + (", the lowest of any state." if len(held) > 1 else "."),
    )


def band_width(
    observer: Observer, evidence: Evidence, tolerances: Mapping[str, float]
) -> list[Check]:
    """Judge whether the bands are narrow enough to act on. With no bands there is no check."""
    if np.isnan(evidence.band_half_width).all():
        return []
    names, blind = observer.x_names, normal_quantile(DEFAULT_LEVEL) * observer.signals.x.scale
    allowed = [
        np.multiply(TOLERATED_WIDTH, tolerances[name])
        if name in tolerances
        else np.multiply(BAND_WIDTH, own)
        for name, own in zip(names, blind, strict=True)
    ]
    over_good, over_bad = evidence.band_half_width / np.transpose(allowed)
    outcome = grade(any(over_good > 1), any(over_bad > 1))
    worst = int(np.argmax(over_bad if outcome == "fail" else over_good))
    half, limit = (
        quantity(v, observer.units.get(names[worst], ""))
        for v in (evidence.band_half_width[worst], allowed[worst][0])
    )
    rule = (
        "Each state's mean band is at most {:.0%} of the one that guessing its mean would need; "
        "above {:.0%} it fails. With a tolerance, the limits are {} and {} times that."
    ).format(*BAND_WIDTH, *TOLERATED_WIDTH)
    finding = f"The band of {names[worst]} is ±{half} on average, against a limit of {limit}."
    return [Check("Band width", rule, outcome, finding)]


def restart(cold: ColdStart) -> Check:
    """Judge whether a restarted observer finds its way back."""
    check = partial(
        Check,
        "Cold start",
        f"Restarted in mid-run, it comes to within {SETTLED_GAP:.0%} of each state's range of a "
        "copy that kept running, and stays there.",
    )
    if cold.settles_after is None:
        return check(
            "caution",
            f"{len(cold.gap):,} samples after a restart it is still {percent(cold.gap[-1])} of "
            "a state's range away. Keep its state across restarts.",
        )
    if cold.settles_after == 0:
        return check("pass", "After a restart it is settled from the first sample on.")
    return check("pass", f"After a restart it is settled from sample {cold.settles_after:,} on.")


def alarms(evidence: Evidence) -> Check:
    """Judge whether an operator would leave its alarm switched on."""
    good, bad = ALARM_SHARE
    raised = {flag: share for flag, share in evidence.flags.items() if flag in ALARMS and share}
    data = "test" if evidence.held_out else "training"
    finding = f"It raises an alarm on {percent(evidence.alarms)} of the {data} samples"
    if raised:
        finding += f"; most often: {flag_name(max(raised, key=lambda flag: raised[flag]))}"
    if evidence.alarms > good:
        finding += ". If they are healthy, calibrate it on such runs"
    return Check(
        "Alarms",
        f"At most {good:.0%} of the samples have an alarm: any flag but those of warming up and of "
        f"missing values. Above {bad:.0%} it fails.",
        grade(evidence.alarms > good, evidence.alarms > bad),
        finding + ".",
    )


def control(loops: Loops, name: str) -> Check:
    """Judge the cost of feedback through the observer, against feedback of the true state."""
    good, bad = EXTRA_COST
    check = partial(
        Check,
        "Closed loop",
        f"The controller's cost is at most {good:.0%} above its cost given the true state, with "
        f"no more failed solves; above {bad:.0%} it fails.",
    )
    if not loops:
        return check("unchecked", "It was not tried in a control loop.")
    if not loops[name]:
        return check("fail", "The loop diverged.")
    if not loops.get(TRUE_STATE):
        return check("unchecked", f"There is no loop named {TRUE_STATE!r} to compare it with.")
    extra = extra_cost(loops, name)
    failures, ideal = (sum(loop.failures for loop in loops[key]) for key in (name, TRUE_STATE))
    finding = (
        f"Control through it costs {percent(abs(extra))} {'less' if extra < 0 else 'more'} "
        "than control with the true state."
    )
    if failures:
        finding += f" {failures:,} solves failed, against {ideal:,} with the true state."
    return check(grade(extra > good or failures > ideal, extra > bad), finding)


def training(observer: Observer) -> Check:
    """Pass on what training had to say."""
    judged = (observer.info.get("retraining") or {}).get("finding")
    notes = [str(note) for note in observer.info.get("warnings") or [] if note != judged]
    if observer.info.get("interrupted"):
        notes.append("Training was interrupted before its end.")
    rule = "Training ran to its end and gave no warning."
    return Check("Training", rule, grade(bool(notes), False), " ".join(notes) or "No warnings.")


def quantity(value: float, unit: str) -> str:
    return f"{value:.3g} {unit}".strip()


def grade(uncertain: bool, failed: bool) -> Outcome:
    return "fail" if failed else "caution" if uncertain else "pass"


# A peak may be this many times the RMS error that is allowed.
PEAK_FACTOR = 5
IMPOSSIBLE_SHARE = 0.05
LEAST_LAB_VALUES = 5


def peak(observer: Observer, evidence: Evidence, tolerances: Mapping[str, float]) -> Check:
    """Judge the largest error. An alarm does not excuse it: the estimate is still needed then."""
    good, bad = (PEAK_FACTOR * share for share in ERROR_OVER_SPREAD)
    check = partial(
        Check,
        "Peak error",
        f"No settled error is more than {good:g} standard deviation of its state, or "
        f"{PEAK_FACTOR} times its tolerance; above {bad / good:g} times that it fails.",
    )
    peaks, names = evidence.extremes.peaks, observer.x_names
    if not evidence.held_out or all(np.isnan(found.error) for found in peaks):
        return check("unchecked", "It takes labelled test samples to measure it.")
    usual = zip(names, ERROR_OVER_SPREAD[0] * observer.signals.x.scale, strict=True)
    allowed = PEAK_FACTOR * np.array([tolerances.get(name, rms) for name, rms in usual])
    over = [found.error for found in peaks] / allowed
    worst = int(np.nanargmax(over))
    found, unit = peaks[worst], observer.units.get(names[worst], "")
    return check(
        grade(over[worst] > 1, over[worst] > bad / good),
        f"{names[worst]} is off by {quantity(found.error, unit)} at sample {found.sample:,} of "
        f"test run {found.run}, against a limit of {quantity(allowed[worst], unit)}."
        + " An alarm was on."
        * found.alarmed,
    )


def bounds(observer: Observer, evidence: Evidence) -> Check:
    """Judge whether the estimates are values that the states can have."""
    check = partial(
        Check,
        "Bounds",
        f"No estimate lies outside its state's bounds; above {IMPOSSIBLE_SHARE:.0%} of them it "
        f"fails. With no bounds and no negative true value, at most {IMPOSSIBLE_SHARE:.0%} of the "
        "estimates are negative.",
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
    """Compare it with holding each lab value until the next. No lab values give no check."""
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
            "At the lab values, its RMS error is below that of holding the previous lab value.",
            grade(ours > theirs, False),
            f"For {name} it is off by {quantity(ours, unit)}, and the last lab value by "
            f"{quantity(theirs, unit)}, over {int(found.lab_labels[worst]):,} values.",
        )
    ]


def retraining_rows(observer: Observer) -> list[list[str]]:
    """Return a header, and a row for each state on each part of the data."""
    rows = [["data", "state", "RMS error before", "after", "labels"]]
    for part in observer.info["retraining"]["errors"]:
        labels = "held out" if part["held_out"] else "trained on"
        for name in (name for name in observer.x_names if part["after"][name] is not None):
            unit = observer.units.get(name, "")
            errors = (quantity(part[key][name], unit) for key in ("before", "after"))
            rows.append([part["data"], name, *errors, labels])
    return rows


def retraining(observer: Observer) -> list[Check]:
    """Judge whether retraining learned the new data and kept the old, if it was retrained."""
    found = observer.info.get("retraining")
    if not found:
        return []
    rule = "Retraining lowers the error on the new data. If it forgets the old data, it fails."
    outcome = grade(found["outcome"] != "kept", found["outcome"] == "forgot")
    return [Check("Retraining", rule, outcome, found["finding"])]
