"""Noise that is Gaussian, given by its deviation, or drawn by a function of the user's."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from nlox_ctrl.core.arrays import Array, as_floats
from nlox_ctrl.core.errors import NloxError, positive, unknown_name

Noise = float | Callable[[np.random.Generator, Array], Array]
Correlations = Mapping[tuple[str, str], float]

_DRAWS = 20_000
_FORM = (
    "A noise function takes (rng, clean), where `clean` is an array of noise-free values, and "
    "returns the finite noise to add to each, as in lambda rng, clean: rng.laplace(0, 0.1, "
    "clean.shape)."
)


def check(what: str, noise: Noise) -> None:
    """Refuse anything but a function or a deviation."""
    if not callable(noise):
        positive(what, noise, or_zero=True)


def draw(noise: Noise, rng: np.random.Generator, clean: Array, name: str) -> Array:
    """Return the noise to add to each of the values `clean` of the signal `name`."""
    if not callable(noise):
        return noise * rng.normal(size=clean.shape)
    try:
        drawn = np.asarray(noise(rng, clean.copy()), dtype=float)
    except Exception as error:
        raise NloxError(f"The noise function of {name!r} failed ({error}). {_FORM}") from error
    if drawn.shape != clean.shape or not np.isfinite(drawn).all():
        raise NloxError(
            f"The noise function of {name!r} did not return {clean.size} finite values. {_FORM}"
        )
    return drawn


def gaussian_deviations(noises: Sequence[Noise]) -> Array:
    """Return each noise's deviation, or 0 for a function."""
    return np.array([0.0 if callable(noise) else noise for noise in noises], dtype=float)


def from_functions(
    noises: Sequence[Noise], rng: np.random.Generator, clean: Array, names: Sequence[str]
) -> Array:
    """Return what the noises that are functions add to `clean` (samples, signals)."""
    added = np.zeros(clean.shape)
    for column, noise in enumerate(noises):
        if callable(noise):
            added[:, column] = draw(noise, rng, clean[:, column], names[column])
    return added


def deviations(noises: Sequence[Noise], typical: Array, names: Sequence[str]) -> Array:
    """Return each noise's root mean square at the `typical` values (samples, signals)."""
    sizes = gaussian_deviations(noises)
    if any(map(callable, noises)):
        clean = np.resize(typical, (_DRAWS, len(noises)))
        drawn = from_functions(noises, np.random.default_rng(0), clean, names)
        sizes += np.sqrt(np.mean(drawn**2, axis=0))
    return sizes


def correlation_matrix(what: str, given: Correlations | None, names: Sequence[str]) -> Array | None:
    """Return correlations by pairs of names as a matrix, or None if there are none."""
    if given is None:
        return None
    matrix = np.eye(len(names))
    for pair, value in given.items() if isinstance(given, Mapping) else [(None, 0)]:
        if not (isinstance(pair, tuple) and len(pair) == len({*pair}) == 2):
            raise NloxError(f'{what} must be a dict by two names, such as {{("a", "b"): 0.9}}.')
        for name in {*pair} - {*names}:
            raise unknown_name(f"name in {what}:", name, names)
        a, b = map(names.index, pair)
        matrix[a, b] = matrix[b, a] = as_floats(what, value)
    if not (np.isfinite(matrix).all() and (np.linalg.eigvalsh(matrix) > 0).all()):
        raise NloxError(
            f"No noises can have these {what}. Each must lie between -1 and 1, and together they "
            "must form a positive definite matrix."
        )
    return matrix if given else None


def correlated(normal: Array, correlation: Array | None) -> Array:
    """Return independent standard normal draws (..., signals) with this correlation."""
    if correlation is None:
        return normal
    values, vectors = np.linalg.eigh(correlation)
    return np.asarray((normal * np.sqrt(values.clip(0))) @ vectors.T)
