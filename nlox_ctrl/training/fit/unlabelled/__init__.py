"""Training with no state labels: the candidates, and the choice between them.

A large model, trained together with its observer, serves where data is ample or the plant cannot
be simulated from its inputs. With few rows, an ensemble of small models simulates far better.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.files import json_number
from nlox_ctrl.observer.latent_plant import latent_names
from nlox_ctrl.observer.model import Model
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.profile import Profile
from nlox_ctrl.training.data.records import Record, describe
from nlox_ctrl.training.data.splits import Split
from nlox_ctrl.training.fit.candidates import Fold
from nlox_ctrl.training.fit.latent import horizon, trained_latent
from nlox_ctrl.training.fit.unlabelled.ensemble import Ensemble, suits
from nlox_ctrl.training.fit.unlabelled.observing import observed
from nlox_ctrl.training.fit.unlabelled.scoring import Scorer

# The ensemble's updates come on top of `steps`; its time is this share of `seconds`, twice.
_ENSEMBLE_SHARE, _ENOUGH_UPDATES = 0.2, 3200
# Few held-out rows decide, so the large model must be this much better to be chosen.
_MARGIN = 0.75


def fit_unlabelled(
    model: Model,
    records: Sequence[Record],
    split: Split,
    fold: Fold,
    profile: Profile,
    context: Context,
) -> tuple[Model, dict[str, Any]]:
    """Return the model with its latent part, and what is known of its errors."""
    ahead, small = horizon(profile), suits(model, profile)
    score = Scorer(model, fold.validation, ahead, context)
    timed = small and context.monitor.seconds is not None
    phase = context.phase(1 - 2 * _ENSEMBLE_SHARE * timed)
    latent = trained_latent(model, fold, profile, phase)
    errors = score(latent)
    if small and not context.monitor.interrupted:
        phase = _ensemble_phase(context)
        ensemble = Ensemble.fitted(model, split.training, profile, phase)
        rival = observed(model, ensemble, phase)
        theirs = score(rival)
        if _MARGIN * _overall(theirs) < _overall(errors):
            phase = _ensemble_phase(context)
            ensemble = ensemble.refitted(model, records, phase)
            latent, errors = observed(model, ensemble, phase, rival.encoder), theirs
    x = describe(latent_names(latent.size), {}, [score.states(latent)])
    x = replace(x, mean=np.zeros_like(x.mean), scale=np.ones_like(x.scale))
    facts = {"horizon": ahead, "nrmse": _by_output(model, errors[0])}
    facts["free_nrmse"] = _by_output(model, errors[1])
    model = replace(model, x=x, latent=latent, warmup=ahead)
    return replace(model, angles=model.angles and replace(model.angles, x=x)), {"prediction": facts}


def _ensemble_phase(context: Context) -> Context:
    phase = context.phase(_ENSEMBLE_SHARE, recording=False)
    if steps := context.monitor.steps:
        # Its updates are far cheaper than the large model's, so a small budget gives it more.
        phase.monitor.steps = max(steps, min(10 * steps, _ENOUGH_UPDATES))
    return phase


def _overall(errors: Array) -> float:
    """Return the geometric mean of the errors over the horizon and in free simulation."""
    return float(np.sqrt(np.linalg.norm(errors, axis=1).prod()))


def _by_output(model: Model, errors: Array) -> dict[str, float | None]:
    y = model.signals.y
    # A small error in an angle is the length of that in its cosine and sine.
    wrong, at = errors * model.y.span, np.flatnonzero(y.periods)
    wrong[at] = np.hypot(wrong[at], wrong[len(y.names) :]) * y.periods[at] / (2 * np.pi)
    return dict(zip(y.names, map(json_number, wrong[: len(y.names)] / y.span), strict=True))
