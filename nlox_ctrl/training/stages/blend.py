"""Weighs the candidate estimators by their held-out errors, state by state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from nlox_ctrl.blocks.model import Model
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.training import flash
from nlox_ctrl.training.candidates import Candidate, Term, errors, settled_weights, with_terms
from nlox_ctrl.training.data.records import constant
from nlox_ctrl.training.data.segments import Rows
from nlox_ctrl.training.job import Job

# A further candidate slows every step, so it must cut the held-out error by this share.
_WORTHWHILE = 0.02
# Gaps get shares of their own where that cuts the error in them by this share.
_WORTHWHILE_IN_GAPS = 0.2


def blend(job: Job) -> None:
    """Make the model a weighted sum of the candidates."""
    model, candidates = job.model, job.candidates
    folds = job.folds[: min(len(candidate.by_fold) for candidate in candidates)]
    eligible = [i for i, candidate in enumerate(candidates) if candidate.eligible]
    validation = [fold.validation for fold in folds]
    held_out = _errors(model, candidates, validation)
    products = _products(model, held_out, validation)
    shares = _shares(products.sum(axis=0), eligible)
    if candidates[0].name == "linear" and 0 in eligible:
        shares = _no_fold_worse(shares, products)
    gap_shares = None
    if model.guard is not None and len(eligible) > 1:
        gapped = [fold.gapped for fold in folds]
        in_gaps = _products(model, _errors(model, candidates, gapped), gapped).sum(axis=0)
        best = _shares(in_gaps, eligible)
        if _error(best, in_gaps) < (1 - _WORTHWHILE_IN_GAPS) ** 2 * _error(shares, in_gaps):
            gap_shares = best
    used = shares if gap_shares is None else shares + gap_shares
    kept, moving = np.flatnonzero(used.any(axis=1)).tolist(), ~constant(model.x)

    def mixed(terms: Sequence[Sequence[Term]]) -> Model:
        def weighed(by: Array) -> Model:
            return with_terms(model, [(p, r * by[i] * moving) for i in kept for p, r in terms[i]])

        gap_mix = None if gap_shares is None else weighed(gap_shares).mix
        return replace(weighed(shares), gap_mix=gap_mix)

    together = np.concatenate(held_out, axis=1)
    job.model = mixed([candidate.final for candidate in candidates])
    job.by_fold = [mixed([c.by_fold[i] for c in candidates]) for i in range(len(folds))]
    job.info["shares"] = {c.name: row.tolist() for c, row in zip(candidates, shares, strict=True)}
    job.held_out = {c.name: error for c, error in zip(candidates, together, strict=True)}
    job.held_out["blend"] = np.einsum("arx,ax->rx", together, shares)
    if len(kept) > 1 and not flash.fits(job.model, job.plan):
        alone = min(kept, key=lambda i: products[..., i, i].sum())
        job.candidates = tuple(replace(c, eligible=i == alone) for i, c in enumerate(candidates))
        blend(job)


def _errors(model: Model, candidates: Sequence[Candidate], rows: Sequence[Rows]) -> list[Array]:
    """Return each fold's errors [candidate][row][state]."""
    return [
        np.stack([errors(with_terms(model, c.by_fold[i]), held) for c in candidates])
        for i, held in enumerate(rows)
    ]


def _products(model: Model, by_fold: Sequence[Array], rows: Sequence[Rows]) -> Array:
    """Return the sums of products of errors, as [fold][state][candidate][candidate]."""
    products = []
    for wrong, held in zip(by_fold, rows, strict=True):
        weights = (
            np.sqrt(settled_weights(model, held, mid_run=0.1))[:, None] * model.x.relative_scale
        )
        weighted = np.nan_to_num(wrong) * weights
        products.append(np.einsum("arx,brx->xab", weighted, weighted))
    return np.array(products)


def _error(shares: Array, products: Array) -> float:
    return float(np.einsum("ax,xab,bx->", shares, products, shares))


def _shares(products: Array, eligible: Sequence[int]) -> Array:
    """Return shares [candidate][state], from each state's matrix of error products."""
    used = [min(eligible, key=lambda i: products[:, i, i].sum())]
    best = _mixture(products, used)
    for extra in eligible:
        if extra not in used:
            shares = _mixture(products, [*used, extra])
            if _error(shares, products) < _error(best, products) * (1 - _WORTHWHILE) ** 2:
                best, used = shares, [*used, extra]
    return best


def _mixture(products: Array, used: list[int]) -> Array:
    shares = np.zeros(products.shape[1::-1])
    for state, gram in enumerate(products):
        block = gram[np.ix_(used, used)]
        block = block / max(block.trace(), 1e-300) + 1e-12 * np.eye(len(used))
        # The least error with shares that sum to 1 is this non-negative least squares, rescaled.
        system = np.vstack([np.linalg.cholesky(block).T, np.ones(len(used))])
        solution = nnls(system, np.eye(len(used) + 1)[-1])[0]
        shares[used, state] = solution / solution.sum()
    return shares


def _no_fold_worse(shares: Array, products: Array) -> Array:
    """Move the shares towards the linear observer until no fold is much worse than with it alone.

    New data may resemble any one fold, and a network loses most where it extrapolates.
    """
    linear, steps = np.eye(len(shares))[:, :1], np.linspace(0, 1, 21)[:, None, None]
    tried = linear + steps * (shares - linear)
    squares = np.einsum("tax,fxab,tbx->tfx", tried, products, tried)
    safe = (squares <= (1 + _WORTHWHILE) ** 2 * squares[0]).all(axis=1)
    return tried[len(steps) - 1 - safe[::-1].argmax(axis=0), :, np.arange(shares.shape[1])].T
