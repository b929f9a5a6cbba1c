"""The compiled loops of the paper's training: all that is not a matrix product over a whole run.

Arrays are float32. The sequential loops take omega's layers padded with zeros to whole vectors.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from nlox_ctrl.training.engines.compiled.fastmath import f32, summing_kernel, tanh

VECTOR = 8
# PyTorch's defaults for RMSprop, which the paper leaves as they are.
RMSPROP_MEMORY = f32(0.99)
RMSPROP_EPSILON = f32(1e-8)
# Decaying sums are cut off here, before they become subnormal numbers, which are very slow.
_NEGLIGIBLE = f32(1e-25)
_ZERO, _ONE = f32(0), f32(1)


@summing_kernel
def _product(matrix: Any, source: Any, target: Any, k: int) -> None:
    """target[k] = matrix @ source[k], eight rows at a time so that the sums stay in registers."""
    for block in range(len(matrix) // VECTOR):
        i = block * VECTOR
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = _ZERO
        for j in range(matrix.shape[1]):
            value = source[k, j]
            s0 += matrix[i, j] * value
            s1 += matrix[i + 1, j] * value
            s2 += matrix[i + 2, j] * value
            s3 += matrix[i + 3, j] * value
            s4 += matrix[i + 4, j] * value
            s5 += matrix[i + 5, j] * value
            s6 += matrix[i + 6, j] * value
            s7 += matrix[i + 7, j] * value
        target[k, i], target[k, i + 1], target[k, i + 2], target[k, i + 3] = s0, s1, s2, s3
        target[k, i + 4], target[k, i + 5], target[k, i + 6], target[k, i + 7] = s4, s5, s6, s7


@summing_kernel
def _activate(rows: Any, bias: Any, k: int) -> None:
    for j in range(len(bias)):
        rows[k, j] = tanh(rows[k, j] + bias[j])


@summing_kernel
def _through_tanh(deltas: Any, hidden: Any, k: int) -> None:
    for j in range(deltas.shape[1]):
        deltas[k, j] *= _ONE - hidden[k, j] * hidden[k, j]


@summing_kernel
def roll_out(
    weights: Any, biases: Any, transition: Any, drive: Any, u: Any, carried: Any, rows: Any
) -> None:
    """Run z' = transition z + drive + omega(z) u along each stream, from `carried`, and update it.

    `weights` are [out][in]. `rows` receives z and the three hidden layers, stream after stream.
    """
    (w1, w2, w3, w4), (b1, b2, b3, b4), (z, h1, h2, h3, omega, linear) = weights, biases, rows
    (streams, size), inputs = carried.shape, u.shape[1]
    samples = len(z) // streams
    for stream in range(streams):
        for k in range(stream * samples, (stream + 1) * samples):
            for i in range(z.shape[1]):
                z[k, i] = carried[stream, i] if i < size else _ZERO
            _product(w1, z, h1, k)
            _activate(h1, b1, k)
            _product(w2, h1, h2, k)
            _activate(h2, b2, k)
            _product(w3, h2, h3, k)
            _activate(h3, b3, k)
            _product(w4, h3, omega, k)
            _product(transition, z, linear, k)
            for i in range(size):
                following = linear[k, i] + drive[k, i]
                for j in range(inputs):
                    following += (omega[k, i * inputs + j] + b4[i * inputs + j]) * u[k, j]
                carried[stream, i] = _ZERO if abs(following) < _NEGLIGIBLE else following


@summing_kernel
def roll_back(
    weights: Any, transition: Any, u: Any, direct: Any, streams: int, rows: Any, deltas: Any
) -> None:
    """The adjoint of `roll_out`. `direct` is the loss's gradient by each z, through the decoders.

    `weights` are [in][out] and `transition` is transposed. `deltas` receives the gradient by each
    layer's sum, from which the weights' gradients are matrix products.
    """
    (w1, w2, w3, w4), (_, h1, h2, h3, _, linear) = weights, rows
    through_omega, d1, d2, d3, d4, adjoint = deltas
    size, inputs, samples = direct.shape[1], u.shape[1], len(direct) // streams
    adjoint[:] = 0
    d4[:] = 0
    for stream in range(streams):
        for step in range(samples):
            k = (stream + 1) * samples - 1 - step
            for i in range(size):
                for j in range(inputs):
                    d4[k, i * inputs + j] = adjoint[k, i] * u[k, j]
            _product(w4, d4, d3, k)
            _through_tanh(d3, h3, k)
            _product(w3, d3, d2, k)
            _through_tanh(d2, h2, k)
            _product(w2, d2, d1, k)
            _through_tanh(d1, h1, k)
            _product(w1, d1, through_omega, k)
            _product(transition, adjoint, linear, k)
            for i in range(size if step < samples - 1 else 0):
                earlier = direct[k, i] + linear[k, i] + through_omega[k, i]
                adjoint[k - 1, i] = _ZERO if abs(earlier) < _NEGLIGIBLE else earlier


@summing_kernel
def activate(rows: Any, bias: Any) -> None:
    """rows = tanh(rows + bias)."""
    for k in range(len(rows)):
        for j in range(len(bias)):
            rows[k, j] += bias[j]
    flat = rows.reshape(-1)
    for i in range(len(flat)):
        flat[i] = tanh(flat[i])


@summing_kernel
def through_tanh(deltas: Any, hidden: Any) -> None:
    """Turn the gradient by a tanh layer's output into that by its sum."""
    flat, outputs = deltas.reshape(-1), hidden.reshape(-1)
    for i in range(len(flat)):
        flat[i] *= _ONE - outputs[i] * outputs[i]


@summing_kernel
def rmsprop(parameters: Any, gradient: Any, squares: Any, learning_rate: float) -> None:
    """One update of RMSprop, in place."""
    rate = f32(learning_rate)
    for i in range(len(parameters)):
        square = RMSPROP_MEMORY * squares[i] + (_ONE - RMSPROP_MEMORY) * gradient[i] * gradient[i]
        squares[i] = max(square, _NEGLIGIBLE)
        parameters[i] -= rate * gradient[i] / (np.sqrt(square) + RMSPROP_EPSILON)
