"""The paper's generalisation bound, term by term, beside the measured gap.

    |risk − training risk| ≤ 4 Υ* L_Υ C_Wω C_bω C_WT C_bT / √(MN) + c √(2 ln(2/δ) / (MN))
                             + L_T L_disc ts
    L_Υ = max(X* Lβ / (1 − Lβ) + L_T Lβz / (1 − Lβz),  Lγ / (1 − Lβ) + L_T Lγz / (1 − Lβz))

States are in shares of their training range, so the risk is the square of the RSSE.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nlox_ctrl.blocks.bounds import ARRAYS, norm
from nlox_ctrl.blocks.network import Dense
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.metrics import score
from nlox_ctrl.core.text import listing
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.diagnostics.findings import Basis, Finding
from nlox_ctrl.diagnostics.rollouts import Filters, Rollouts, largest_gain
from nlox_ctrl.diagnostics.stability import step_jacobians
from nlox_ctrl.observer import Observer
from nlox_ctrl.paper.observer import PaperBounds
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.simulation import simulate

NAME = "generalisation"
DELTA = 0.05
PLANT_RUNS, PLANT_SAMPLES = 20, 100
_TERMS = ("complexity", "confidence", "discretisation")
_PROVED = ("MN", "C_W_omega", "C_b_omega", "C_W_T", "C_b_T", "L_T")


def generalisation(
    observer: Observer,
    filters: Filters,
    rollouts: Rollouts,
    euler: Finding,
    tests: list[Trajectory],
    training: list[Trajectory],
    plant: Plant | None,
) -> Finding:
    errors = _errors(observer, tests)
    values: dict[str, Any] = _risks(observer, errors, _errors(observer, training))
    if filters.paper is None:
        verdict = "The paper's bound is for its own structure alone.\n" + _gap_in_words(values)
        return Finding(NAME, "not applicable", verdict, None, values)
    count = sum(map(len, training)) or observer.info.get("training_samples")
    constants: dict[str, float] = {"MN": count} if isinstance(count, int) and count > 0 else {}
    constants |= _weight_constants(filters.paper) | _filter_gains(filters.paper, rollouts)
    constants |= {"L_T": filters.lipschitz(), "L_disc_ts": euler.values["gap"]}
    if errors:
        squares = [np.nansum(error**2, axis=1) for error in errors]
        constants["Upsilon"] = math.sqrt(max(square.mean() for square in squares))
        constants["c"] = float(max(square.max() for square in squares))
    if plant is not None and plant.x_names == observer.x_names:
        constants |= _plant_constants(observer, plant)
    terms, obstacle = bound_terms(constants)
    # Guessing the middle of each range never has a larger risk, so a larger bound is vacuous.
    trivial = len(observer.x_names) / 4
    basis, summary = _judged(terms, obstacle, trivial)
    values |= {"terms": terms, "bound": None if obstacle else sum(terms.values()), "delta": DELTA}
    values["constants"] = {
        name: {"value": value, "basis": "proved" if name in _PROVED else "estimated"}
        for name, value in constants.items()
    }
    lines = [
        summary,
        "Terms: " + _listed({name: terms.get(name) for name in _TERMS}),
        "Proved: " + _listed({k: v for k, v in constants.items() if k in _PROVED}),
        "Estimated: " + _listed({k: v for k, v in constants.items() if k not in _PROVED}),
        _gap_in_words(values),
    ]
    return Finding(NAME, basis, "\n".join(lines), None, values)


def bound_terms(k: dict[str, Any]) -> tuple[dict[str, float], str]:
    """Return the terms that these constants give, and what stands in the way of the rest."""
    terms = {"discretisation": k["L_T"] * k["L_disc_ts"]}
    if "c" in k and "MN" in k:
        terms["confidence"] = k["c"] * math.sqrt(2 * math.log(2 / DELTA) / k["MN"])
    growing = [f"{name} is {k[name]:.3g}" for name in ("L_beta", "L_beta_z") if k.get(name, 0) >= 1]
    if growing:
        return terms, f"it needs one-step gains below 1, but {listing(growing)}"
    needs = {"MN": "the training runs", "c": "labelled test runs", "L_beta": "the plant"}
    if missing := [what for name, what in needs.items() if name not in k]:
        return terms, f"it needs {listing(missing)}"
    plant, observer = 1 / (1 - k["L_beta"]), k["L_T"] / (1 - k["L_beta_z"])
    gain = max(
        k["X"] * k["L_beta"] * plant + k["L_beta_z"] * observer,
        k["L_gamma"] * plant + k["L_gamma_z"] * observer,
    )
    sizes = math.prod(value for name, value in k.items() if name.startswith("C_"))
    return terms | {"complexity": 4 * k["Upsilon"] * gain * sizes / math.sqrt(k["MN"])}, ""


def _judged(terms: dict[str, float], obstacle: str, trivial: float) -> tuple[Basis, str]:
    total = sum(terms.values())
    useless = f"over {trivial:g}, the most that guessing the middle of each range can risk"
    if obstacle:
        known = f" Its other terms alone come to {total:.3g}, {useless}." if total > trivial else ""
        return "not applicable", f"The paper's bound cannot be applied: {obstacle}.{known}"
    bound = f"The paper bounds the gap by {total:.3g} with {1 - DELTA:.0%} confidence"
    if total > trivial:
        return "vacuous", f"{bound}. That says nothing: it is {useless}."
    return "estimated", f"{bound}. It counts the samples of a run as independent; they are not."


def _listed(numbers: dict[str, Any]) -> str:
    return ", ".join(f"{k}={'none' if v is None else f'{v:.3g}'}" for k, v in numbers.items()) + "."


def _errors(observer: Observer, runs: list[Trajectory]) -> list[Array]:
    """Return each run's errors in shares of the range, or nothing if the runs have no labels."""
    if not runs or not _same_states(runs[0].x_names, observer.x_names):
        return []
    x = observer.signals.x
    errors = [x.difference(observer.run(run.y, run.u), run.x) / x.span for run in runs]
    return [error for error in errors if not np.isnan(error).all()]


def _same_states(given: Sequence[str], wanted: Sequence[str]) -> bool:
    return given in (wanted, tuple(f"x{i + 1}" for i in range(len(wanted))))


def _risks(observer: Observer, tests: list[Array], training: list[Array]) -> dict[str, Any]:
    def risk(errors: list[Array]) -> float | None:
        return score([0 * e for e in errors], errors, np.ones(1)).rsse ** 2 if errors else None

    on_tests, on_training, stored = risk(tests), risk(training), observer.info.get("training")
    if on_training is None and isinstance(stored, dict) and isinstance(stored.get("rsse"), float):
        on_training = stored["rsse"] ** 2
    gap = None if on_tests is None or on_training is None else abs(on_tests - on_training)
    return {"test_risk": on_tests, "training_risk": on_training, "measured_gap": gap}


def _gap_in_words(values: dict[str, Any]) -> str:
    test, training = values["test_risk"], values["training_risk"]
    if test is None:
        return "To measure the gap, give the plant, or test runs that hold the observer's states."
    measured = f"The measured risk (RSSE squared) is {test:.3g} on the test runs"
    if training is None:
        return f"{measured}. To measure the gap, give the training runs too."
    return f"{measured} and {training:.3g} in training: a gap of {values['measured_gap']:.3g}."


def _weight_constants(part: PaperBounds) -> dict[str, float]:
    networks: dict[str, Sequence[Dense]] = {"T": sum(part.paper.decoders, ())}
    if part.paper.u_gain.size:
        networks["omega"] = part.paper.omega
    constants = {}
    for name, layers in networks.items():
        constants[f"C_W_{name}"] = max(float(np.linalg.norm(layer.weight)) for layer in layers)
        constants[f"C_b_{name}"] = max(float(np.linalg.norm(layer.bias)) for layer in layers)
    return constants


def _filter_gains(part: PaperBounds, rollouts: Rollouts) -> dict[str, float]:
    z, y, u = rollouts.points("z", "y_prev", "u")
    y, u = part.paper.scaled(y, u)

    def step(z: Array, signals: Array) -> Array:
        return z + part.paper.ts * part.paper.derivative(
            ARRAYS, z, *np.hsplit(signals, [y.shape[1]])
        )

    signals = np.hstack([y, u])
    return {
        "L_beta_z": largest_gain(lambda moved: step(moved, signals), z),
        "L_gamma_z": largest_gain(lambda moved: step(z, moved), signals),
    }


def _plant_constants(observer: Observer, plant: Plant) -> dict[str, float]:
    states, inputs = observer.signals.x, observer.signals.u
    runs = simulate(plant, PLANT_RUNS, PLANT_SAMPLES)
    x, u = (np.vstack([getattr(run, group)[::10] for run in runs]) for group in "xu")
    by_state, by_input = (
        jacobian / states.span[:, None] for jacobian in step_jacobians(plant, x, u)
    )
    starts = np.array([run.x[0] for run in runs])
    return {
        "X": float(abs((starts - states.low) / states.span).max()),
        "L_beta": max(map(norm, by_state * states.span)),
        "L_gamma": max(map(norm, by_input * inputs.span)),
    }
