"""The torch engine for the paper's structure: its own equations, one sample after another."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch

from nlox_ctrl.blocks.network import Dense
from nlox_ctrl.core.arrays import Floats
from nlox_ctrl.paper import kernels
from nlox_ctrl.paper.kernels import Batch, Kernel
from nlox_ctrl.paper.observer import PaperObserver
from nlox_ctrl.training.engines.autograd import TorchSoap
from nlox_ctrl.training.engines.compiled.optimiser import Soap
from nlox_ctrl.training.engines.series import Series, SeriesOps

# Takes the scaled estimates and their batch, and returns a term of the loss.
BatchPenalty = Callable[[torch.Tensor, Batch], torch.Tensor]


class TorchLearner:
    """Does what the compiled `Learner` does, with the weights and the optimiser on `device`.

    They are copied there at the first update, so that a checkpoint can be read before it.
    """

    def __init__(
        self, kernel: Kernel, parameters: Floats, device: str, penalty: BatchPenalty | None
    ) -> None:
        self._kernel, self._host, self._device, self._penalty = kernel, parameters, device, penalty
        self._squares: tuple[Floats, torch.Tensor] | None = None
        self._soap: TorchSoap | None = None

    @cached_property
    def _parameters(self) -> torch.Tensor:
        return torch.tensor(self._host, device=self._device)

    @torch.enable_grad()
    def loss_and_gradient(self, batch: Batch) -> tuple[float, torch.Tensor]:
        kernel, flat = self._kernel, self._parameters.detach().requires_grad_()
        networks: Any = kernel.networks(flat)
        omega, *decoders = (tuple(Dense(*pair) for pair in layers) for layers in networks)
        y, u, z = (flat.new_tensor(array) for array in (batch.y, batch.u, batch.z))
        a, b = flat.new_tensor(kernel.a), flat.new_tensor(kernel.b)
        # The batch is in the paper's scaling already.
        unscaled = [np.full(t.shape[2], v) for t in (batch.y, batch.u, batch.x) for v in (1.0, 0.0)]
        part = PaperObserver(a, b, kernel.ts, omega * bool(u.shape[2]), tuple(decoders), *unscaled)
        ops = SeriesOps([z])

        def step(z: Any, y: Any, u: Any) -> Any:
            return z + kernel.ts * part.derivative(ops, z, y, u)

        after = ops.recur(kernel.size, step, Series(y), Series(u)).tensor
        batch.z[:] = ops.ends[0].cpu().numpy()
        x_hat = part.decode(ops, Series(torch.cat([z[:, None], after[:, :-1]], dim=1))).tensor
        known = ~np.isnan(batch.x)
        weights = flat.new_tensor(known * kernel.weights * known.shape[2] / max(known.sum(), 1))
        loss = (weights * (x_hat - flat.new_tensor(np.nan_to_num(batch.x))) ** 2).sum()
        total = loss if self._penalty is None else loss + self._penalty(x_hat, batch)
        return loss.item(), torch.autograd.grad(total, flat)[0]

    def rmsprop(self, gradient: torch.Tensor, squares: Floats, rate: float) -> None:
        self._squares = self._squares or (squares, gradient.new_tensor(squares))
        mean = self._squares[1].lerp_(gradient**2, 1 - float(kernels.RMSPROP_MEMORY))
        root = mean.sqrt() + float(kernels.RMSPROP_EPSILON)
        self._parameters.addcdiv_(gradient, root, value=-rate)

    def soap(self, gradient: torch.Tensor, state: Soap, rate: float) -> None:
        self._soap = self._soap or TorchSoap(state, self._parameters)
        self._soap.update(gradient, rate)

    def store(self) -> None:
        self._host[:] = self._parameters.cpu().numpy()
        if self._squares is not None:
            self._squares[0][:] = self._squares[1].cpu().numpy()
        if self._soap is not None:
            self._soap.store()
