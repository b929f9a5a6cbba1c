"""Whether an observer's C export will fit a size of flash, and weights of 16 bits to help it."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from nlox_ctrl.blocks.bands import AGES, REGIMES, Bands
from nlox_ctrl.blocks.block import DEFAULT_LEVEL, record
from nlox_ctrl.blocks.calibration import learned_monitor
from nlox_ctrl.blocks.guard import Guard, History
from nlox_ctrl.blocks.linear import Linear
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.network import Dense, Network, Stage
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.export.c_size import least_flash
from nlox_ctrl.export.c_table import in_16_bits
from nlox_ctrl.training.candidates import with_terms
from nlox_ctrl.training.engines.architecture import Architecture
from nlox_ctrl.training.plan import Plan

T = TypeVar("T")
_RNG = np.random.default_rng(0)


class TooLarge(NloxError):
    """No observer fits the limit."""


def rounded(weights: Array) -> Array:
    whole, unit = in_16_bits(weights)
    return whole * unit


def shortened(value: Any) -> Any:
    """Return `value` with each network's weights in 16 bits. A linear observer needs more bits."""
    if isinstance(value, Dense):
        return Dense(rounded(value.weight), value.bias)
    if isinstance(value, tuple):
        return tuple(map(shortened, value))
    if isinstance(value, Model | Guard | Bands | Network | Stage):
        return replace(value, **{f.name: shortened(getattr(value, f.name)) for f in fields(value)})
    return value


def fits(model: Model, plan: Plan, short: bool = True) -> bool:
    return not plan.flash or flash_of(model, plan, short) <= plan.flash


def flash_of(model: Model, plan: Plan, short: bool = True) -> int:
    """Return the most bytes that the model can need, once it has its bands and its monitor."""
    ops, states = model.recorder(), len(model.x.names)
    conditions = model.conditions(ops, *model.front_and_estimate(ops))[0].width
    layers = _layer(conditions, plan.spread), _layer(plan.spread, states)
    shapes = (REGIMES, states, 1), (len(AGES), states), (2, REGIMES, states), (states,)
    bands = Bands(shortened(layers), np.ones(1), *(_unlike(*shape) for shape in shapes))
    blank = learned_monitor(model)
    limits: dict[str, Any] = {key: _unlike(*np.shape(value)) for key, value in vars(blank).items()}
    limits |= {"gains": rounded(limits["gains"]), "horizon": 1000}
    model = replace(
        shortened(model) if short else model, bands=bands, monitor=replace(blank, **limits)
    )
    tape = record(model.monitored, DEFAULT_LEVEL)
    return least_flash(tape.keeping(*(name for name in tape.outputs if name != "by_signal")))


def _unlike(*shape: int) -> Array:
    """Return numbers that the export can neither leave out nor share."""
    return _RNG.uniform(0.1, 0.9, shape)


def _layer(rows: int, columns: int) -> Dense:
    return Dense(_unlike(rows, columns), _unlike(columns))


def _network(plan: Plan, features: int, outputs: int) -> Network:
    shape = Architecture.planned(plan, features, outputs)
    return shape.network(_unlike(sum(rows * columns for rows, columns in shape.shapes)))


def with_any_guard(model: Model, plan: Plan) -> Model:
    """Return the model with an untrained guard of the plan's sizes."""
    ops, sensors = model.recorder(), len(model.y.names)
    sample = replace(model, guard=None).front(ops).sample
    features = History(ops, sensors).features(sample.u, sample.cold).width
    guard = Guard(_network(plan, features, sensors), *_unlike(4, sensors)) if sensors else None
    return replace(model, guard=guard)


def with_any_networks(model: Model, plan: Plan) -> Model:
    """Return the model with untrained networks of the plan's sizes."""
    features, states = max(span.stop for span in model.columns().values()), len(model.x.names)
    count = plan.members if plan.refit else max(plan.members, plan.folds)
    return with_terms(
        model, [(_network(plan, features, states), _unlike(states)) for _ in range(count)]
    )


def with_any_linear(model: Model, rates: int) -> Model:
    """Return the model with an untrained linear observer."""
    rows = rates * (len(model.y.names + model.u.names) + len(model.delays))
    readout = _layer(rows + sum(each.size for each in model.rotating), len(model.x.names))
    return with_terms(model, [(Linear(_unlike(rates), readout), _unlike(len(model.x.names)))])


def first(choices: Sequence[T], passes: Callable[[T], bool]) -> T | None:
    """Return the first choice that passes, given that all after it do too."""
    at = 0 if passes(choices[0]) else bisect.bisect_left(choices, True, 1, key=passes)
    return choices[at] if at < len(choices) else None
