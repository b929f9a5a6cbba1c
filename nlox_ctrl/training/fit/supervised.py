"""Training on state labels: fit the candidates, blend them, and calibrate the result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.files import json_number
from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.network import Network
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.profile import Profile
from nlox_ctrl.training.data.segments import Rows
from nlox_ctrl.training.fit import summary
from nlox_ctrl.training.fit.bands import fit_bands
from nlox_ctrl.training.fit.blend import blend
from nlox_ctrl.training.fit.candidates import Candidate, Fold, errors
from nlox_ctrl.training.fit.ensemble import network_candidate
from nlox_ctrl.training.fit.honesty import learned_nothing
from nlox_ctrl.training.fit.lab import with_fitted_lab
from nlox_ctrl.training.fit.linear import latent_candidate, linear_candidate
from nlox_ctrl.training.fit.network import tuned_candidate

# Blending and calibration take about this long after the last update.
CLOSING_SECONDS = 0.6


def has_network(model: Model) -> bool:
    return any(isinstance(part, Network) for part in model.parts)


def fit_candidates(
    model: Model,
    folds: Sequence[Fold],
    whole: Rows,
    profile: Profile,
    context: Context,
    linear_only: bool,
) -> list[Candidate]:
    """Solve the linear read-out first; then whatever else the model and the data allow."""
    candidates = [linear_candidate(model, folds, whole, profile.run_length / 2, context)]
    if linear_only:
        return candidates
    if model.latent is not None:
        candidates.append(latent_candidate(model, folds, whole, context))
    if model.parts:
        terms = [(part, row) for part, row in zip(model.parts, model.mix, strict=True) if row.any()]
        candidates += [Candidate("start", [terms] * len(folds), terms)] if terms else []
    # Only a network can be trained on a penalty.
    candidates = [replace(c, eligible=context.penalty is None) for c in candidates]
    closing = min(0.25, CLOSING_SECONDS / context.plan.effort / (context.monitor.seconds or np.inf))
    phase = context.phase(1.0, until=1 - closing)
    if has_network(model):
        return [*candidates, tuned_candidate(model, folds, phase)]
    return [*candidates, network_candidate(model, folds, whole, phase)]


def finish(
    model: Model, candidates: Sequence[Candidate], folds: Sequence[Fold], context: Context
) -> tuple[Model, dict[str, Any]]:
    """Return the blended, calibrated model, and what is known of its errors."""
    mixed = blend(model, candidates, folds)
    final, facts = calibrate(mixed.final, mixed.by_fold, mixed.held_out, folds, context)
    # No sensor is left out any more, but programs may read this key.
    return final, facts | {"shares": mixed.shares, "ignored_by_network": []}


def calibrate(
    model: Model,
    by_fold: Sequence[Model],
    held_out: Mapping[str, Array],
    folds: Sequence[Fold],
    context: Context,
) -> tuple[Model, dict[str, Any]]:
    """Give `model` its bands and warm-up time. `held_out["blend"]` holds the errors `by_fold`."""
    held = Rows([segment for fold in folds[: len(by_fold)] for segment in fold.validation.segments])
    names = model.signals.x.names
    validation = summary.figures(summary.score_errors(held_out["blend"], held, model), names)
    if "linear" in held_out:
        linear = summary.score_errors(held_out["linear"], held, model)
        validation["linear_rsse_settled"] = json_number(linear.rsse_settled)
    seen = folds[0].training.within(context.rows(10_000))
    training = summary.figures(summary.score_errors(errors(by_fold[0], seen), seen, model), names)
    warmup = max(summary.warm_up(held_out["blend"], held, model.x), model.lag + 1)
    caution = summary.caution(held_out["blend"], held, context.plan.refit)
    final = replace(model, bands=fit_bands(by_fold, folds, caution, context), warmup=warmup)
    final = with_fitted_lab(final, by_fold, folds)
    doubts = learned_nothing(held_out["blend"], held, final)
    return final, {"validation": validation, "training": training, "warnings": doubts}
