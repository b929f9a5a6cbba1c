"""The optimiser of compiled/soap.py and compiled/optimiser.py, in PyTorch on any device."""

from __future__ import annotations

import math
from typing import Any

import torch

from nlox_ctrl.core.arrays import Floats
from nlox_ctrl.training.engines.compiled import optimiser as compiled
from nlox_ctrl.training.engines.compiled.optimiser import Optimiser, averaging_share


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
