"""Turns the final guess into the record of the fit, with its warnings."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.text import listing
from nlox_ctrl.identification import validation
from nlox_ctrl.identification.problem import Guess, Problem
from nlox_ctrl.identification.uncertainty import uncertainty
from nlox_ctrl.identification.validation import out_of_range, unexplained_noise
from nlox_ctrl.plants.fit import Fit, Level, Prediction
from nlox_ctrl.plants.fitted import fingerprint

Groups = tuple[tuple[str, ...], ...]

_ABOVE_DECLARED = 3.0


def sentences(
    problem: Problem,
    guess: Guess,
    undetermined: Groups,
    failed: list[str],
    levels: tuple[Level, ...],
    rested: bool,
) -> Iterator[str]:
    """Yield the warnings, the gravest first. `failed` are the signals that are not predicted."""
    if failed:
        yield from _contradiction(problem, failed)
    if problem.plant.parameters and not problem.free and (failed or problem.learner is not None):
        yield (
            f"No parameter of {problem.plant.name!r} has bounds, so none was fitted. Give bounds "
            "to those that are uncertain: nc.Parameter(..., bounds=(low, high))."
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
    # One that the logs leave open may drift to a bound, which then tells nothing.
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
    warnings = sentences(problem, guess, undetermined, failed, levels, rested)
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
