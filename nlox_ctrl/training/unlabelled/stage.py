"""Training with no state labels: the candidates, their errors, and the choice between them.

A large model, trained together with its observer, serves where data is ample or the plant cannot
be simulated from its inputs. With few rows, an ensemble of small models simulates far better.
"""

from __future__ import annotations

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from scipy.special import expit

from nlox_ctrl.blocks.bounds import ARRAYS
from nlox_ctrl.blocks.latent import Latent
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.files import json_number
from nlox_ctrl.prediction import latent_names
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.records import describe
from nlox_ctrl.training.data.segments import Rows
from nlox_ctrl.training.engines.architecture import Architecture, flatten, layers_of
from nlox_ctrl.training.job import Job
from nlox_ctrl.training.regression import Player
from nlox_ctrl.training.stages.networks import feature_table
from nlox_ctrl.training.unlabelled.ensemble import Ensemble, observed, suits
from nlox_ctrl.training.unlabelled.latent import horizon, trained_latent

# The ensemble's updates come on top of `steps`; its time is this share of `seconds`, twice.
_ENSEMBLE_SHARE, _ENOUGH_UPDATES = 0.2, 3200
# Few held-out rows decide, so the large model must be this much better to be chosen.
_MARGIN = 0.75


def fit_latent_model(job: Job) -> None:
    """Give the model its latent part, and put its errors into `info`."""
    model, fold, profile, context = job.model, job.folds[0], job.profile, job.context
    ahead, small = horizon(profile), suits(model, profile)
    score = Scorer(model, fold.validation, ahead, context)
    timed = small and context.budget.seconds is not None
    phase = context.phase(1 - 2 * _ENSEMBLE_SHARE * timed)
    latent = trained_latent(model, fold, profile, phase)
    errors = score(latent)
    if small and not context.budget.interrupted:
        phase = _ensemble_phase(context)
        ensemble = Ensemble.fitted(model, job.splits[0].training, profile, phase)
        rival = observed(model, ensemble, phase)
        theirs = score(rival)
        if _MARGIN * _overall(theirs) < _overall(errors):
            phase = _ensemble_phase(context)
            ensemble = ensemble.refitted(model, job.records, phase)
            latent, errors = observed(model, ensemble, phase, rival.encoder), theirs
    x = describe(latent_names(latent.size), {}, [score.states(latent)])
    x = replace(x, mean=np.zeros_like(x.mean), scale=np.ones_like(x.scale))
    facts = {"horizon": ahead, "nrmse": _by_output(model, errors[0])}
    facts["free_nrmse"] = _by_output(model, errors[1])
    model = replace(model, x=x, latent=latent, warmup=ahead)
    job.model = replace(model, angles=model.angles and replace(model.angles, x=x))
    job.info["prediction"] = facts


def _ensemble_phase(context: Context) -> Context:
    phase = context.phase(_ENSEMBLE_SHARE, recording=False)
    if steps := context.budget.steps:
        # Its updates are far cheaper than the large model's, so a small budget gives it more.
        phase.budget.steps = max(steps, min(10 * steps, _ENOUGH_UPDATES))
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


OPS = SimpleNamespace(**vars(ARRAYS) | {"sigmoid": expit})
_ORIGINS, _FREE_ORIGINS, _LONGEST_RUN = 2000, 100, 1000


class Scorer:
    """Scores predictions from the observer's states, as shares of the outputs' ranges."""

    def __init__(self, model: Model, rows: Rows, horizon: int, context: Context) -> None:
        self._table, self._predict = feature_table(model, rows, "y"), Player(context).predict
        self._inputs = self._table.features[:, model.columns()["u"]]
        self._ends = np.repeat(rows.starts[1:], np.diff(rows.starts))
        self._units, self._horizon = model.y.relative_scale, horizon

    def _all_states(self, latent: Latent) -> Array:
        shape, weights = Architecture.of(latent.encoder), flatten(layers_of(latent.encoder))
        return self._predict(shape, weights, self._table).astype(np.float64)

    def states(self, latent: Latent) -> Array:
        """Return the latent states of the held-out rows."""
        return self._all_states(latent)[self._table.labelled]

    def __call__(self, latent: Latent) -> Array:
        """Return two rows of errors: up to the horizon, and on to the end of each segment."""
        table, states = self._table, self._all_states(latent)
        settled = np.flatnonzero(table.labelled & (table.groups == 0))
        rows = settled if len(settled) else np.flatnonzero(table.labelled)
        # A free simulation starts at the first such row of a segment.
        firsts = rows[np.unique(self._ends[rows], return_index=True)[1]][:_FREE_ORIGINS]
        plans = (rows[:: 1 + len(rows) // _ORIGINS], self._horizon), (firsts, _LONGEST_RUN)
        return np.array([self._errors(latent, states[at], at, steps) for at, steps in plans])

    def _errors(self, latent: Latent, z: Array, rows: np.ndarray, steps: int) -> Array:
        squares, counts = np.zeros((2, len(self._units)))
        with np.errstate(all="ignore"):
            for _ in range(steps + 1):
                targets = self._table.targets[rows]
                wrong = np.nan_to_num(latent.outputs(OPS, z), nan=1e6).clip(-1e6, 1e6) - targets
                squares += np.nansum(wrong**2, axis=0)
                counts += np.isfinite(targets).sum(axis=0)
                going = rows + 1 < self._ends[rows]
                if not going.any():
                    break
                rows = rows[going] + 1
                z = latent.transition(OPS, z[going], self._inputs[rows])
        return np.sqrt(squares / counts.clip(1)) * self._units
