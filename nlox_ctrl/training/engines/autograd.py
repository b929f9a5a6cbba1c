"""The network's own equations in PyTorch, on any device, behind the kernel's two calls."""

from __future__ import annotations

from types import SimpleNamespace

import torch

from nlox_ctrl.errors import NloxError
from nlox_ctrl.observer.ops import advance
from nlox_ctrl.training.engines.architecture import Architecture
from nlox_ctrl.training.engines.compiled.fastmath import Floats, Integers
from nlox_ctrl.training.engines.compiled.network import Work

TORCH_OPS = SimpleNamespace(
    tanh=torch.tanh, sigmoid=torch.sigmoid, concat=lambda parts: torch.cat(parts, dim=-1)
)


def check_device(device: str) -> None:
    try:
        torch.ones(1, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise NloxError(
            f"PyTorch cannot use the device {device!r}: {str(error).splitlines()[0][:200]}. "
            "Use device='cpu', or one that your PyTorch build supports, such as 'cuda'."
        ) from None


class TorchEngine:
    """Does what kernel.forward and kernel.backward do, by autograd."""

    def __init__(self, shape: Architecture, device: str) -> None:
        self._shape, self._device = shape, device

    @torch.enable_grad()
    def forward(
        self,
        weights: Floats,
        features: Floats,
        first: Floats,
        rows: Integers,
        count: int,
        work: Work,
    ) -> None:
        lanes, device = work.carried.shape[1], self._device
        self._weights = torch.tensor(weights, device=device, requires_grad=True)
        network = self._shape.network(self._weights)
        known = torch.tensor(features[rows], device=device).unflatten(0, (lanes, -1))
        cold = torch.tensor(first[rows], device=device).reshape(lanes, -1, 1)
        for stage, carried in zip(network.stages, work.carried, strict=True):
            rates, drives = stage.rate_and_drive(TORCH_OPS, known, cold)
            z = [torch.tensor(carried, device=device)]
            for rate, drive in zip(rates.unbind(1), drives.unbind(1), strict=True):
                z.append(advance(z[-1], rate, drive))
            carried[:] = z[-1].detach().cpu().numpy()
            known = TORCH_OPS.concat([known, torch.stack(z[1:], dim=1)])
        chosen = torch.tensor(work.chosen[:count], device=device)
        self._out = network.decode(TORCH_OPS, known.flatten(0, 1)[chosen])
        work.out[:count] = self._out.detach().cpu().numpy()

    def backward(self, _weights: Floats, gradient: Floats, count: int, work: Work) -> None:
        self._out.backward(torch.tensor(work.out[:count], device=self._device))
        gradient[:] = self._weights.grad.cpu().numpy()
