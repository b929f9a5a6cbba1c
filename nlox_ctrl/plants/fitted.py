"""Puts a fit into the plant that it was made for."""

from __future__ import annotations

import copy
import dataclasses
from typing import Any, TypeVar

import numpy as np

from nlox_ctrl.core import archive
from nlox_ctrl.core.arrays import Array, same_dt
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.plants.fit import Fingerprint, Fit
from nlox_ctrl.plants.model import PlantModel
from nlox_ctrl.plants.survey import survey

# A fitted parameter's bounds lie this many deviations to each side.
_REACH = 3.0
_POINTS = 8
Kind = TypeVar("Kind", bound=PlantModel)


def fingerprint(plant: PlantModel) -> Fingerprint:
    seen = survey(plant)
    some = np.linspace(0, seen.x.shape[1] - 1, _POINTS).astype(int)
    points = np.vstack([seen.x, seen.u, seen.p])[:, some]
    return Fingerprint(_names(plant), plant.dt, _delays(plant), points, _results(plant, points))


def _names(plant: PlantModel) -> tuple[tuple[str, ...], ...]:
    return plant.x_names, plant.u_names, plant.p_names, plant.y_names


def _delays(plant: PlantModel) -> Array:
    return np.array([np.mean(entry.delay) for entry in plant.inputs + plant.outputs], dtype=float)


def _results(plant: PlantModel, points: Array) -> Array:
    """Return the equations' values. Parameters with no bounds keep the plant's own values."""
    x, u, p = np.split(points, np.cumsum([len(plant.states), len(plant.inputs)]))
    fixed = np.array([entry.bounds is None for entry in plant.parameters], dtype=bool)
    p = np.where(fixed[:, None], plant.nominal_parameters[:, None], p)
    parts = [part.map(_POINTS)(x, u, p).full().reshape(-1, _POINTS) for part in plant._reference]
    return np.clip(np.nan_to_num(np.vstack(parts)), -1e100, 1e100)


def _check(plant: PlantModel, fit: Fit) -> None:
    known, differs = fit.fingerprint, ""
    if known.names != _names(plant):
        differs = "states, inputs, parameters or outputs"
    elif not same_dt(known.dt, plant.dt) or not np.allclose(known.delays, _delays(plant), atol=0):
        differs = "sample time or delays"
    else:
        errors = np.abs(_results(plant, known.points) - known.results)
        if (errors > 1e-6 * np.abs(known.results).max(axis=1, keepdims=True) + 1e-13).any():
            differs = "equations or fixed parameters"
    if differs:
        raise NloxError(
            f"This fit was made for {fit.plant!r}, whose {differs} differ from those of the plant "
            f"{plant.name!r} here. Use the plant that was fitted, or identify this one."
        )


def original(plant: Kind) -> Kind:
    """Return a plant as it was before its fit, keeping any later changes by `variant`."""
    if plant.fit is None:
        return plant
    before = plant._unfitted
    restored, made = copy.copy(before), _fitted(before, plant.fit)
    restored.name = plant.name
    for group in ("parameters", "inputs", "outputs"):
        rows = zip(*(getattr(p, group) for p in (before, made, plant)), strict=True)
        setattr(restored, group, tuple(old if repr(a) == repr(b) else b for old, a, b in rows))
    return restored


def apply(plant: Kind, source: Fit | PathLike) -> Kind:
    """Return a copy of `plant` with the fit, which is given or is in a file."""
    if isinstance(source, Fit):
        _check(plant, source)
        return _fitted(plant, source)
    with archive.reading(source) as stored:
        if stored.kind != "fit":
            raise archive.Refused(
                f"{source} holds an estimator, and no fit. Give the file that nlox identify wrote."
            )
        fit = stored.decode()
        try:
            _check(plant, fit)
        except NloxError as error:
            raise archive.Refused(f"{source}: {error}") from None
        # Use the arrays now, so that one of the wrong size is reported as a damaged file.
        fit.draw(np.random.default_rng(0))
        repr(fit)
        return _fitted(plant, fit)


def _fitted(plant: Kind, fit: Fit) -> Kind:
    fitted = copy.copy(plant)
    reach = _REACH * np.sqrt(fit.covariance_of_draws.diagonal())
    ends = np.clip([fit.values - reach, fit.values + reach], *fit.bounds.T).T.tolist()
    parameters = {p.name: p for p in plant.parameters}
    for name, value, (low, high) in zip(fit.names, fit.values.tolist(), ends, strict=True):
        parameters[name] = dataclasses.replace(parameters[name], value=value, bounds=(low, high))
    fitted.parameters = tuple(parameters.values())
    fitted.states = _with_noise(plant.states, fit, "state", "noise")
    fitted.inputs = _with_noise(plant.inputs, fit, "input", "disturbance")
    fitted.outputs = _with_noise(plant.outputs, fit, "output", "noise")
    fitted.fit, fitted._unfitted = fit, plant
    fitted._drawn_together = tuple(parameters[name] for name in fit.names)
    if fit.residual is not None:
        fitted.f = fit.residual.added_to(plant.f)
        fitted._reference = (fit.residual.added_to(plant._reference[0]), plant._reference[1])
        if plant.algebraic:
            fitted._dae = (fit.residual.added_to(plant._dae[0]), *plant._dae[1:])
    return fitted


def _with_noise(entries: tuple[Any, ...], fit: Fit, kind: str, field: str) -> tuple[Any, ...]:
    """Return the entries with their fitted noise. A noise function keeps its shape."""
    levels = {level.name: level for level in fit.noise if level.on == kind}
    changed = []
    for entry in entries:
        if level := levels.get(entry.name):
            rounding = getattr(entry, "resolution", 0.0) ** 2 / 12
            now, before = (max(v**2 - rounding, 0.0) ** 0.5 for v in (level.fitted, level.declared))
            old = getattr(entry, field)
            noise = _scaled(old, now / before) if callable(old) and before else now
            entry = dataclasses.replace(entry, **{field: noise})
        changed.append(entry)
    return tuple(changed)


def _scaled(noise: Any, factor: float) -> Any:
    def scaled(rng: np.random.Generator, clean: Array) -> Array:
        return factor * np.asarray(noise(rng, clean))

    return scaled
