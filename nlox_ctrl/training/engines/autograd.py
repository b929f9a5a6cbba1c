"""The torch engine: the observer's own equations under autograd, on any device.

It is the reference for the compiled engine, and the place for a new term of the loss.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from nlox_ctrl.core.arrays import Array, Floats, Integers
from nlox_ctrl.training.data.segments import Table
from nlox_ctrl.training.engines.architecture import Architecture
from nlox_ctrl.training.engines.batches import Loss, Streams
from nlox_ctrl.training.engines.compiled import network as kernel
from nlox_ctrl.training.engines.compiled import optimiser as compiled
from nlox_ctrl.training.engines.compiled.fastmath import f32
from nlox_ctrl.training.engines.compiled.optimiser import Optimiser, averaging_share
from nlox_ctrl.training.engines.series import Series, SeriesOps


class TorchSoap:
    """Goes on from `soap`'s state, and updates the tensor `parameters` in place."""

    def __init__(self, soap: compiled.Soap, parameters: torch.Tensor) -> None:
        self._soap, self._parameters = soap, parameters
        self._moments, self._covariances, self._bases = (
            parameters.new_tensor(array) for array in (soap.moments, soap.covariances, soap.bases)
        )

    def store(self) -> None:
        """Write the state back into the arrays that it came from."""
        for name in ("moments", "covariances", "bases"):
            getattr(self._soap, name)[...] = getattr(self, f"_{name}").cpu().numpy()

    def update(self, gradient: torch.Tensor, learning_rate: float) -> None:
        norm = float(gradient.norm())
        if not 0 < norm < math.inf:
            return
        scale, rate, refresh = compiled.schedule(self._soap.counters, norm, learning_rate)
        for m, n, at, basis_at, left, right in self._soap.layout.tolist():
            block, weights, mean, variance = (
                flat[at : at + m * n].view(m, n)
                for flat in (gradient * scale, self._parameters, *self._moments)
            )
            sides = [
                _Side(self._covariances, self._bases, basis_at, left, transposed=False),
                _Side(self._covariances, self._bases, basis_at + left**2, right, transposed=True),
            ]
            sides = [side for side in sides if side.size]
            for side in sides:
                side.observe(block)
            for side in sides:
                block = side.times(side.basis.T, block)
            mean.lerp_(block, 1 - compiled.MOMENTUM)
            variance.lerp_(block * block, 1 - compiled.VARIANCE_DECAY).add_(1e-20)
            step = -rate * mean / variance.sqrt()
            for axis in (0, 1) if self._soap.boost else ():
                total = variance.sum(axis, keepdim=True)
                step = step * (total / total.max() + compiled.WEAKEST) ** -self._soap.boost
            for side in sides:
                step = side.times(side.basis, step)
            weights += step
            for side in sides if refresh else ():
                turn = side.refresh()
                mean.copy_(side.times(turn, mean))
                variance.copy_(side.times(turn * turn, variance))


class _Side:
    """The gradient's covariance and its eigenbasis, for the rows or the columns of a matrix."""

    def __init__(
        self, covariances: torch.Tensor, bases: torch.Tensor, at: int, size: int, transposed: bool
    ) -> None:
        self.size, self._transposed = size, transposed
        self._covariance, self.basis = (
            flat[at : at + size * size].view(size, size) for flat in (covariances, bases)
        )

    def times(self, matrix: torch.Tensor, block: torch.Tensor) -> torch.Tensor:
        return block @ matrix.T if self._transposed else matrix @ block

    def observe(self, block: torch.Tensor) -> None:
        block = block.T if self._transposed else block
        self._covariance.addmm_(block, block.T, beta=compiled.VARIANCE_DECAY)

    def refresh(self) -> torch.Tensor:
        """Move the basis on by one power iteration. Return what takes old coordinates to new."""
        old = self.basis.clone()
        turned = self._covariance @ old + 1e-7 * self._covariance.trace() * old
        order = (old * turned).sum(0).argsort(descending=True, stable=True)
        self.basis.copy_(torch.linalg.qr(turned[:, order]).Q)
        return self.basis.T @ old


class TorchOptimiser:
    """Keeps `weights`, a tensor that takes gradients, and all its own state on `device`.

    On plain "cpu" the tensor shares the memory of `optimiser`, whose compiled step is quicker.
    """

    def __init__(self, optimiser: Optimiser, device: str) -> None:
        self._host = optimiser
        self._weights, self._average, self._start = (
            torch.from_numpy(array).to(device)
            for array in (optimiser.weights, optimiser.average, optimiser.start)
        )
        self.weights = self._weights.detach().requires_grad_()
        self._halves: list[Any] = []
        for half in optimiser.halves if device != "cpu" else ():
            part = slice(half.at, half.at + len(half.average))
            self._halves.append((half, part, TorchSoap(half.soap, self._weights[part])))

    def step(self, gradient: torch.Tensor, rate: float) -> None:
        if not self._halves:
            self._host.step(gradient.numpy(), rate)
        for half, part, soap in self._halves:
            soap.update(gradient[part], rate)
            self._weights[part].lerp_(self._start[part], rate * half.decay)
            self._average[part].lerp_(self._weights[part], averaging_share(half.soap.counters[0]))

    def average(self) -> Floats:
        return self._average.cpu().numpy().copy()


_ROWS_AT_ONCE = 8192


class TorchNetwork:
    """A network that reads windows of a table, with its filters' state carried between them."""

    def __init__(self, shape: Architecture, table: Table, device: str) -> None:
        self._shape, self._device = shape, device
        self._carried: list[torch.Tensor] = []
        self._features = torch.from_numpy(table.features).to(device)
        self._first = torch.from_numpy(table.first).to(device)[:, None]

    def filtered(self, weights: torch.Tensor, rows: Integers) -> Series:
        """Return what the decoder reads at `rows` (streams, samples), laid end to end."""
        at, ops = torch.from_numpy(rows).to(self._device), SeriesOps(self._carried)
        signals = Series(self._features[at]), Series(self._first[at])
        known = self._shape.network(weights).filtered(ops, *signals)
        self._carried = ops.ends
        return Series(known.tensor.flatten(0, 1))

    def __call__(self, weights: torch.Tensor, rows: Integers, chosen: Any) -> torch.Tensor:
        """Return the outputs at the `chosen` places in the flattened `rows`."""
        known = Series(self.filtered(weights, rows).tensor[chosen])
        return self._shape.network(weights).decode(SeriesOps(), known).tensor


class CompiledNetwork(torch.autograd.Function):
    """The compiled forward pass and its adjoint, as one node of autograd, on the CPU."""

    @staticmethod
    def forward(
        ctx: Any, weights: torch.Tensor, streams: Streams, chosen: Integers, work: kernel.Workspace
    ) -> torch.Tensor:
        ctx.flat, ctx.work, table = weights.detach().numpy(), work, streams.table
        work.chosen[: len(chosen)] = chosen
        kernel.forward(ctx.flat, table.features, table.first, streams.rows, len(chosen), work)
        return torch.tensor(work.out[: len(chosen)])

    @staticmethod
    def backward(ctx: Any, by_output: torch.Tensor) -> tuple[torch.Tensor, None, None, None]:
        ctx.work.out[: len(by_output)], gradient = by_output.numpy(), np.empty_like(ctx.flat)
        kernel.backward(ctx.flat, gradient, len(by_output), ctx.work)
        return torch.from_numpy(gradient), None, None, None


class TorchEngine:
    def __init__(
        self,
        shape: Architecture,
        shards: Sequence[Streams],
        loss: Loss,
        optimiser: Optimiser,
        device: str,
    ) -> None:
        self._shards, self._loss, self._table = shards, loss, shards[0].table
        self._network = TorchNetwork(shape, self._table, device)
        self._optimiser = TorchOptimiser(optimiser, device)

    def advance(self, rates: Array) -> None:
        for rate in rates:
            self._optimiser.step(self.gradient(), float(rate))

    @torch.enable_grad()
    def gradient(self) -> torch.Tensor:
        """Move on to the next batch, and return the gradient of the loss on it."""
        loss, weights, size = self._loss, self._optimiser.weights, len(self._shards[0].rows)
        places = [i * size + shard.move(loss.strides) for i, shard in enumerate(self._shards)]
        rows = np.concatenate([shard.rows.reshape(shard.count, -1) for shard in self._shards])
        chosen = np.concatenate(places)
        if loss.penalty is None:
            total = self._squared_error(self._network(weights, rows, chosen), rows.ravel()[chosen])
        else:
            out = self._network(weights, rows, slice(None))
            total = self._squared_error(out[chosen], rows.ravel()[chosen])
            total = total + loss.penalty.scale * loss.penalty(out, rows)
        return torch.autograd.grad(total, weights)[0]

    def _squared_error(self, out: torch.Tensor, rows: Integers) -> torch.Tensor:
        loss, targets, groups = self._loss, self._table.targets[rows], self._table.groups[rows]
        counts = ~np.isnan(targets) * loss.strides[groups, None]
        squares = (out - out.new_tensor(np.nan_to_num(targets))) ** 2 * out.new_tensor(counts)
        np.add.at(loss.totals[0, 0], groups, squares.detach().cpu().numpy())
        np.add.at(loss.totals[0, 1], groups, counts)
        return 0.5 * (squares * out.new_tensor(loss.emphasis[groups])).sum()

    def weights(self) -> Floats:
        return self._optimiser.average()


def _blocks(table: Table) -> Iterator[Integers]:
    for start in range(0, len(table.first), _ROWS_AT_ONCE):
        yield np.arange(start, min(start + _ROWS_AT_ONCE, len(table.first)))[None]


def predict(shape: Architecture, weights: Floats, table: Table, device: str) -> Floats:
    """Return the network's output at every row."""
    network, flat = TorchNetwork(shape, table, device), torch.from_numpy(weights).to(device)
    blocks = [network(flat, rows, slice(None)).cpu().numpy() for rows in _blocks(table)]
    return np.concatenate(blocks, dtype=f32)


def filtered(shape: Architecture, weights: Floats, table: Table, device: str) -> Floats:
    """Return what the decoder reads at the labelled rows."""
    network, flat = TorchNetwork(shape, table, device), torch.from_numpy(weights).to(device)
    return np.concatenate(
        [
            network.filtered(flat, rows).tensor.cpu().numpy()[table.labelled[rows[0]]]
            for rows in _blocks(table)
        ]
    )
