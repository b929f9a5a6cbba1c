"""The network and its loss, forwards and backwards over a window of rows.

A batch is several windows of consecutive rows, laid one after another. `known` holds a row's
constant 1, its features and each stage's filters; each layer reads a leading block of its columns.
A `delta` is the gradient by a layer's sum.
The tests compare these kernels with PyTorch's autograd on the equations in blocks/network.py.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.blocks.network import RATE_FLOOR
from nlox_ctrl.core.arrays import Floats, Integers
from nlox_ctrl.training.engines.architecture import Architecture
from nlox_ctrl.training.engines.compiled.fastmath import (
    aligned,
    f32,
    gemm,
    inner_kernel,
    kernel,
    sigmoid,
    tanh,
)


@kernel
def next_window(
    positions: Integers,
    labelled: NDArray[np.bool_],
    groups: NDArray[np.uint8],
    strides: Integers,
    rows: Integers,
    chosen: Integers,
) -> int:
    """Move each stream on through the table, filling `rows`. Choose labels at their group's stride.

    The last of `positions` is a random number that shifts the choice. With no shift, the first rows
    of runs of equal length might never be chosen.
    """
    batch, count = len(positions) - 1, 0
    positions[batch] = (positions[batch] * 48271) % 2147483647
    length, seen = len(rows) // batch, positions[batch]
    for stream in range(batch):
        for i in range(stream * length, (stream + 1) * length):
            row = rows[i] = positions[stream]
            positions[stream] = 0 if row + 1 == len(labelled) else row + 1
            if labelled[row]:
                seen += 1
                if seen % strides[groups[row]] == 0:
                    chosen[count] = i
                    count += 1
    return count


@kernel
def error_gradient(
    out: Floats,
    rows: Integers,
    targets: Floats,
    groups: NDArray[np.uint8],
    strides: Integers,
    emphasis: Floats,
    totals: NDArray[np.float64],
) -> None:
    """Replace `out` by the gradient of the squared error. A row stands for those of its stride.

    `emphasis` weighs each [group][output]. `totals` gathers their squared errors and counts.
    """
    for i in range(len(rows)):
        group = groups[rows[i]]
        count = f32(strides[group])
        for j in range(out.shape[1]):
            error = out[i, j] - targets[rows[i], j]
            if np.isnan(targets[rows[i], j]):
                out[i, j] = 0
                continue
            totals[0, group, j] += count * error * error
            totals[1, group, j] += count
            out[i, j] = count * error * emphasis[group, j]


class Workspace(NamedTuple):
    """Scratch arrays for one thread, and the filters' state between windows.

    In a closed loop, the features' gradient is wanted too, and `later` carries the gradient by the
    filters' state from one call of `backward` to the next.
    """

    in_loop: bool
    layout: Integers
    carried: Floats
    later: Floats
    turns: Floats
    first: Floats
    chosen: Integers
    known: Floats
    known_gradient: Floats
    hidden: Floats
    hidden_gradient: Floats
    gates: Floats
    drives: Floats
    picked: Floats
    picked_gradient: Floats
    layers: Floats
    layer_gradients: Floats
    out: Floats


def workspace(shape: Architecture, batch: int, length: int, in_loop: bool = False) -> Workspace:
    rows, columns = batch * length, 1 + shape.features + shape.stages * shape.filters
    shapes = np.array(shape.shapes)
    sizes = shapes.prod(axis=1)
    return Workspace(
        in_loop=in_loop,
        layout=np.column_stack([shapes, sizes.cumsum() - sizes]),
        carried=aligned(shape.stages, batch, shape.filters),
        later=aligned(shape.stages, batch, shape.filters),
        turns=aligned(shape.stages, 2, shape.pairs),
        first=aligned(rows),
        chosen=np.zeros(rows, np.int64),
        known=np.ones((rows, columns), f32),
        known_gradient=aligned(rows, columns),
        hidden=aligned(shape.stages, rows, shape.hidden),
        hidden_gradient=aligned(rows, shape.hidden),
        gates=aligned(shape.stages, rows, shape.filters),
        drives=aligned(shape.stages, rows, shape.filters),
        picked=aligned(rows, columns),
        picked_gradient=aligned(rows, columns),
        layers=aligned(shape.depth, rows, shape.width),
        layer_gradients=aligned(2, rows, shape.width),
        out=aligned(rows, shape.outputs),
    )


@inner_kernel
def _matrix(flat: Floats, layout: Integers, index: int) -> Floats:
    rows, columns, at = layout[index, 0], layout[index, 1], layout[index, 2]
    return flat[at : at + rows * columns].reshape(rows, columns)


@inner_kernel
def _angles(flat: Floats, work: Workspace, stage: int) -> Floats:
    stages, _, pairs = work.turns.shape
    return flat[len(flat) - (stages - stage) * pairs :][:pairs]


@inner_kernel
def _activate(block: Floats) -> None:
    values = block.reshape(block.size)
    for i in range(values.size):
        values[i] = tanh(values[i])


@inner_kernel
def _through_tanh(delta: Floats, activation: Floats) -> None:
    deltas, values = delta.reshape(delta.size), activation.reshape(delta.size)
    for i in range(deltas.size):
        deltas[i] *= f32(1) - values[i] * values[i]


@inner_kernel
def _scan(work: Workspace, stage: int, at: int) -> None:
    """Run the filters into `known`. Leaves the sigmoids in `gate`, and drive - Rot z in `drive`."""
    gate, drive, carried = work.gates[stage], work.drives[stage], work.carried[stage]
    first, known, turns = work.first, work.known, work.turns[stage]
    opened = gate.reshape(gate.size)
    for i in range(opened.size):
        opened[i] = sigmoid(opened[i])
    length, size, pairs = len(gate) // len(carried), gate.shape[1], turns.shape[1]
    for row in range(len(gate)):
        stream = row // length
        floor = f32(1) if first[row] else f32(RATE_FLOOR)
        out = known[row, at:]
        for j in range(pairs):
            a, b = carried[stream, j], carried[stream, pairs + j]
            cos, sin = turns[0, j], turns[1, j]
            carried[stream, j], carried[stream, pairs + j] = cos * a - sin * b, sin * a + cos * b
        for j in range(size):
            gap = drive[row, j] - carried[stream, j]
            z = carried[stream, j] + (floor + (f32(1) - floor) * gate[row, j]) * gap
            drive[row, j], carried[stream, j], out[j] = gap, z, z


@inner_kernel
def _scan_adjoint(work: Workspace, stage: int, at: int, by_angle: Floats) -> None:
    """Replace what `_scan` left by the deltas of the gate's and the drive's affine layers."""
    gate, drive, batch = work.gates[stage], work.drives[stage], work.carried.shape[1]
    first, known, known_gradient = work.first, work.known, work.known_gradient
    turns = work.turns[stage]
    length, size, pairs = len(gate) // batch, gate.shape[1], turns.shape[1]
    later, turned = work.later[stage], np.empty(size, f32)
    if not work.in_loop:
        later.fill(0)
    by_angle[:] = 0
    for row in range(len(gate) - 1, -1, -1):
        stream = row // length
        floor = f32(1) if first[row] else f32(RATE_FLOOR)
        direct, z = known_gradient[row, at:], known[row, at:]
        for j in range(size):
            delta, opened = later[stream, j] + direct[j], gate[row, j]
            rate = floor + (f32(1) - floor) * opened
            turned[j] = z[j] - rate * drive[row, j]
            gate[row, j] = delta * drive[row, j] * (f32(1) - floor) * opened * (f32(1) - opened)
            drive[row, j] = delta * rate
            # The small term keeps a fading delta out of the slow subnormal numbers.
            later[stream, j] = delta * (f32(1) - rate) + f32(1e-18)
        for j in range(pairs):
            a, b, cos, sin = later[stream, j], later[stream, pairs + j], turns[0, j], turns[1, j]
            by_angle[j] += b * turned[j] - a * turned[pairs + j]
            later[stream, j], later[stream, pairs + j] = cos * a + sin * b, cos * b - sin * a


@kernel
def forward(
    weights: Floats, features: Floats, first: Floats, rows: Integers, count: int, work: Workspace
) -> None:
    """Filter the table's `rows`, and decode the first `count` of `work.chosen` into `work.out`."""
    known, layout, stages = work.known, work.layout, len(work.hidden)
    for i in range(len(rows)):
        work.first[i] = first[rows[i]]
        for j in range(features.shape[1]):
            known[i, 1 + j] = features[rows[i], j]
    for stage in range(stages):
        width, hidden = layout[3 * stage, 0], work.hidden[stage]
        gate, drive = work.gates[stage], work.drives[stage]
        gemm(known[:, :width], False, _matrix(weights, layout, 3 * stage), False, hidden, 0.0)
        _activate(hidden)
        for head in range(1, 3):
            matrix, out = _matrix(weights, layout, 3 * stage + head), gate if head == 1 else drive
            gemm(known[:, :width], False, matrix[:width], False, out, 0.0)
            gemm(hidden, False, matrix[width:], False, out, 1.0)
        for j, angle in enumerate(_angles(weights, work, stage)):
            work.turns[stage, 0, j], work.turns[stage, 1, j] = np.cos(angle), np.sin(angle)
        _scan(work, stage, width)

    picked, width = work.picked[:count], known.shape[1]
    for i in range(count):
        row = work.chosen[i]
        for j in range(width):
            picked[i, j] = known[row, j]
    for depth in range(len(work.layers)):
        matrix, layer = _matrix(weights, layout, 3 * stages + depth), work.layers[depth, :count]
        if depth == 0:
            gemm(picked, False, matrix, False, layer, 0.0)
        else:
            for i in range(count):
                for j in range(layer.shape[1]):
                    layer[i, j] = matrix[0, j]
            gemm(work.layers[depth - 1, :count], False, matrix[1:], False, layer, 1.0)
        _activate(layer)
    readout = _matrix(weights, layout, 3 * stages + len(work.layers))
    gemm(picked, False, readout[:width], False, work.out[:count], 0.0)
    gemm(work.layers[-1, :count], False, readout[width:], False, work.out[:count], 1.0)


@kernel
def backward(weights: Floats, gradient: Floats, count: int, work: Workspace) -> None:
    """Fill `gradient`, given the loss's gradient by the output in `work.out`, after `forward`."""
    known, layout, stages = work.known, work.layout, len(work.hidden)
    picked, picked_gradient, out = (
        work.picked[:count],
        work.picked_gradient[:count],
        work.out[:count],
    )
    width, last = known.shape[1], 3 * stages + len(work.layers)
    matrix, target = _matrix(weights, layout, last), _matrix(gradient, layout, last)
    delta, spare = work.layer_gradients[0, :count], work.layer_gradients[1, :count]
    gemm(picked, True, out, False, target[:width], 0.0)
    gemm(work.layers[-1, :count], True, out, False, target[width:], 0.0)
    gemm(out, False, matrix[:width], True, picked_gradient, 0.0)
    gemm(out, False, matrix[width:], True, delta, 0.0)
    for depth in range(len(work.layers) - 1, -1, -1):
        index = 3 * stages + depth
        matrix, target = _matrix(weights, layout, index), _matrix(gradient, layout, index)
        _through_tanh(delta, work.layers[depth, :count])
        if depth == 0:
            gemm(picked, True, delta, False, target, 0.0)
            gemm(delta, False, matrix, True, picked_gradient, 1.0)
        else:
            for j in range(delta.shape[1]):
                target[0, j] = 0
            for i in range(count):
                for j in range(delta.shape[1]):
                    target[0, j] += delta[i, j]
            gemm(work.layers[depth - 1, :count], True, delta, False, target[1:], 0.0)
            gemm(delta, False, matrix[1:], True, spare, 0.0)
            delta, spare = spare, delta

    known_gradient, hidden_gradient = work.known_gradient, work.hidden_gradient
    wanted = 1 if work.in_loop else layout[0, 0]
    known_gradient.fill(0)
    for i in range(count):
        row = work.chosen[i]
        for j in range(width):
            known_gradient[row, j] = picked_gradient[i, j]
    for stage in range(stages - 1, -1, -1):
        width, hidden = layout[3 * stage, 0], work.hidden[stage]
        gate, drive = work.gates[stage], work.drives[stage]
        _scan_adjoint(work, stage, width, _angles(gradient, work, stage))
        for head in range(2, -1, -1):
            index = 3 * stage + head
            matrix, target = _matrix(weights, layout, index), _matrix(gradient, layout, index)
            if head:
                delta = gate if head == 1 else drive
                gemm(hidden, True, delta, False, target[width:], 0.0)
                gemm(delta, False, matrix[width:], True, hidden_gradient, 2.0 - head)
            else:
                delta = hidden_gradient
                _through_tanh(delta, hidden)
            gemm(known[:, :width], True, delta, False, target[:width], 0.0)
            gemm(
                delta,
                False,
                matrix[wanted:width],
                True,
                known_gradient[:, wanted:width],
                1.0,
            )
