"""Answers "can I deploy this?", and says where another estimator does better."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nlox_ctrl.control.closed_loop import Loops, mean_cost
from nlox_ctrl.core.errors import NloxWarning
from nlox_ctrl.core.metrics import SETTLED_FROM
from nlox_ctrl.core.text import listing, printable
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.observer import Observer
from nlox_ctrl.studies.comparison import Comparison
from nlox_ctrl.studies.judging import checks
from nlox_ctrl.studies.judging.checks import Check, Outcome
from nlox_ctrl.studies.judging.evidence import MIN_LABELS, Evidence, held_out_rmse, is_training_data

# Errors, and closed-loop costs, that differ by less than these factors count as equal.
ERROR_MARGIN = 1.1
COST_MARGIN = 1.02
_MODEL_BASED = {"ekf": "The EKF", "ukf": "The UKF", "mhe": "MHE", "pf": "The particle filter"}
_SPOKEN = _MODEL_BASED | {"linear": "The linear observer"}
_REMEDY = (
    "More data from the conditions that you will meet, or longer training, may help; "
    "if not, the sensors may say too little about the states."
)
_NO_TEST = (
    "What is missing is a test on labelled runs that played no part in training: give nlox train "
    "--test or --test-from, or pass them to nlox compare, or as test_runs to write_report."
)
_SHORT_TEST = (
    f"The test is too short: a state needs {MIN_LABELS} labels, not counting the first "
    f"{SETTLED_FROM} samples of each run. Test on more labelled runs."
)


@dataclass(frozen=True)
class Verdict:
    """The answer in a few words, why, the checks behind it, and how the alternatives did."""

    outcome: Outcome
    answer: str
    reason: str
    checks: list[Check]
    alternatives: list[str]

    def __str__(self) -> str:
        """The answer, and each finding that calls for care."""
        concerns = [check for check in self.checks if check.outcome in ("fail", "caution")]
        lines = [f"Can I deploy this? {self.answer} {self.reason}"]
        return "\n".join(map(printable, lines + [f"- {c.title}: {c.finding}" for c in concerns]))


def split_held_out(
    observer: Observer, seen: list[Trajectory], tests: list[Trajectory]
) -> tuple[list[Trajectory], list[Trajectory]]:
    """Return (training runs, test runs). Tests that were trained on count as training runs."""
    if tests and is_training_data(observer, tests):
        message = "The test runs are this observer's training data, and are reported as such."
        warnings.warn(message, NloxWarning, stacklevel=3)
        return tests, []
    return seen, tests


def judge(
    observer: Observer,
    evidence: Evidence,
    *,
    name: str,
    comparison: Comparison | None,
    loops: Loops,
    tolerances: Mapping[str, float],
) -> Verdict:
    """Apply every check. `name` is the observer's name in `comparison` and `loops`."""
    accuracy, control = checks.accuracy(observer, evidence, tolerances), checks.control(loops, name)
    results = [
        accuracy,
        checks.peak(observer, evidence, tolerances),
        checks.bounds(observer, evidence),
        *checks.last_lab_value(observer, evidence),
        checks.bands(observer, evidence),
        *checks.band_width(observer, evidence, tolerances),
        checks.restart(evidence.cold_start),
        checks.alarms(evidence),
        control,
        checks.training(observer),
        *checks.retraining(observer),
    ]
    failed, uncertain = (
        [f"“{check.title}”" for check in results if check.outcome == outcome]
        for outcome in ("fail", "caution")
    )
    outcome: Outcome
    if failed:
        outcome, answer = "fail", "No."
        reason = f"It fails on {listing(failed)}."
        # A retraining's finding has its own remedy.
        reason += f" {_REMEDY}" * (failed != ["“Retraining”"])
    elif observer.is_latent:
        outcome, answer = "unchecked", "Not as an estimator of physical states."
        reason = (
            "It was trained with no state labels, so its latent states have no physical meaning. "
            "It can predict the outputs. To attach physical states, train it on with lab samples."
        )
    elif not evidence.held_out or accuracy.outcome == "unchecked":
        outcome, answer = "unchecked", "Not yet: test it on new data first."
        reason = f"No check fails{f', but see {listing(uncertain)} below' if uncertain else ''}. "
        reason += _SHORT_TEST if evidence.held_out else _NO_TEST
    elif uncertain:
        outcome, answer = "caution", "Only with care."
        reason = f"No check fails, but see {listing(uncertain)} below."
    else:
        outcome, answer = "pass", "Yes, in conditions like those tested."
        reason = "It passes on runs that played no part in training, and in a closed loop."
        if control.outcome != "pass":
            reason = "It passes on runs that played no part in training. Next, try it in a loop."
    if observer.lab_delay is not None:
        reason += _with_lab_results(observer, evidence)
    if comparison is None:
        alternatives = _from_training(observer)
    else:
        others = (other for other in comparison.results if other != name)
        alternatives = [_from_comparison(comparison, loops, name, other) for other in others]
    return Verdict(outcome, answer, reason, results, alternatives)


def _with_lab_results(observer: Observer, evidence: Evidence) -> str:
    if not evidence.held_out:
        return " Its errors are those with no lab results, which will correct it in service."
    fed, delay = held_out_rmse(observer, evidence), max(observer.lab_delay or 0, 1)
    changes = [
        f"{name} would go from {own:.3g} to {checks.quantity(alone, observer.units.get(name, ''))}"
        for name, own, alone in zip(observer.x_names, fed, evidence.rmse_without_lab, strict=True)
        if not np.isnan(own + alone)
    ]
    return (
        f" It was judged with test labels fed back as lab results, {delay:,} samples late and at "
        f"most one every {delay:,} samples."
    ) + f" Without them, the RMS error of {listing(changes)}." * bool(changes)


def _from_training(observer: Observer) -> list[str]:
    validation = observer.info.get("validation") or {}
    ours, linear = validation.get("rsse_settled"), validation.get("linear_rsse_settled")
    notes = ["No EKF was compared. If you have a good model of the plant, one may well do better."]
    if ours and linear and observer.info.get("structure") != "linear":
        figures = f"(settled RSSE {linear:.2g} against {ours:.2g} on the validation data)"
        if linear <= ERROR_MARGIN * ours:
            notes.insert(0, f"A linear observer does as well {figures}, and is simpler.")
        else:
            notes.insert(0, f"A linear observer does worse {figures}.")
    return notes


def _from_comparison(comparison: Comparison, loops: Loops, name: str, other: str) -> str:
    ours, theirs = comparison.results[name].score, comparison.results[other].score
    rival_name = _SPOKEN.get(other, f"“{other}”")
    wins = [
        f"{when} (RSSE {rival:.2g} against {own:.2g})"
        for when, rival, own in (
            ("once settled", theirs.rsse_settled, ours.rsse_settled),
            ("over whole runs", theirs.rsse, ours.rsse),
        )
        if ERROR_MARGIN * rival < own
    ]
    better = np.flatnonzero(ERROR_MARGIN * theirs.rmse_settled < ours.rmse_settled)
    if len(better) and not wins:
        wins.append(f"on {listing(comparison.x_names[i] for i in better)}, though not overall")
    if name in loops and other in loops:
        own, rival = mean_cost(loops[name]), mean_cost(loops[other])
        if own - rival > (COST_MARGIN - 1) * abs(rival):
            wins.append(f"in the loop (cost {rival:.3g} against {own:.3g})")
    if wins:
        caveat = " It relies on a model of the plant, and is only as good as that model."
        return f"{rival_name} does better {listing(wins)}.{caveat * (other in _MODEL_BASED)}"
    if not np.isfinite(theirs.rsse):
        return f"{rival_name} diverged."
    settled = not np.isnan(ours.rsse_settled)
    own, rival = (ours.rsse_settled, theirs.rsse_settled) if settled else (ours.rsse, theirs.rsse)
    figures = f"({'settled ' * settled}RSSE {rival:.2g} against {own:.2g})"
    return f"{rival_name} does {'as well' if rival <= ERROR_MARGIN * own else 'worse'} {figures}."
