"""Checks a plant against the assumptions of the theory."""

from __future__ import annotations

import contextlib
from itertools import compress

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array, Mask
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.text import listing
from nlox_ctrl.diagnostics.findings import Basis, Diagnosis, Finding
from nlox_ctrl.diagnostics.lie import LieTest, NoSeries, Rank, cut_off
from nlox_ctrl.diagnostics.stability import NominalRuns, convergence, incremental_stability
from nlox_ctrl.plants.integration import quietly
from nlox_ctrl.plants.plant import Plant

_RANK_POINTS = 8
# A direction is faint if a whole range of it moves the outputs by less than this share of theirs.
FAINT = 1e-4
_NOISE = 1e-6


def observability(survey: NominalRuns) -> list[Finding]:
    """Return the findings `observable`, `detectable` and `visibility`."""
    unlinked, exact, directions = cut_off(survey.plant), _exact_ranks(survey), _directions(survey)
    rank = max(exact, key=lambda found: found.rank, default=None)
    if rank is None and directions is not None:
        lost = directions[0] < _NOISE
        rank = Rank(int((~lost).sum()), 0, _involved(directions[1][lost]) | unlinked, False)
    if rank is None:
        verdict = "The equations can be neither expanded in series nor linearised along a run."
        names = ("observable", "detectable", "visibility")
        return [Finding(name, "not applicable", verdict) for name in names]
    return [
        _observable(survey, rank, unlinked, exact),
        _detectable(survey, rank, unlinked, directions is not None),
        _visibility(survey, rank, directions),
    ]


def _exact_ranks(survey: NominalRuns) -> list[Rank]:
    found = []
    with contextlib.suppress(NoSeries):
        test = LieTest(survey.plant)
        for _ in range(_RANK_POINTS):
            with contextlib.suppress(ArithmeticError):
                found.append(test.rank_at(survey.draw_state(), survey.draw_input()))
                if found[-1].rational and not found[-1].hidden.any():
                    break
    return found


def _observable(survey: NominalRuns, rank: Rank, unlinked: Mask, exact: list[Rank]) -> Finding:
    plant, size = survey.plant, len(unlinked)
    hidden = list(compress(plant.x_names, rank.hidden))
    later = "later samples" if plant.discrete else "Lie derivatives"
    evidence = (
        f"the Jacobian of the outputs and their {later} up to order {rank.order} has"
        if exact
        else "the equations have no exact series, but the outputs' sensitivity along a run has"
    ) + f" rank {rank.rank} of {size}"
    if not hidden:
        verdict = f"The outputs tell nearby states apart: {evidence}."
    elif not plant.outputs:
        verdict = "The plant has no outputs, so no state can be seen."
    else:
        verdict = f"{listing(hidden)} cannot be seen from the outputs: {evidence}."
        if unlinked.any():
            names = listing(list(compress(plant.x_names, unlinked)))
            verdict += f" No chain of equations leads from {names} to an output."
        if size - rank.rank < len(hidden):
            verdict += " The outputs fix only some combinations of these states."
    if lower := sum(other.rank < rank.rank for other in exact):
        verdict += f" But at {lower} of {len(exact)} sampled points the rank was lower."
    # Full rank at one point carries over to nearly all. A lack of it needs a structural reason.
    proved = bool(unlinked.any()) if hidden else rank.rational
    values = {"rank": rank.rank, "states": size, "hidden_states": hidden}
    values["order"] = rank.order if exact else None
    return Finding("observable", "proved" if proved else "estimated", verdict, not hidden, values)


def _detectable(survey: NominalRuns, rank: Rank, unlinked: Mask, linearised: bool) -> Finding:
    name, hidden = "detectable", listing(list(compress(survey.plant.x_names, rank.hidden)))
    if not hidden:
        basis: Basis = "proved" if rank.rational else "estimated"
        return Finding(name, basis, "It is observable, and so detectable too.", True)
    if rank.rank + unlinked.sum() == len(unlinked):
        found = convergence(survey, unlinked)
        holds, values = found.holds, dict(vars(found))
        verdict = f"Runs that start apart in {hidden} alone {found.describe()}."
    elif linearised:
        halfway, left = _kalman_error(*survey.linearised)
        samples = len(survey.linearised[0])
        holds = True if left < 0.01 else None if left < 0.99 * halfway else False
        values = {"samples": samples, "left": left}
        verdict = (
            f"A Kalman filter on the plant, linearised along a run, kept {100 * left:.3g}% of its "
            f"worst first error after {samples} samples."
        )
    else:
        return Finding(name, "not applicable", "The plant has no bounded run to linearise along.")
    verdict += {
        True: f" So an observer can still estimate {hidden}, as fast as the plant forgets.",
        None: " That is too slow for this test to decide.",
        False: f" So an error in {hidden} can last for ever. Add a sensor that responds to it.",
    }[holds]
    return Finding(name, "estimated", verdict, holds, values)


def _kalman_error(steps: Array, outputs: Array) -> tuple[float, float]:
    """Return the share of the worst first error that is left halfway, and at the end."""
    identity = np.eye(steps.shape[1])
    covariance, error, left = identity, identity, []
    for step, output in zip(steps, outputs, strict=True):
        innovation = output @ covariance @ output.T + FAINT * np.eye(len(output))
        gain = np.linalg.solve(innovation, output @ covariance).T
        closed = step @ (identity - gain @ output)
        covariance = closed @ covariance @ closed.T + FAINT * step @ gain @ gain.T @ step.T
        covariance, error = covariance + identity, closed @ error
        left.append(float(np.linalg.norm(error, 2)))
    return left[len(left) // 2], left[-1]


def _directions(survey: NominalRuns) -> tuple[Array, Array] | None:
    """Return how far each direction of the first state moves the outputs, and the directions."""
    if not survey.runs:
        return None
    try:
        steps, outputs = survey.linearised
    except RuntimeError:
        return None
    if not (np.isfinite(steps).all() and np.isfinite(outputs).all()):
        return None
    transition = np.eye(steps.shape[1])
    rows = [np.zeros_like(transition)]
    for step, output in zip(steps, outputs, strict=True):
        rows.append(output @ transition)
        transition = step @ transition
        # On a chaotic run, the growth of one direction would drown the others in rounding.
        if abs(transition).max() > 1 / FAINT:
            break
    _, strengths, directions = np.linalg.svd(np.vstack(rows), full_matrices=False)
    return strengths, directions


def _involved(directions: Array) -> Mask:
    """Mark the states that have a real share in these orthonormal directions."""
    return np.linalg.norm(directions, axis=0) > 0.1


def _visibility(survey: NominalRuns, rank: Rank, directions: tuple[Array, Array] | None) -> Finding:
    name = "visibility"
    if directions is None or not rank.rank:
        reason = "has no bounded run to linearise along" if rank.rank else "shows no state"
        return Finding(name, "not applicable", f"The plant {reason}.")
    strengths, vectors = directions[0][: rank.rank], directions[1][: rank.rank]
    faint = strengths < FAINT
    states = list(compress(survey.plant.x_names, _involved(vectors[faint])))
    verdict = (
        f"Along a simulated run, {rank.rank - faint.sum()} of the {rank.rank} observable "
        f"directions move the outputs by over {FAINT:.2%} of their range when the state is off by "
        f"its whole range (the weakest by {strengths[-1]:.2g} ranges)."
    )
    if faint.any():
        verdict += (
            f" The others, in {listing(states) or 'many states'}, are too faint for a real "
            "sensor: there an estimate relies on the plant forgetting its first state."
        )
    values = {"strengths": strengths.tolist(), "faint_states": states}
    return Finding(name, "estimated", verdict, not faint.any(), values)


NAME = "input_affine"
POINTS = 100
_ROUNDING = 1e-9


def input_affine(survey: NominalRuns) -> Finding:
    names = survey.plant.u_names
    if not names:
        return Finding(NAME, "not applicable", "The plant has no inputs.")
    each = np.eye(len(names), dtype=bool)
    curved = [name for name, moved in zip(names, each, strict=True) if _bends(survey, moved)]
    values = {"nonlinear_inputs": curved}
    if curved or _bends(survey, np.ones(len(names), dtype=bool)):
        cause = f"are not linear in {listing(curved)}" if curved else "multiply inputs together"
        verdict = (
            f"The dynamics {cause}. The paper's structure assumes the form f(x) + g(x) u, so it "
            "can only approximate this plant. The default structure makes no such assumption."
        )
        return Finding(NAME, "proved", verdict, False, values)
    verdict = "The dynamics have the form f(x) + g(x) u, as the paper's structure assumes"
    if _linear_as_written(survey.plant):
        return Finding(NAME, "proved", f"{verdict}.", True, values)
    return Finding(NAME, "estimated", f"{verdict}, at {POINTS} sampled points.", True, values)


def _bends(survey: NominalRuns, moved: Mask) -> bool:
    """Look for a counterexample: a midpoint of two inputs whose effect is not the mean effect."""
    for _ in range(POINTS):
        x, first = survey.draw_state(), survey.draw_input()
        second = np.where(moved, survey.draw_input(), first)
        inputs = np.column_stack([first, (first + second) / 2, second])
        rates = survey.plant.f(x, inputs, survey.p).full()
        # Large terms that cancel leave rounding errors far above a share of their small sum.
        floor = survey.x_range / (1.0 if survey.plant.discrete else survey.plant.dt)
        if (abs(rates @ [1, -2, 1]) > _ROUNDING * (abs(rates).max(axis=1) + floor)).any():
            return True
    return False


def _linear_as_written(plant: Plant) -> bool:
    x, u, p = (ca.SX.sym("v", plant.f.numel_in(i)) for i in range(3))
    try:
        rates = plant.f(x, u, p)
        # A jump has no derivative, so it would pass for linear.
        return bool(rates.is_smooth() and ca.is_linear(rates, u))
    except RuntimeError:
        return False


MAX_STATES = 200


def diagnose_plant(plant: Plant, seed: int) -> Diagnosis:
    if len(plant.states) > MAX_STATES:
        raise NloxError(
            f"{plant.name!r} has {len(plant.states)} states; diagnose takes up to {MAX_STATES}. "
            "Diagnose a coarser model of it."
        )
    with quietly():
        survey = NominalRuns(plant, seed)
        findings = [*observability(survey), input_affine(survey), incremental_stability(survey)]
    time = "discrete" if plant.discrete else "continuous"
    sizes = f"states: {len(plant.states)}, inputs: {len(plant.inputs)}"
    subject = f"Plant {plant.name} ({time} time; {sizes}, outputs: {len(plant.outputs)})"
    if any(entry.delay for entry in plant.inputs + plant.outputs):
        subject += ", with its dead time left out"
    return Diagnosis(subject, findings)
