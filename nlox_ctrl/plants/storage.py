"""A whole plant as plain data, for a controller's file."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.plants import noise
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.roots import with_plain_tables
from nlox_ctrl.plants.survey import Survey, survey
from nlox_ctrl.plants.variables import Input, Output, Parameter, State
from nlox_ctrl.tape.symbolic import Equations, tabulate

_FIRST_STATES = 200


@dataclass(frozen=True, eq=False)
class StoredPlant:
    """A plant as plain data, which cannot hold Python functions.

    A noise function becomes normal noise of the same size, and an `initial` function becomes a
    table of `first_states`. The MPC uses neither.

    Attributes:
        equations: The dynamics, the output, and the residuals of any algebraic states.
        declarations: Its `dt_range`, unit vectors and correlations, as `Plant` takes them.
    """

    name: str
    discrete: bool
    learned: bool
    states: tuple[State, ...]
    algebraic: tuple[State, ...]
    inputs: tuple[Input, ...]
    outputs: tuple[Output, ...]
    parameters: tuple[Parameter, ...]
    equations: tuple[Equations, ...]
    first_states: Array | None
    survey: Survey
    declarations: Any = field(default_factory=dict)

    @classmethod
    def of(cls, plant: Plant) -> StoredPlant:
        """Raise `Unsupported` if the equations are more than plain arithmetic."""
        seen, rng, first = survey(plant), np.random.default_rng(0), None
        if plant._initial is not None:
            first = np.array([plant.draw_initial_state(rng) for _ in range(_FIRST_STATES)])
        y = np.nan_to_num(plant.output.map(seen.x.shape[1])(seen.x, seen.u, seen.p).full())
        functions = plant._dae if plant.algebraic else (plant.f, plant.output)
        return cls(
            name=str(plant.name),
            discrete=plant.discrete,
            learned=plant._learned,
            states=_with_normal(plant.states, "noise", seen.x_next),
            algebraic=plant.algebraic,
            inputs=_with_normal(plant.inputs, "disturbance", seen.u),
            outputs=_with_normal(plant.outputs, "noise", y),
            parameters=plant.parameters,
            equations=tuple(tabulate(with_plain_tables(function)) for function in functions),
            first_states=first,
            survey=seen,
            declarations=plant._declarations,
        )

    def restore(self, dt: float) -> Plant:
        """Rebuild the plant. A damaged file can raise any kind of error."""
        names = "dynamics", "measure", "residuals"
        given: dict[str, Any] = {
            name: table.function(name) for name, table in zip(names, self.equations, strict=False)
        }
        for key in "name discrete states algebraic inputs outputs parameters".split():
            given[key] = getattr(self, key)
        if self.first_states is not None:
            given["initial"] = functools.partial(_one_of, self.first_states)
        plant = Plant(dt=dt, **given, **self.declarations)
        plant._learned, plant._stored_survey = self.learned, self.survey
        if plant.algebraic:
            plant._solve_algebraic_states()
        return plant


def _with_normal(variables: tuple[Any, ...], key: str, typical: Array) -> tuple[Any, ...]:
    """Return the variables with each noise as a deviation, given `typical` values as columns."""
    noises, names = ([getattr(v, part) for v in variables] for part in (key, "name"))
    sizes = noise.deviations(noises, typical.T, names).tolist()
    return tuple(replace(v, **{key: size}) for v, size in zip(variables, sizes, strict=True))


def _one_of(rows: Array, rng: np.random.Generator) -> Array:
    return rows[rng.integers(len(rows))]
