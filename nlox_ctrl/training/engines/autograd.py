"""The torch engine: the observer's own equations under autograd, on any device.

It is the reference for the compiled engine, and the place for a new term of the loss.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from nlox_ctrl.core.arrays import Array, Floats, Integers
from nlox_ctrl.training.data.segments import Table
from nlox_ctrl.training.engines.architecture import Architecture
from nlox_ctrl.training.engines.batches import Loss, Streams
from nlox_ctrl.training.engines.compiled import network as kernel
from nlox_ctrl.training.engines.compiled.fastmath import f32
from nlox_ctrl.training.engines.compiled.optimiser import Optimiser
from nlox_ctrl.training.engines.series import Series, SeriesOps
from nlox_ctrl.training.engines.torch_optimiser import TorchOptimiser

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
        ctx: Any, weights: torch.Tensor, streams: Streams, chosen: Integers, work: kernel.Work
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
