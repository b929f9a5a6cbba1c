"""Unknown constants as extra states, for offset-free control."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.variables import Interval, State


def offset_name(signal: str) -> str:
    """Return the name of the state that holds the offset of an input or an output."""
    return f"{signal}_offset"


def augment(plant: Plant, offsets: Mapping[str, Interval] | None = None) -> Plant:
    """Return `plant` with its unknown constants as further states, for an estimator to find.

    Each parameter that has bounds becomes a state of the same name. `offsets` gives the range of
    a constant that is added to an input or an output; its state is called `<name>_offset`.

    Examples:
        >>> ekf = nc.EKF(nc.augment(plant, {"u": (-0.1, 0.1)}))
    """
    if not isinstance(plant, Plant) or not isinstance(offsets, Mapping | None):
        raise NloxError("augment needs an nc.Plant, and offsets as a dict of (low, high) by name.")
    offsets, units = offsets or {}, plant.units
    for name in offsets:
        if name not in plant.u_names + plant.y_names:
            raise unknown_name("input or output", name, plant.u_names + plant.y_names)
    extra = [State(p.name, p.bounds, p.unit, p.bounds) for p in plant.parameters if p.bounds]
    extra += [State(offset_name(name), r, units.get(name, "")) for name, r in offsets.items()]
    if not extra:
        raise NloxError(
            f"{plant.name!r} has no unknown constant. Give a parameter a range, as in "
            "plant.variant(parameters={name: (low, high)}), or pass offsets={name: (low, high)}."
        )
    fixed = [parameter for parameter in plant.parameters if not parameter.bounds]

    f, output, *residuals = plant._dae if plant.algebraic else (plant.f, plant.output)
    symbol = ca.SX.sym if f.is_a("SXFunction") and output.is_a("SXFunction") else ca.MX.sym
    edges = np.cumsum([0, len(plant.states), len(extra), len(plant.algebraic)]).tolist()
    both, u, p = symbol("x", edges[-1]), symbol("u", len(plant.inputs)), symbol("p", len(fixed))
    x, constants, z = ca.vertsplit(both, edges)
    named = {entry.name: constants[i] for i, entry in enumerate(extra)}
    named |= {entry.name: p[i] for i, entry in enumerate(fixed)}
    parameters = ca.vertcat(*(named[name] for name in plant.p_names))
    u_offset, y_offset = (
        ca.vertcat(*(named[offset_name(name)] if name in offsets else 0 for name in names))
        for names in (plant.u_names, plant.y_names)
    )
    unchanged = constants if plant.discrete else ca.DM.zeros(len(extra))
    given = (ca.vertcat(x, z), u + u_offset, parameters)

    def function(name: str, expression: Any) -> ca.Function:
        return ca.Function(name, [both, u, p], [expression])

    def initial(rng: np.random.Generator) -> Array:
        drawn = [rng.uniform(*np.broadcast_to(state.initial, 2)) for state in extra]
        return np.r_[plant.draw_initial_state(rng), drawn]

    augmented = Plant(
        states=[*plant.states, *extra],
        inputs=plant.inputs,
        outputs=plant.outputs,
        parameters=fixed,
        dynamics=function("dynamics", ca.vertcat(f(*given), unchanged)),
        measure=function("measure", output(*given) + y_offset),
        residuals=function("residuals", residuals[0](*given)) if residuals else None,
        initial=initial,
        dt_range=plant.dt_range,
        **plant._options,
    )
    augmented._integer_inputs, augmented._learned = plant._integer_inputs, plant._learned
    return augmented


def with_unknowns(plant: Plant, upsets: Mapping[str, ArrayLike]) -> Plant:
    """Add a state for each disturbance and uncertain parameter, so that a filter can track them."""
    reach = {name: float(np.max(np.abs(levels))) for name, levels in upsets.items()}
    offsets = {name: (-reach[name], reach[name]) for name in plant.u_names if reach.get(name)}
    widened = {
        p.name: (min(p.bounds or [p.value]) - step, max(p.bounds or [p.value]) + step)
        for p in plant.parameters
        if (step := reach.get(p.name))
    }
    model = plant.variant(parameters=widened)
    return augment(model, offsets) if offsets or any(p.bounds for p in model.parameters) else plant
