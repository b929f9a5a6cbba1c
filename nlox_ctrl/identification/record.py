"""The record of a fit: the covariance of its parameters, those undetermined, and its warnings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.text import listing
from nlox_ctrl.identification import validation
from nlox_ctrl.identification.descent import LeastSquares
from nlox_ctrl.identification.omissions import Omission
from nlox_ctrl.identification.predictor import Linearised, Trace
from nlox_ctrl.identification.problem import PARAMETER_PRIOR, Guess, Problem
from nlox_ctrl.identification.validation import out_of_range, unexplained_noise
from nlox_ctrl.plants.fit import Fit, Level, Prediction
from nlox_ctrl.plants.fitted import fingerprint

_BLOCKS = 24
# A difference is taken over this many standard deviations, or this much of a variance's logarithm.
_NUDGE = 0.02
# A parameter is undetermined if this share of its variance comes from its prior.
_FROM_PRIOR, _CORRELATED = 0.2, 0.5


class Uncertainty(NamedTuple):
    """Covariances in units of the bounds: with a residual's weights unknown, and with them held."""

    covariance: Array
    given_residual: Array
    undetermined: list[list[int]]


def uncertainty(problem: Problem, guess: Guess, trace: Trace) -> Uncertainty:
    """Return the inverse of Fisher's information, widened where the logs scatter more."""
    count = len(problem.free)
    if not count:
        return Uncertainty(np.zeros((0, 0)), np.zeros((0, 0)), [])
    # A narrower prior may have steadied the fit, but it must not narrow the reported covariance.
    guess = replace(guess, priors=np.r_[np.full(count, PARAMETER_PRIOR), guess.priors[count:]])
    guess, trace = _with_more_noise(problem, guess, trace)
    linear = Linearised(trace)
    jacobian = problem.jacobian(guess, trace, linear)
    step = LeastSquares(problem, jacobian, linear.innovations, trace.starts).solve(guess)
    held, factor = step.covariance, step.shared_factor[:count, :count]
    exact = _with_unknown_noise(problem, guess, trace, linear, jacobian)
    exact = held[:count, :count] if exact is None else exact
    least = held.diagonal()[:count]
    if not guess.spread.any():
        least = np.fmax(least, _scatter(problem, guess, trace, linear, jacobian, held)[:count])
    widening = np.sqrt(np.fmax(least / exact.diagonal(), 1))
    given = exact if problem.learner is None else np.linalg.inv(factor.T @ factor)
    factors = np.outer(widening, widening)
    return Uncertainty(exact * factors, given * factors, _undetermined(exact))


def _with_more_noise(problem: Problem, guess: Guess, trace: Trace) -> tuple[Guess, Trace]:
    """Raise the process noise by its own standard error, which is large on short logs."""
    _, expected, curvature = Linearised(trace).noise_evidence(guess.variances)
    errors = np.sqrt(2 * np.linalg.inv(curvature + np.eye(len(expected))).diagonal())
    errors[: problem.state_noises.start] = 0
    raised = replace(guess, variances=guess.variances * np.exp(errors * (expected > 0.5)))
    retraced = problem.trace(raised)
    return (raised, retraced) if np.isfinite(retraced.cost) else (guess, trace)


def _with_unknown_noise(
    problem: Problem, guess: Guess, trace: Trace, linear: Linearised, jacobian: Array
) -> Array | None:
    """Return the covariance when the filter's gains follow the parameters and the noise levels.

    With the gains held fixed, the scale of an unmeasured state would look better known than it is.
    """
    n, count = len(problem.sizes), len(problem.free)
    sizes = np.sqrt(np.sum(jacobian[..., n : n + count] ** 2, axis=(0, 1)))
    inward = np.where(problem.values(guess) < problem.bounds.mean(axis=1), 1, -1)
    nudges = inward * np.clip(_NUDGE / np.fmax(sizes, 1e-300), 1e-9, 1e-4)
    trials = [
        (replace(guess, shared=guess.shared + nudge * np.eye(len(guess.shared))[i]), nudge)
        for i, nudge in enumerate(nudges)
    ]
    # Noise levels that are too small to matter are left out; many would take too long.
    matters = linear.noise_evidence(guess.variances)[1]
    for i in [i for i in np.argsort(-matters)[:12] if matters[i] > 0.5]:
        variances = guess.variances * np.exp(1e-4 * (np.arange(len(matters)) == i))
        trials.append((replace(guess, variances=variances), 1e-4))
    # An outlier's weight follows its own size, which says nothing of the parameters.
    usual = (trace.weight > 0) & (np.abs(linear.innovations) < 4.9)
    columns = []
    for trial, nudge in trials:
        moved = problem.trace(trial)
        if not np.isfinite(moved.cost):
            return None
        mean = (trace.innovation - moved.innovation) * trace.weight
        variance = np.sqrt(2) * (moved.weight / np.where(usual, trace.weight, 1) - 1)
        columns.append(np.hstack([mean * usual, variance * usual]) / nudge)
    found = np.stack(columns, axis=2)
    padded = np.concatenate([jacobian, 0 * jacobian], axis=1)
    padded[..., n : n + count] = found[..., :count]
    extra = len(trials) - count
    widened = replace(
        guess, shared=np.r_[guess.shared, np.zeros(extra)], priors=np.r_[guess.priors, [10] * extra]
    )
    table = np.concatenate([padded, found[..., count:]], axis=2)
    squares = LeastSquares(problem, table, np.zeros(table.shape[:2]), trace.starts)
    return squares.solve(widened).covariance[:count, :count]


def _scatter(
    problem: Problem, guess: Guess, trace: Trace, linear: Linearised, jacobian: Array, held: Array
) -> Array:
    """Return the sandwich estimate of the variances, from the score of each block of rows.

    Unlike Fisher's information, it holds when a model's errors are correlated in time.
    """
    n, pulls = len(problem.sizes), []
    for a, b in zip(trace.starts, trace.starts[1:], strict=False):
        rows = jacobian[a:b].reshape(-1, jacobian.shape[2])
        own = np.vstack([rows[:, :n], np.eye(n)])
        absorbed = np.linalg.lstsq(own, np.pad(rows[:, n:], ((0, n), (0, 0))), rcond=None)[0]
        left = jacobian[a:b, :, n:] - jacobian[a:b, :, :n] @ absorbed
        pulls.append(np.einsum("kmp,km->kp", left, linear.innovations[a:b]))
    blocks = np.array_split(np.concatenate(pulls), min(_BLOCKS, trace.starts[-1]))
    moves = np.array([block.sum(axis=0) for block in blocks]) @ held
    return len(moves) * moves.var(axis=0, ddof=1)


def _undetermined(covariance: Array) -> list[list[int]]:
    variances = covariance.diagonal()
    share = np.sum(covariance**2, axis=1) / PARAMETER_PRIOR**2 / variances
    loose = np.flatnonzero(share > _FROM_PRIOR)
    correlation = (covariance / np.sqrt(np.outer(variances, variances)))[np.ix_(loose, loose)]
    count, groups = (
        connected_components(np.abs(correlation) > _CORRELATED) if len(loose) else (0, 0)
    )
    return [loose[groups == group].tolist() for group in range(count)]


Groups = tuple[tuple[str, ...], ...]

_ABOVE_DECLARED = 3.0


def sentences(
    problem: Problem,
    guess: Guess,
    undetermined: Groups,
    failed: list[str],
    levels: tuple[Level, ...],
    rested: bool,
    notes: list[str],
) -> Iterator[str]:
    """Yield the warnings, the gravest first. `failed` are the signals that are not predicted."""
    if failed:
        yield from _contradiction(problem, failed)
    if problem.plant.parameters and not problem.free and (failed or problem.learner is not None):
        yield (
            f"No parameter of {problem.plant.name!r} has bounds, so none was fitted. Give bounds "
            "to those that are uncertain: nc.Parameter(..., bounds=(low, high))."
        )
    yield from notes
    if problem.learner is not None and problem.free and not undetermined:
        yield (
            "The equations lack a term, for which the residual stands in. The parameters predict "
            "well together with it, but may be further from the truth than their deviations say."
        )
    yield from _of_parameters(problem, guess, undetermined)
    for level in levels:
        if level.on == "output" and level.fitted > _ABOVE_DECLARED * level.declared > 0:
            yield (
                f"{level.name} scatters about the model by {level.fitted:.3g}, but its noise is "
                f"declared as {level.declared:.3g}. The sensor is worse, or the model lacks a term."
            )
    if not rested:
        yield (
            "The fit did not converge, so its values and deviations are rough. Start from better "
            "values, narrow the bounds, or fit fewer parameters."
        )


def _contradiction(problem: Problem, failed: list[str]) -> Iterator[str]:
    alone = " without the residual" * (problem.learner is not None)
    yield (
        f"The logs contradict the model: with its best parameters, {problem.plant.name!r} does not "
        f"predict {listing(failed)}{alone}. So do not trust those parameters, or a state that has "
        "no readings. Check the equations, the parameters' bounds, and the signals' signs and "
        "units. If an unlogged disturbance acts on the plant, declare it, as an input's "
        "`disturbance` or a state's `noise`."
    )
    for name, (logged, own) in out_of_range(problem).items():
        yield (
            f"{name} goes from {logged[0]:.3g} to {logged[1]:.3g} in the logs, but from "
            f"{own[0]:.3g} to {own[1]:.3g} in the model. Check its unit."
        )


def _of_parameters(problem: Problem, guess: Guess, undetermined: Groups) -> Iterator[str]:
    values, margin = problem.values(guess), 1e-6 * problem.widths
    pinned = (values < problem.bounds[:, 0] + margin) | (values > problem.bounds[:, 1] - margin)
    # An undetermined parameter may drift to a bound, which then tells nothing.
    ended = [problem.plant.p_names[problem.free[i]] for i in np.flatnonzero(pinned)]
    if names := [name for name in ended if all(name not in group for group in undetermined)]:
        yield (
            f"The fit of {listing(names)} ended on a bound. Widen the bounds, unless that is a "
            "physical limit; if it is, the model may lack a term."
        )
    for group in undetermined:
        if problem.learner is not None:
            yield (
                f"The logs cannot tell {listing([*group, 'the residual'])} apart. The plant may "
                "still predict well; for the parameters alone, fit with no residual."
            )
        elif len(group) > 1:
            yield (
                f"The logs cannot tell {listing(group)} apart. Fix one of them, label a state "
                "that it acts on, or log a richer experiment."
            )
        else:
            yield (
                f"The logs say little about {group[0]}, so its value rests on its bounds. Log an "
                "experiment in which it matters."
            )


# A shift of a parameter matters from this many deviations, and this share of its bounds.
_SHIFTED, _SLIGHT = 2.0, 1e-3


def _admitted(
    problem: Problem, lacking: Omission, covariance: Array, names: tuple[str, ...]
) -> tuple[Array, list[str]]:
    """Return the covariance with the bias that the omission may cause, and a warning of it."""
    # A residual has already made up for a part of it, and has a warning of its own.
    shift = lacking.shift * (problem.learner is None)
    moved = np.abs(shift) > np.fmax(_SHIFTED * np.sqrt(covariance.diagonal()), _SLIGHT)
    biased = listing([name for name, yes in zip(names, moved, strict=True) if yes])
    warning = (
        f"The logs fit far better with {lacking.words}, which the model lacks. "
        + f"That biases {biased}, and the deviations allow for it. " * bool(biased)
        + "Add it to the model, with a parameter that has bounds, and fit again."
    )
    return covariance + np.outer(shift, shift), [warning] * bool(biased or lacking.in_sensor)


# A filter would take a state's noise of zero for "not known", and use its far larger default.
_NEXT_TO_NONE = 1e-7


def record(
    problem: Problem,
    guess: Guess,
    errors: tuple[Array, Array],
    failed: list[str],
    residual: str,
    rested: bool,
    rows_given: int,
    notes: list[str],
    lacking: Omission | None,
) -> Fit:
    """Return the record. `errors` are held out: of the plant as it was given, and as fitted."""
    plant, logs, trace = problem.plant, problem.logs, problem.trace(guess)
    names = tuple(plant.p_names[i] for i in problem.free)
    relative, given_residual, groups = uncertainty(problem, guess, trace)
    undetermined = tuple(tuple(names[i] for i in group) for group in groups)
    before, after = (np.minimum(e, 1e30) for e in errors)
    rows = zip(logs.names, after, before, problem.signal_deviations(), strict=True)
    spread = np.where(guess.spread**2 > relative.diagonal() / 4, guess.spread, 0.0)
    levels = _levels(problem, guess)
    if lacking is not None and not failed:
        relative, note = _admitted(problem, lacking, relative, names)
        notes = [*note, *notes]
    warnings = sentences(problem, guess, undetermined, failed, levels, rested, notes)
    weights = guess.shared[len(names) :]
    return Fit(
        plant=str(plant.name),
        fingerprint=fingerprint(plant),
        names=names,
        units=tuple(str(plant.parameters[i].unit) for i in problem.free),
        given=plant.nominal_parameters[problem.free],
        bounds=problem.bounds,
        values=np.clip(problem.values(guess), *problem.bounds.T),
        covariance=relative * np.outer(problem.widths, problem.widths),
        covariance_of_draws=(given_residual + np.diag(spread**2))
        * np.outer(problem.widths, problem.widths),
        spread=spread * problem.widths,
        undetermined=undetermined,
        noise=levels,
        held_out=tuple(Prediction(n, *map(float, v)) for n, *v in rows if np.isfinite(v).all()),
        horizon=validation.horizon(logs),
        residual=problem.learner.shape.with_weights(weights) if problem.learner else None,
        residual_verdict=residual,
        contradicted=bool(failed),
        warnings=tuple(warnings),
        rows=logs.rows,
        rows_given=rows_given,
        first_states=problem.first_states(guess)[:, : len(plant.states)],
        state_low=trace.state.min(axis=0),
        state_high=trace.state.max(axis=0),
    )


def _levels(problem: Problem, guess: Guess) -> tuple[Level, ...]:
    plant, logs = problem.plant, problem.logs
    signals = [
        *(("output", plant.y_names[i]) for i in logs.outputs),
        *(("label", plant.x_names[i]) for i in logs.labels),
        *(("state", name) for name in plant.x_names),
        *(("input", name) for name in plant.u_names),
    ]
    fitted, states = np.sqrt(guess.variances), problem.state_noises
    if unexplained_noise(problem, guess).any() or problem.declared[states].any():
        fitted[states] = np.fmax(fitted[states], _NEXT_TO_NONE * problem.sizes[: len(plant.states)])
    else:
        fitted[states] = 0
    rows = zip(signals, fitted.tolist(), problem.declared.tolist(), strict=True)
    return tuple(Level(*signal, now, before) for signal, now, before in rows if now or before)
