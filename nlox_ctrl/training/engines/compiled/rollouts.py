"""Backpropagation through a closed loop, for `LANES` rollouts at once.

The network runs in its own kernels, a sample at a time. All else is the step of
`control/scenarios.py` and its adjoint. The backward pass recomputes samples, to save memory.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from nlox_ctrl.blocks.sample import CLOCK_RATES
from nlox_ctrl.core.arrays import Array, Floats, Integers
from nlox_ctrl.training.engines.architecture import Architecture
from nlox_ctrl.training.engines.compiled.fastmath import f32, inner_kernel, kernel
from nlox_ctrl.training.engines.compiled.lanes import LANES, Code, code_of, evaluate, registers_for
from nlox_ctrl.training.engines.compiled.network import Workspace, backward, forward, workspace

_CLOCK = len(CLOCK_RATES)


class Loop(NamedTuple):
    """The step and its adjoint, and the `table` whose rows they take.

    The network reads the last entries of the state, less `centre` and times `gain`.
    """

    step: Code
    adjoint: Code
    table: Array
    centre: Array
    gain: Array


def codes_of(step: ca.Function) -> tuple[Code, Code]:
    """Return the step, and its adjoint: the gradient by the state and the output.

    The adjoint's last argument is the gradient by the next state.
    """
    state, output, *others = (ca.SX.sym("v", step.numel_in(i)) for i in range(step.n_in()))
    following, later = ca.cse(step(state, output, *others)), ca.SX.sym("v", state.numel())
    gradient = ca.jtimes(following, ca.vertcat(state, output), ca.vertcat(later, 1), True)
    return (
        code_of(ca.Function("step", [state, output, *others], [following])),
        code_of(ca.Function("adjoint", [state, output, *others, later], [gradient])),
    )


class Rollouts(NamedTuple):
    """One thread's rollouts, which go on from window to window, and their scratch arrays.

    Attributes:
        given: The step's argument at each sample of the window; `carried` the filters before it.
        usual: The running mean square of the gradient by the network's output.
    """

    positions: Integers
    state: Array
    given: Array
    carried: Floats
    registers: Array
    adjoint_registers: Array
    features: Floats
    lanes: Integers
    work: Workspace
    gradient: Floats
    usual: Array


def rollouts_of(loop: Loop, shape: Architecture, window: int, starts: Integers) -> Rollouts:
    """`starts` are rows at which the plant starts anew."""
    work = workspace(shape, LANES, 1, in_loop=True)
    work.chosen[:] = range(LANES)
    return Rollouts(
        positions=starts.astype(np.int64),
        state=np.zeros((len(loop.step.results) - 1, LANES)),
        given=np.zeros((window, loop.step.arguments, LANES)),
        carried=np.zeros((window, *work.carried.shape), f32),
        registers=registers_for(loop.step),
        adjoint_registers=registers_for(loop.adjoint),
        features=np.zeros((LANES, shape.features), f32),
        lanes=np.arange(LANES),
        work=work,
        gradient=np.zeros(sum(rows * columns for rows, columns in shape.shapes), f32),
        usual=np.zeros(1),
    )


@inner_kernel
def _copy(source: Array, target: Array) -> None:
    values, places = source.reshape(source.size), target.reshape(target.size)
    for i in range(len(values)):
        places[i] = values[i]


@inner_kernel
def _decide(weights: Floats, loop: Loop, own: Rollouts, given: Array) -> None:
    """Run the network on the features that end the state."""
    size, count = len(own.state), len(loop.gain)
    for j in range(count):
        for lane in range(LANES):
            own.features[lane, j] = (given[size - count + j, lane] - loop.centre[j]) * loop.gain[j]
    first = np.empty(LANES, f32)
    for lane in range(LANES):
        first[lane] = given[size - _CLOCK, lane]
    forward(weights, own.features, first, own.lanes, LANES, own.work)


@kernel
def roll_out(weights: Floats, loop: Loop, own: Rollouts, guidance: float) -> float:
    """Go on for a window, and return the mean cost of a sample."""
    size, outputs, total = len(own.state), own.work.out.shape[1], 0.0
    for k in range(len(own.given)):
        given = own.given[k]
        _copy(own.state, given)
        _copy(own.work.carried, own.carried[k])
        _decide(weights, loop, own, given)
        for lane in range(LANES):
            row = loop.table[own.positions[lane]]
            own.positions[lane] = (own.positions[lane] + 1) % len(loop.table)
            for j in range(outputs):
                given[size + j, lane] = own.work.out[lane, j]
            for j in range(len(row)):
                given[size + outputs + j, lane] = row[j]
            given[-2, lane], given[-1, lane] = guidance, k + 1 == len(own.given)
        _copy(given, own.registers)
        evaluate(loop.step, own.registers)
        for j in range(size):
            _copy(own.registers[loop.step.results[j]], own.state[j])
        for cost in own.registers[loop.step.results[size]]:
            total += cost if math.isfinite(cost) else 0.0
    return total / (LANES * len(own.given))


@kernel
def roll_back(weights: Floats, loop: Loop, own: Rollouts, clip: float) -> None:
    """Fill `own.gradient` for the last window.

    Each rollout's gradient is cut to `clip` times the usual size at each sample, since that of an
    unstable loop grows without end. It is dropped where the set-points change.
    """
    work, registers, results = own.work, own.adjoint_registers, loop.adjoint.results
    size, count, outputs = len(own.state), len(loop.gain), work.out.shape[1]
    later, part = registers[loop.step.arguments :][:size], np.empty_like(own.gradient)
    end, kept, squares = work.carried.copy(), np.empty(LANES), 0.0
    by_state = np.empty((size, LANES))
    later.fill(0)
    work.later.fill(0)
    own.gradient.fill(0)
    limit = clip * clip * own.usual[0] if own.usual[0] else math.inf
    for k in range(len(own.given) - 1, -1, -1):
        given = own.given[k]
        steady = given[size + outputs]
        _copy(own.carried[k], work.carried)
        _decide(weights, loop, own, given)
        _copy(given, registers)
        for j in range(size):
            for lane in range(LANES):
                later[j, lane] *= steady[lane]
        evaluate(loop.adjoint, registers)
        for lane in range(LANES):
            square = 0.0
            for j in range(outputs):
                square += registers[results[size + j], lane] ** 2
            kept[lane] = (
                1.0 if square <= limit else math.sqrt(limit / square) if square < math.inf else 0.0
            )
            for j in range(outputs):
                work.out[lane, j] = (
                    kept[lane] * registers[results[size + j], lane] if kept[lane] else 0.0
                )
                squares += work.out[lane, j] ** 2
            for stage in range(len(work.later)):
                for j in range(work.later.shape[2]):
                    work.later[stage, lane, j] *= kept[lane] * steady[lane]
        backward(weights, part, LANES, work)
        for i in range(len(part)):
            own.gradient[i] += part[i]
        for j in range(size):
            for lane in range(LANES):
                value = kept[lane] * registers[results[j], lane]
                by_state[j, lane] = value if math.isfinite(value) else 0.0
        for j in range(count):
            for lane in range(LANES):
                by_state[size - count + j, lane] += work.known_gradient[lane, 1 + j] * loop.gain[j]
        _copy(by_state, later)
    _copy(end, work.carried)
    squares /= LANES * len(own.given)
    own.usual[0] += (squares - own.usual[0]) * (0.1 if own.usual[0] else 1.0)
