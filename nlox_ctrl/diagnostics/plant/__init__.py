"""Checks a plant against the assumptions of the theory."""

from __future__ import annotations

from nlox_ctrl.diagnostics.findings import Diagnosis
from nlox_ctrl.diagnostics.plant.affine import input_affine
from nlox_ctrl.diagnostics.plant.observability import observability
from nlox_ctrl.diagnostics.plant.stability import incremental_stability
from nlox_ctrl.diagnostics.plant.survey import Survey
from nlox_ctrl.errors import NloxError
from nlox_ctrl.plants.integration import quietly
from nlox_ctrl.plants.plant import Plant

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
