"""Training on state labels: fit the candidates, blend them, and calibrate the result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nlox_ctrl.files import json_number
from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.network import Network
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.records import Record
from nlox_ctrl.training.data.segments import Rows, draw_segments
from nlox_ctrl.training.fit import summary
from nlox_ctrl.training.fit.bands import fit_bands
from nlox_ctrl.training.fit.blend import blend
from nlox_ctrl.training.fit.candidates import Candidate, Fold, errors
from nlox_ctrl.training.fit.ensemble import ensemble_candidate
from nlox_ctrl.training.fit.linear import latent_candidate, linear_candidate
from nlox_ctrl.training.fit.network import single_candidate, tuned_candidate
from nlox_ctrl.training.sizing import Profile

# Blending and calibration take about this long after the last update.
CLOSING_SECONDS = 0.6


def fit_candidates(
    model: Model,
    records: list[Record],
    folds: Sequence[Fold],
    profile: Profile,
    context: Context,
    linear_only: bool,
) -> list[Candidate]:
    """Solve the linear read-out first; then whatever else the model and the data allow."""
    whole = Rows(draw_segments(records, context.rng)) if len(folds) > 1 else folds[0].training
    candidates = [linear_candidate(model, folds, whole, profile.run_length / 2)]
    if linear_only:
        return candidates
    if model.latent is not None:
        candidates.append(latent_candidate(model, folds, whole, context.rng))
    if model.parts:
        terms = list(zip(model.parts, model.mix, strict=True))
        candidates.append(Candidate("start", [terms] * len(folds), terms))
    closing = min(0.25, CLOSING_SECONDS / (context.monitor.seconds or np.inf))
    phase = context.phase(1.0, until=1 - closing)
    if any(isinstance(part, Network) for part in model.parts):
        return [*candidates, tuned_candidate(model, folds, profile, phase)]
    if len(folds) == 1:
        return [*candidates, single_candidate(model, folds[0], profile, phase)]
    return [*candidates, ensemble_candidate(model, records, folds, profile, phase)]


def finish(
    model: Model,
    candidates: Sequence[Candidate],
    folds: Sequence[Fold],
    profile: Profile,
    rng: np.random.Generator,
) -> tuple[Model, dict[str, Any]]:
    """Return the blended, calibrated model, and what is known of its errors."""
    mixed = blend(model, candidates, folds)
    held = Rows([e for fold in folds[: len(mixed.by_fold)] for e in fold.validation.segments])
    scores = {name: summary.score_errors(e, held, model.x) for name, e in mixed.held_out.items()}
    validation = summary.figures(scores["blend"], model.x.names)
    if "linear" in scores:
        validation["linear_rsse_settled"] = json_number(scores["linear"].rsse_settled)
    seen = folds[0].training.within(10_000)
    training = summary.score_errors(errors(mixed.by_fold[0], seen), seen, model.x)
    final = replace(
        mixed.final,
        bands=fit_bands(mixed.by_fold, folds, profile.plentiful, rng),
        warmup=summary.warm_up(mixed.held_out["blend"], held, model.x),
    )
    facts = {"validation": validation, "training": summary.figures(training, model.x.names)}
    ignored = [name for c in candidates if any(mixed.shares[c.name]) for name in c.ignored]
    return final, facts | {"shares": mixed.shares, "ignored_by_network": ignored}
