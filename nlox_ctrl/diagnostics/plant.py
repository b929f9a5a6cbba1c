"""Checks a plant against the assumptions of the theory."""

from __future__ import annotations

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Mask
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.text import listing
from nlox_ctrl.diagnostics.findings import Diagnosis, Finding
from nlox_ctrl.diagnostics.observability import observability
from nlox_ctrl.diagnostics.stability import incremental_stability
from nlox_ctrl.diagnostics.survey import Survey
from nlox_ctrl.plants.integration import quietly
from nlox_ctrl.plants.plant import Plant

NAME = "input_affine"
POINTS = 100
_ROUNDING = 1e-9


def input_affine(survey: Survey) -> Finding:
    names = survey.plant.u_names
    if not names:
        return Finding(NAME, "not applicable", "The plant has no inputs.")
    each = np.eye(len(names), dtype=bool)
    curved = [name for name, moved in zip(names, each, strict=True) if _bends(survey, moved)]
    values = {"nonlinear_inputs": curved}
    if curved or _bends(survey, np.ones(len(names), dtype=bool)):
        cause = f"are not linear in {listing(curved)}" if curved else "multiply inputs together"
        verdict = (
            f"The dynamics {cause}. The paper's structure assumes the form f(x) + g(x) u, so it "
            "can only approximate this plant. The default structure makes no such assumption."
        )
        return Finding(NAME, "proved", verdict, False, values)
    verdict = "The dynamics have the form f(x) + g(x) u, as the paper's structure assumes"
    if _linear_as_written(survey.plant):
        return Finding(NAME, "proved", f"{verdict}.", True, values)
    return Finding(NAME, "estimated", f"{verdict}, at {POINTS} sampled points.", True, values)


def _bends(survey: Survey, moved: Mask) -> bool:
    """Look for a counterexample: a midpoint of two inputs whose effect is not the mean effect."""
    for _ in range(POINTS):
        x, first = survey.draw_state(), survey.draw_input()
        second = np.where(moved, survey.draw_input(), first)
        inputs = np.column_stack([first, (first + second) / 2, second])
        rates = survey.plant.f(x, inputs, survey.p).full()
        # Large terms that cancel leave rounding errors far above a share of their small sum.
        floor = survey.x_range / (1.0 if survey.plant.discrete else survey.plant.dt)
        if (abs(rates @ [1, -2, 1]) > _ROUNDING * (abs(rates).max(axis=1) + floor)).any():
            return True
    return False


def _linear_as_written(plant: Plant) -> bool:
    x, u, p = (ca.SX.sym("v", plant.f.numel_in(i)) for i in range(3))
    try:
        rates = plant.f(x, u, p)
        # A jump has no derivative, so it would pass for linear.
        return bool(rates.is_smooth() and ca.is_linear(rates, u))
    except RuntimeError:
        return False


MAX_STATES = 200


def diagnose_plant(plant: Plant, seed: int) -> Diagnosis:
    if len(plant.states) > MAX_STATES:
        raise NloxError(
            f"{plant.name!r} has {len(plant.states)} states; diagnose takes up to {MAX_STATES}. "
            "Diagnose a coarser model of it."
        )
    with quietly():
        survey = Survey(plant, seed)
        findings = [*observability(survey), input_affine(survey), incremental_stability(survey)]
    time = "discrete" if plant.discrete else "continuous"
    sizes = f"states: {len(plant.states)}, inputs: {len(plant.inputs)}"
    subject = f"Plant {plant.name} ({time} time; {sizes}, outputs: {len(plant.outputs)})"
    if any(entry.delay for entry in plant.inputs + plant.outputs):
        subject += ", with its dead time left out"
    return Diagnosis(subject, findings)
