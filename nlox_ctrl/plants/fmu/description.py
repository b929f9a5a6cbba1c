"""Reads an FMU's modelDescription.xml. None of the FMU's code runs for that."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nlox_ctrl.core.errors import NloxError, require, unknown_name
from nlox_ctrl.plants.variables import Interval

MAX_BYTES, MAX_DESCRIPTION_BYTES, MAX_ARRAY = 4 * 10**9, 200 * 10**6, 10_000
REALS = "Real", "Float32", "Float64"
# Tools write a huge number for "no limit": 1e60, or the largest of the type.
_NO_LIMIT, _NO_WHOLE_LIMIT = 1e30, 2**31 - 1
_EXPERIMENT = "startTime", "stepSize", "tolerance"


class Variable(NamedTuple):
    """A number in the FMU. An entry of an array has its `place`, and the whole array's `starts`.

    Attributes:
        settable: Whether a run can start with a value of ours.
        tunable: Whether it can change during a run.
    """

    name: str
    type: str
    reference: int
    place: int
    starts: list[float]
    causality: str
    unit: str
    limits: Interval
    settable: bool
    tunable: bool

    @property
    def start(self) -> float:
        return self.starts[self.place]


class Description:
    """An FMU's numeric `variables` by name, and what FMPy read of the rest, as `model`."""

    def __init__(self, path: Path) -> None:
        fmpy = require("fmpy", "An FMU", '"nlox_ctrl[fmu]"')
        if not path.is_file():
            raise NloxError(f"There is no file {path}. Check the path.")
        self.path = path
        try:
            with zipfile.ZipFile(path) as archive:
                total = sum(entry.file_size for entry in archive.infolist())
                own = archive.getinfo("modelDescription.xml").file_size
            if total > MAX_BYTES or own > MAX_DESCRIPTION_BYTES:
                raise ValueError(
                    f"it unpacks to {total:,} bytes, with {own:,} in its description; the limits "
                    f"are {MAX_BYTES:,} and {MAX_DESCRIPTION_BYTES:,}"
                )
            # Many tools break some rule of the schema, and their FMUs run all the same.
            self.model = model = fmpy.read_model_description(str(path), validate=False)
            self.variables = {v.name: v for entry in model.modelVariables for v in _numbers(entry)}
            times = (getattr(model.defaultExperiment, key, None) for key in _EXPERIMENT)
            self.start_time, self.step, self.tolerance = (float(value or 0) for value in times)
            platforms = fmpy.supported_platforms(str(path))
        except Exception as error:  # FMPy raises every kind
            raise NloxError(
                f"{path} cannot be read as an FMU ({error}). Export the model again."
            ) from None
        if model.fmiVersion == "1.0" or not (model.coSimulation or model.modelExchange):
            raise NloxError(
                f"{path} is for FMI 1 or for Scheduled Execution. Export it for FMI 2 or 3, as "
                "co-simulation or Model Exchange."
            )
        if fmpy.platform not in platforms:
            raise NloxError(
                f"{path} has no binary for this machine ({fmpy.platform}); it has "
                f"{', '.join(platforms) or 'none'}. Export it for {fmpy.platform}"
                + (f", or build it with: fmpy compile {path}" if "c-code" in platforms else ".")
            )

    def __getitem__(self, name: str) -> Variable:
        if name not in self.variables:
            raise unknown_name(f"number in {self.path.name}:", name, self.variables)
        return self.variables[name]

    def having(self, causality: str) -> list[str]:
        """Return the names of the inputs, say. An alias does not count."""
        return self._names(v for v in self.model.modelVariables if v.causality == causality)

    def states(self) -> list[str]:
        """Return the continuous states; or if it lists none, its inner continuous variables."""
        listed = [entry.variable.derivative for entry in self.model.derivatives]
        inner = (v for v in self.model.modelVariables if v.causality == "local")
        return self._names(filter(None, listed)) or self._names(
            v for v in inner if v.variability == "continuous" and v.type in REALS
        )

    @staticmethod
    def _names(entries: Iterator[Any]) -> list[str]:
        return [v.name for entry in entries if entry.alias is None for v in _numbers(entry)]


def _numbers(entry: Any) -> Iterator[Variable]:
    """Yield a variable, or each entry of an array. They count from 1, as in Modelica."""
    size = math.prod(entry.shape)
    if entry.type in ("String", "Binary", "Clock") or size > MAX_ARRAY:
        return
    unit, low, high = (
        getattr(entry, key) or getattr(entry.declaredType, key, None)
        for key in ("unit", "min", "max")
    )
    huge = _NO_LIMIT if entry.type in REALS else _NO_WHOLE_LIMIT
    low = float(low) if low and float(low) > -huge else -math.inf
    high = float(high) if high and float(high) < huge else math.inf
    limits = (0.0, 1.0) if entry.type == "Boolean" else (low, high)
    words = (entry.start or "0").lower().replace("true", "1").replace("false", "0").split()
    starts = np.resize(np.array(words, dtype=float), size).tolist()
    tunable = entry.causality == "parameter" and entry.variability == "tunable"
    tunable |= entry.causality == "input"
    fixed = entry.variability == "constant" or entry.causality == "structuralParameter"
    settable = tunable or (entry.initial == "exact" and not fixed)
    for index, place in enumerate(np.ndindex(entry.shape)):
        name = entry.name + (f"[{','.join(str(i + 1) for i in place)}]" if place else "")
        where = name, entry.type, entry.valueReference, index, starts
        yield Variable(*where, entry.causality, unit or "", limits, settable, tunable)
