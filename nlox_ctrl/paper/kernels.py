"""The paper's loss and its gradient, by a compiled rollout and a hand-written adjoint.

This is a second copy of the equations in paper/observer.py. Only omega's forward and adjoint
passes go sample by sample; the decoders and all weight gradients are products over whole runs.

Arrays are float32. The sequential loops take omega's layers padded with zeros to whole vectors.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nlox_ctrl.core.arrays import Array, Floats, Integers
from nlox_ctrl.training.engines.compiled.fastmath import (
    aligned,
    f32,
    summing_kernel,
    tanh,
)
from nlox_ctrl.training.engines.compiled.optimiser import Soap, update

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


Layers = list[tuple[Floats, Floats]]
_DEPTH = 4  # three tanh layers and a linear one


@dataclass(frozen=True, eq=False)
class Batch:
    """Scaled signals (streams, samples, channels). `z` holds each stream's filter state.

    The kernel moves `z` on to the sample after the batch. NaN in `x` means "no label".
    `lengths` are given where windows are padded at their ends.
    """

    y: Floats
    u: Floats
    x: Floats
    z: Floats
    lengths: Integers | None = None


class Kernel:
    """The paper's observer on one flat vector of parameters: omega's, then each decoder's."""

    def __init__(
        self, a: Array, b: Array, ts: float, inputs: int, width: int, outputs: Sequence[int]
    ) -> None:
        self.a, self.b, self.ts, self.size = a, b, ts, len(a)
        self.weights = np.ones(sum(outputs), f32)
        self._sizes = [
            [self.size, width, width, width, last] for last in (self.size * inputs, *outputs)
        ]
        self.shapes = [
            shape for sizes in self._sizes for n, m in pairwise(sizes) for shape in ((n, m), (m,))
        ]
        self._spans = list(pairwise(np.cumsum([0, *map(math.prod, self.shapes)]).tolist()))
        self._columns = [slice(*span) for span in pairwise(np.cumsum([0, *outputs]).tolist())]
        # Views and arrays are made once: made in each update, they would take a third of its time.
        self._parameters, self._gradient = (aligned(self._spans[-1][1]) for _ in range(2))
        self._omega, *self._decoders = self.networks(self._parameters)
        self._by_omega, *self._by_decoders = self.networks(self._gradient)
        transition = np.eye(self.size) + ts * a
        weights, biases = zip(*self._omega, strict=True)
        self._forward = _Padded([transition, *(weight.T for weight in weights), *biases])
        self._backward = _Padded([transition.T, *weights])
        self._gain = (ts * b.T).astype(f32)
        self._omega_widths = [_whole_vectors(size) for size in (*self._sizes[0], self.size)]
        self._scratch: dict[str, tuple[Floats, ...]] = {}

    def initial_parameters(self, rng: np.random.Generator) -> Floats:
        """Draw weights and biases as `torch.nn.Linear` does."""
        parameters = np.empty_like(self._parameters)
        for layers in self.networks(parameters):
            for weight, bias in layers:
                for values in (weight, bias):
                    values[...] = rng.uniform(-1, 1, values.shape) / math.sqrt(len(weight))
        return parameters

    def networks(self, flat: Any) -> list[Layers]:
        """Return views of `flat` as each network's layers: (weight [in][out], bias)."""
        views = [flat[i:j].reshape(s) for (i, j), s in zip(self._spans, self.shapes, strict=True)]
        layers = list(zip(views[::2], views[1::2], strict=True))
        return [layers[start : start + _DEPTH] for start in range(0, len(layers), _DEPTH)]

    def estimate(self, parameters: Floats, batch: Batch) -> Floats:
        """Return the scaled estimates, in the shape of `batch.x`."""
        self._parameters[:] = parameters
        z = self._roll_out(batch)[0][:, : self.size]
        estimates = [self._decode(layers, z)[1] for layers in self._decoders]
        return np.hstack(estimates).reshape(batch.x.shape)

    def loss_and_gradient(self, parameters: Floats, batch: Batch) -> tuple[float, Floats]:
        """Return the mean of |x - x_hat|^2 over the labelled samples, and its gradient."""
        self._parameters[:] = parameters
        rows = self._roll_out(batch)
        z, x = rows[0][:, : self.size], _flat(batch.x)
        unlabelled = np.isnan(x)
        share = x.shape[1] / max(x.size - int(np.count_nonzero(unlabelled)), 1)
        loss, by_z = 0.0, np.zeros(z.shape, f32)
        # Each decoder goes forward and back at once, while its layers are still in the cache.
        for number, columns in enumerate(self._columns):
            sources, x_hat = self._decode(self._decoders[number], z)
            error = np.where(unlabelled[:, columns], f32(0), x_hat - x[:, columns])
            weighted = error * self.weights[columns]
            loss += share * float(np.vdot(error, weighted))
            by_z += self._decode_back(number, sources, 2 * share * weighted)
        self._roll_back(batch, rows, by_z)
        return loss, self._gradient.copy()

    def _arrays(self, name: str, rows: int, widths: Sequence[int]) -> tuple[Floats, ...]:
        """Return scratch arrays of these widths, which the next call with this name reuses."""
        if name not in self._scratch or len(self._scratch[name][0]) < rows:
            self._scratch[name] = tuple(aligned(rows, width) for width in widths)
        arrays = self._scratch[name]
        return arrays if len(arrays[0]) == rows else tuple(array[:rows] for array in arrays)

    def _roll_out(self, batch: Batch) -> tuple[Floats, ...]:
        y, u = _flat(batch.y), _flat(batch.u) * f32(self.ts)
        rows = self._arrays("omega", len(y), self._omega_widths)
        transition, *layers = self._forward.refreshed()
        weights, biases = tuple(layers[:_DEPTH]), tuple(layers[_DEPTH:])
        roll_out(weights, biases, transition, np.dot(y, self._gain), u, batch.z, rows)
        return rows

    def _roll_back(self, batch: Batch, rows: tuple[Floats, ...], by_z: Floats) -> None:
        transition, *weights = self._backward.refreshed()
        u = _flat(batch.u) * f32(self.ts)
        deltas = self._arrays("by omega", len(by_z), self._omega_widths)
        roll_back(tuple(weights), transition, u, by_z, len(batch.z), rows, deltas)
        for by_layer, source, delta in zip(self._by_omega, rows, deltas[1:], strict=False):
            inputs, outputs = by_layer[0].shape
            _layer_gradient(source[:, :inputs], delta[:, :outputs], *by_layer)

    def _decode(self, layers: Layers, z: Floats) -> tuple[list[Floats], Floats]:
        sources = [z, *self._arrays("hidden", len(z), self._sizes[0][1:-1])]
        for (weight, bias), (source, hidden) in zip(layers, pairwise(sources), strict=False):
            activate(np.matmul(source, weight, out=hidden), bias)
        return sources, sources[-1] @ layers[-1][0] + layers[-1][1]

    def _decode_back(self, decoder: int, sources: list[Floats], delta: Floats) -> Floats:
        by_z, *in_turn = self._arrays("by hidden", len(delta), self._sizes[0][:3])
        for number in reversed(range(_DEPTH)):
            _layer_gradient(sources[number], delta, *self._by_decoders[decoder][number])
            weight = self._decoders[decoder][number][0]
            delta = np.dot(delta, weight.T, out=in_turn[number % 2] if number else by_z)
            if number:
                through_tanh(delta, sources[number])
        return delta


class Learner:
    """The gradient and the optimisers of the compiled engine, on live arrays."""

    def __init__(self, kernel: Kernel, parameters: Floats) -> None:
        self._kernel, self._parameters = kernel, parameters

    def loss_and_gradient(self, batch: Batch) -> tuple[float, Floats]:
        return self._kernel.loss_and_gradient(self._parameters, batch)

    def rmsprop(self, gradient: Floats, squares: Floats, rate: float) -> None:
        rmsprop(self._parameters, gradient, squares, rate)

    def soap(self, gradient: Floats, state: Soap, rate: float) -> None:
        update(state, gradient, rate)

    def store(self) -> None:
        """Bring the arrays up to date, as they always are here."""


class _Padded:
    """Copies of live arrays, padded with zeros to whole vectors."""

    def __init__(self, sources: Sequence[NDArray[Any]]) -> None:
        self._copies = [aligned(*map(_whole_vectors, source.shape)) for source in sources]
        self._pairs = [
            (copy[tuple(map(slice, source.shape))], source)
            for copy, source in zip(self._copies, sources, strict=True)
        ]

    def refreshed(self) -> list[Floats]:
        for corner, source in self._pairs:
            corner[...] = source
        return self._copies


def _flat(signals: Floats) -> Floats:
    streams, samples, channels = signals.shape
    return signals.reshape(streams * samples, channels)


def _whole_vectors(size: int) -> int:
    return -(-size // VECTOR) * VECTOR


def _layer_gradient(source: Floats, delta: Floats, by_weight: Floats, by_bias: Floats) -> None:
    np.matmul(source.T, delta, out=by_weight)
    np.matmul(np.ones(len(delta), f32), delta, out=by_bias)
