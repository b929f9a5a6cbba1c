"""The paper's loss and its gradient, by a compiled rollout and a hand-written adjoint.

This is the one second copy of the equations in observer/paper.py. Only omega's forward and adjoint
passes go sample by sample; the decoders and all weight gradients are products over whole runs.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from nlox_ctrl.shapes import Array
from nlox_ctrl.training.fastmath import Floats, f32
from nlox_ctrl.training.paper import loops

Layers = list[tuple[Floats, Floats]]
HIDDEN_LAYERS = 3


@dataclass(frozen=True, eq=False)
class Batch:
    """Scaled signals (lanes, samples, channels). `z` holds each lane's filter state.

    The kernel moves `z` on to the sample after the batch. NaN in `x` means "no label".
    """

    y: Floats
    u: Floats
    x: Floats
    z: Floats


class Kernel:
    """The paper's observer on one flat vector of parameters: omega's, then each decoder's."""

    def __init__(
        self, a: Array, b: Array, ts: float, inputs: int, width: int, outputs: Sequence[int]
    ) -> None:
        self.a, self.b, self.ts, self.size = a, b, ts, len(a)
        self._sizes = [
            [self.size, *[width] * HIDDEN_LAYERS, last] for last in (self.size * inputs, *outputs)
        ]
        self.shapes = [
            shape for sizes in self._sizes for n, m in pairwise(sizes) for shape in ((n, m), (m,))
        ]
        self._spans = list(pairwise(np.cumsum([0, *map(math.prod, self.shapes)]).tolist()))
        self._columns = [slice(*span) for span in pairwise(np.cumsum([0, *outputs]).tolist())]
        self._transition = np.eye(self.size) + ts * a
        self._buffers: dict[str, Floats] = {}

    def initial_parameters(self, rng: np.random.Generator) -> Floats:
        """Draw weights and biases as `torch.nn.Linear` does."""
        parameters = np.empty(self._spans[-1][1], f32)
        for layers in self.networks(parameters):
            for weight, bias in layers:
                for values in (weight, bias):
                    values[...] = rng.uniform(-1, 1, values.shape) / math.sqrt(len(weight))
        return parameters

    def networks(self, flat: Floats) -> list[Layers]:
        """Return views of `flat` as each network's layers: (weight [in][out], bias)."""
        views = [flat[i:j].reshape(s) for (i, j), s in zip(self._spans, self.shapes, strict=True)]
        layers, depth = list(zip(views[::2], views[1::2], strict=True)), HIDDEN_LAYERS + 1
        return [layers[start : start + depth] for start in range(0, len(layers), depth)]

    def estimate(self, parameters: Floats, batch: Batch) -> Floats:
        """Return the scaled estimates, in the shape of `batch.x`."""
        omega, *decoders = self.networks(parameters)
        z = self._roll_out(omega, batch)[0][:, : self.size]
        return np.hstack([self._decode(layers, z)[1] for layers in decoders]).reshape(batch.x.shape)

    def loss_and_gradient(self, parameters: Floats, batch: Batch) -> tuple[float, Floats]:
        """Return the mean of |x - x_hat|^2 over the labelled samples, and its gradient."""
        gradient = np.empty_like(parameters)
        (omega, *decoders), (by_omega, *by_decoders) = map(self.networks, (parameters, gradient))
        rows = self._roll_out(omega, batch)
        z, x = rows[0][:, : self.size], _flat(batch.x)
        unlabelled = np.isnan(x)
        share = x.shape[1] / max(x.size - int(np.count_nonzero(unlabelled)), 1)
        loss, by_z = 0.0, np.zeros(z.shape, f32)
        # Each decoder goes forward and back at once, while its layers are still in the cache.
        for layers, by_layers, columns in zip(decoders, by_decoders, self._columns, strict=True):
            sources, x_hat = self._decode(layers, z)
            error = np.where(unlabelled[:, columns], f32(0), x_hat - x[:, columns])
            loss += share * float(np.vdot(error, error))
            by_z += self._decode_back(layers, by_layers, sources, 2 * share * error)
        self._roll_back(omega, by_omega, batch, rows, by_z)
        return loss, gradient

    def _buffer(self, name: str, rows: int, columns: int) -> Floats:
        # Fresh arrays of this size would cost a page fault for every 4 kB, in every update.
        if name not in self._buffers or self._buffers[name].size < rows * columns:
            self._buffers[name] = np.empty(rows * columns, f32)
        return self._buffers[name][: rows * columns].reshape(rows, columns)

    def _omega_buffers(self, name: str, count: int) -> tuple[Floats, ...]:
        sizes = enumerate([*self._sizes[0], self.size])
        return tuple(self._buffer(f"{name} {i}", count, _whole_vectors(n)) for i, n in sizes)

    def _roll_out(self, omega: Layers, batch: Batch) -> tuple[Floats, ...]:
        y, u = _flat(batch.y), _flat(batch.u) * f32(self.ts)
        rows = self._omega_buffers("omega", len(y))
        weights = tuple(_padded(weight.T) for weight, _ in omega)
        biases = tuple(_padded(bias) for _, bias in omega)
        drive = np.dot(y, (self.ts * self.b.T).astype(f32))
        loops.roll_out(weights, biases, _padded(self._transition), drive, u, batch.z, rows)
        return rows

    def _roll_back(
        self, omega: Layers, by_omega: Layers, batch: Batch, rows: tuple[Floats, ...], by_z: Floats
    ) -> None:
        weights, transition = tuple(_padded(w) for w, _ in omega), _padded(self._transition.T)
        u, deltas = _flat(batch.u) * f32(self.ts), self._omega_buffers("delta", len(by_z))
        loops.roll_back(weights, transition, u, by_z, len(batch.z), rows, deltas)
        for (by_weight, by_bias), source, delta in zip(by_omega, rows, deltas[1:], strict=False):
            inputs, outputs = by_weight.shape
            _layer_gradient(source[:, :inputs], delta[:, :outputs], by_weight, by_bias)

    def _decode(self, layers: Layers, z: Floats) -> tuple[list[Floats], Floats]:
        sources = [z]
        for number, (weight, bias) in enumerate(layers[:-1]):
            hidden = self._buffer(f"hidden {number}", len(z), len(bias))
            loops.activate(np.matmul(sources[-1], weight, out=hidden), bias)
            sources.append(hidden)
        return sources, sources[-1] @ layers[-1][0] + layers[-1][1]

    def _decode_back(
        self, layers: Layers, by_layers: Layers, sources: list[Floats], delta: Floats
    ) -> Floats:
        for number in reversed(range(len(layers))):
            source = sources[number]
            _layer_gradient(source, delta, *by_layers[number])
            earlier = self._buffer(f"back {number % 2}", *source.shape)
            delta = np.dot(delta, layers[number][0].T, out=earlier)
            if number:
                loops.through_tanh(delta, source)
        return delta


class SquaredError(torch.autograd.Function):
    """`SquaredError.apply(parameters, kernel, batch)`: the kernel's loss, for PyTorch's autograd."""

    @staticmethod
    def forward(ctx: Any, parameters: torch.Tensor, kernel: Kernel, batch: Batch) -> torch.Tensor:
        loss, gradient = kernel.loss_and_gradient(parameters.detach().numpy(), batch)
        ctx.save_for_backward(torch.from_numpy(gradient))
        return parameters.new_tensor(loss)

    @staticmethod
    def backward(ctx: Any, by_loss: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        return by_loss * ctx.saved_tensors[0], None, None


def _flat(signals: Floats) -> Floats:
    lanes, samples, channels = signals.shape
    return signals.reshape(lanes * samples, channels)


def _whole_vectors(size: int) -> int:
    return -(-size // loops.VECTOR) * loops.VECTOR


def _padded(values: NDArray[Any]) -> Floats:
    padded = np.zeros([_whole_vectors(size) for size in values.shape], f32)
    padded[tuple(map(slice, values.shape))] = values
    return padded


def _layer_gradient(source: Floats, delta: Floats, by_weight: Floats, by_bias: Floats) -> None:
    np.matmul(source.T, delta, out=by_weight)
    np.matmul(np.ones(len(delta), f32), delta, out=by_bias)
