"""Keeps of each candidate estimator as much as the held-out rows support, state by state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from nlox_ctrl.observer.model import Model
from nlox_ctrl.shapes import Array
from nlox_ctrl.training.data.records import constant
from nlox_ctrl.training.fit.candidates import (
    Candidate,
    Fold,
    Term,
    errors,
    settled_weights,
    with_terms,
)

# A further candidate slows every step, so it must cut the held-out error by this share.
_WORTHWHILE = 0.02
# With little data, the linear observer is cheap cover against a drift that no fold has seen. So it
# also stays where its best share is this large.
_COVER = 0.1
_FLATTERY = 0.3


@dataclass(frozen=True, eq=False)
class Blend:
    """The model to hand over, its twin fitted on each fold, and held-out errors by candidate."""

    final: Model
    by_fold: list[Model]
    shares: dict[str, list[float]]
    held_out: dict[str, Array]


def blend(model: Model, candidates: Sequence[Candidate], folds: Sequence[Fold]) -> Blend:
    done = range(min(len(candidate.by_fold) for candidate in candidates))
    held_out = np.stack(
        [
            np.concatenate(
                [errors(with_terms(model, c.by_fold[i]), folds[i].validation) for i in done]
            )
            for c in candidates
        ]
    )
    weights = np.concatenate([settled_weights(folds[i].validation, mid_run=0.1) for i in done])
    weighted = np.nan_to_num(held_out) * np.sqrt(weights)[:, None] * model.x.relative_scale
    products = np.einsum("arx,brx->xab", weighted, weighted)
    products += products * np.diag([_FLATTERY * c.flattered for c in candidates])
    shares = _shares(products, cover=len(folds) > 1)
    kept = [i for i in range(len(candidates)) if shares[i].any()]
    moving = ~constant(model.x)

    def mixed(terms: Sequence[Sequence[Term]]) -> Model:
        return with_terms(
            model, [(p, row * shares[i] * moving) for i in kept for p, row in terms[i]]
        )

    return Blend(
        final=mixed([candidate.final for candidate in candidates]),
        by_fold=[mixed([candidate.by_fold[i] for candidate in candidates]) for i in done],
        shares={c.name: share.tolist() for c, share in zip(candidates, shares, strict=True)},
        held_out={c.name: error for c, error in zip(candidates, held_out, strict=True)}
        | {"blend": np.einsum("arx,ax->rx", held_out, shares)},
    )


def _shares(products: Array, cover: bool) -> Array:
    """Return shares [candidate][state], from each state's matrix of error products.

    With `cover`, the first candidate is the linear observer.
    """
    used = [int(np.einsum("xaa->a", products).argmin())]
    best, least = _mixture(products, used)
    for extra in range(products.shape[1]):
        if extra not in used:
            shares, error = _mixture(products, [*used, extra])
            covers = cover and extra == 0 and shares[0].max() >= _COVER
            if covers or error < least * (1 - _WORTHWHILE) ** 2:
                best, least, used = shares, error, [*used, extra]
    return best


def _mixture(products: Array, used: list[int]) -> tuple[Array, float]:
    shares = np.zeros(products.shape[1::-1])
    for state, gram in enumerate(products):
        block = gram[np.ix_(used, used)]
        block = block / max(block.trace(), 1e-300) + 1e-12 * np.eye(len(used))
        # The least error with shares that sum to 1 is this non-negative least squares, rescaled.
        system = np.vstack([np.linalg.cholesky(block).T, np.ones(len(used))])
        solution = nnls(system, np.eye(len(used) + 1)[-1])[0]
        shares[used, state] = solution / solution.sum()
    return shares, float(np.einsum("ax,xab,bx->", shares, products, shares))
