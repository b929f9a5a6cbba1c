"""An observer as a `torch.nn.Module`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import nn

from nlox_ctrl.blocks.block import recorder
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.network import Dense
from nlox_ctrl.blocks.sample import embed
from nlox_ctrl.core.archive import SCHEMA
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.observer import Observer
from nlox_ctrl.paper.observer import PaperObserver
from nlox_ctrl.tape.program import Interpreter
from nlox_ctrl.training.engines.series import Series, SeriesOps


def to_torch(observer: Observer) -> ObserverModule:
    """Return a copy of the observer as a `torch.nn.Module`, to train in a loop of your own.

    `module(y, u)` gives what `observer.run(y, u)` gives, as a tensor (runs, samples, states) with
    gradients. `module.to_observer(runs)` turns it back, with its present weights.

    Each layer is an `nn.Linear`, in float64, under `module.parts`. The paper's structure also has
    ω as `module.omega` and T† as `module.decoder`, which take z in the paper's scaling.

    Examples:
        >>> weights = list(nc.to_torch(observer).parameters())
    """
    if not isinstance(observer, Observer):
        raise NloxError(
            f"to_torch needs a learned observer, from nc.train or nc.load; got {observer!r}."
        )
    if hasattr(observer, "filter"):
        raise NloxError(
            "This estimator also runs a filter, which PyTorch cannot hold. "
            "Pass estimator.observer for its learned part."
        )
    return ObserverModule(observer)


class Perceptron(nn.ModuleList):
    """Tanh layers, then a linear one."""

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        *hidden, last = self
        for layer in hidden:
            values = layer(values).tanh()
        return last(values)


class SideBySide(nn.ModuleList):
    """Networks of one argument, with their outputs joined."""

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        return torch.cat([network(values) for network in self], dim=-1)


class Mirror(nn.Module):
    """A part's layers as submodules, under the names of its fields."""

    def __init__(self, part: Any) -> None:
        super().__init__()
        self._part = part
        for field in dataclasses.fields(part):
            if (module := _mirrored(getattr(part, field.name))) is not None:
                self.add_module(field.name, module)


def _mirrored(value: Any) -> nn.Module | None:
    """Return the layers below `value` as a module, or None if it is a constant."""
    if isinstance(value, Dense):
        # On "meta", making the layer does not draw from the user's random numbers.
        layer = nn.Linear(*value.weight.shape, device="meta")
        layer.weight, layer.bias = (
            nn.Parameter(torch.tensor(a).contiguous()) for a in (value.weight.T, value.bias)
        )
        return layer
    if dataclasses.is_dataclass(value):
        return Mirror(value)
    return nn.ModuleList(map(_mirrored, value)) if isinstance(value, tuple) and value else None


def _rebuilt(module: nn.Module, layer: Callable[[nn.Module], Any]) -> Any:
    """Return the part that `module` mirrors, with `layer` applied to each of its layers."""
    if isinstance(module, Mirror):
        fields = {name: _rebuilt(child, layer) for name, child in module.named_children()}
        return dataclasses.replace(module._part, **fields)
    if isinstance(module, nn.ModuleList):
        return tuple(_rebuilt(child, layer) for child in module)
    return layer(module)


def _live(layer: nn.Module) -> Any:
    def call(values: Series) -> Series:
        return Series(layer(values.tensor))

    # The equations read a stage's size from a bias.
    call.bias = getattr(layer, "bias", None)  # type: ignore[attr-defined]
    return call


def _frozen(layer: nn.Module) -> Dense:
    if not isinstance(layer, nn.Linear) or layer.bias is None:
        raise NloxError(
            f"An observer's layers are nn.Linear with a bias, so it cannot hold {layer!r}. "
            "Change the weights, but not the kinds of layer."
        )
    weight, bias = (t.detach().cpu().double().numpy().copy() for t in (layer.weight.T, layer.bias))
    if not (np.isfinite(weight).all() and np.isfinite(bias).all()):
        raise NloxError("The module's weights hold NaN or infinity. Train it with a lower rate.")
    return Dense(weight, bias)


class ObserverModule(nn.Module):
    """See `to_torch`. The guard is fixed and runs on the CPU. What it fills in is a constant."""

    def __init__(self, observer: Observer) -> None:
        super().__init__()
        self._observer, model = observer, observer.model
        parts = {f"{SCHEMA.kind_of(part)}_{i}": Mirror(part) for i, part in enumerate(model.parts)}
        for mirror in parts.values():
            if isinstance(mirror._part, PaperObserver):
                self.omega = mirror.omega = Perceptron(getattr(mirror, "omega", None))
                self.decoder = mirror.decoders = SideBySide(map(Perceptron, mirror.decoders))
        self.parts = nn.ModuleDict(parts)
        self.encoder = model.latent and Mirror(model.latent.encoder)
        self._front, self._widths = _front(model)

    def forward(
        self, y: Any = None, u: Any = None, *, t: Any = None, age: Any = None
    ) -> torch.Tensor:
        """Estimate runs from a cold start, as `Observer.run` does. The dtype is that of `y`."""
        model, like, ops = self._model(_live), next(self.parameters()), SeriesOps()
        arrays = (
            v.detach().cpu().double().numpy() if torch.is_tensor(v) else v for v in (y, u, t, age)
        )
        y_rows, u_prev, batched = self._observer._inner_series(*arrays)
        runs, samples = y_rows.shape[:2]
        if not samples:
            raise NloxError("The runs have no samples. Check the slice that made them.")
        flat = (table.reshape(runs * samples, table.shape[2]) for table in (y_rows, u_prev))
        out = self._front.run(next(flat), next(flat), np.arange(runs + 1) * samples)
        front = (
            like.new_tensor(out).view(runs, samples, sum(self._widths)).split(self._widths, dim=-1)
        )
        y_known, u_known, cold, gap, in_gap = map(Series, front)

        signals = model.signals
        if torch.is_tensor(y) and y.requires_grad:
            moved = _moved(y.to(like).view(y_rows.shape), signals.y.periods, model.y.scale)
            y_known = y_known + moved * ops.less(gap, 0.5)
        if torch.is_tensor(u) and u.requires_grad:
            own = u.to(like).view(runs, samples, -1)
            # The interval and the ages have no gradient.
            padded = nn.functional.pad(own, (0, u_prev.shape[2] - own.shape[2]))
            moved = _moved(padded, signals.u.periods, model.u.scale)
            u_known = u_known + ops.previous(moved)
        sample = model.sample(ops, y_known, u_known, cold, gap)
        x_hat = model.output(ops, model.estimate(ops, sample, in_gap)).tensor
        given = [v for v in (y, u) if torch.is_tensor(v) and v.is_floating_point()]
        x_hat = x_hat.to(given[0].dtype) if given else x_hat
        return x_hat if batched else x_hat[0]

    def to_observer(self, runs: Trajectory | Iterable[Trajectory]) -> Observer:
        """Return an observer with the present weights, its bands and flags calibrated on `runs`.

        Give labelled runs that the weights were not trained on, or the bands will be too narrow.
        """
        from nlox_ctrl.training.recalibration import recalibrated

        return recalibrated(self._model(_frozen), self._observer, runs)

    def _model(self, layer: Callable[[nn.Module], Any]) -> Any:
        model = self._observer.model
        parts = tuple(_rebuilt(mirror, layer) for mirror in self.parts.values())
        if model.latent is None:
            return dataclasses.replace(model, parts=parts)
        latent = dataclasses.replace(model.latent, encoder=_rebuilt(self.encoder, layer))
        return dataclasses.replace(model, parts=parts, latent=latent)


def _front(model: Model) -> tuple[Interpreter, list[int]]:
    """Return what comes before the parts, and the widths of its outputs."""
    ops = model.embedded(recorder(model.signals))
    front = dataclasses.replace(model, latent=None, delays=(), rotating=()).front(ops)
    values = front.sample.y, front.sample.u, front.sample.cold, front.gap, front.in_gap
    return Interpreter(ops.finish(front=ops.concat(values))), [value.width for value in values]


def _moved(signals: torch.Tensor, periods: Any, scale: Any) -> Series:
    """Return zeros that carry the gradient of the standardised inner signals."""
    known = torch.where(signals.isfinite(), signals, 0.0)
    inner = embed(SeriesOps(), Series(known), periods) * (1 / scale)
    return inner - inner.tensor.detach()
