"""What an observer's `.nlox` file may hold, and the checks on it. `archive.py` has the format."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from nlox_ctrl.core import archive
from nlox_ctrl.core.errors import whole
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.core.trajectory import MAX_CHANNELS, check_names
from nlox_ctrl.observer.alarms import Alarms
from nlox_ctrl.observer.angles import Angles, inner_names
from nlox_ctrl.observer.bands import Bands
from nlox_ctrl.observer.bank import Tuning
from nlox_ctrl.observer.excerpt import Excerpt
from nlox_ctrl.observer.ground import Ground
from nlox_ctrl.observer.guard import Guard
from nlox_ctrl.observer.lab import Lab
from nlox_ctrl.observer.latent import Latent, LatentReadout
from nlox_ctrl.observer.latent_plant import record_prediction
from nlox_ctrl.observer.linear import Linear
from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.network import Dense, Network, Stage
from nlox_ctrl.observer.paper import PaperObserver
from nlox_ctrl.observer.sample import MAX_LAG, Delay

KINDS: dict[str, type] = {
    "model": Model,
    "channels": Channels,
    "dense": Dense,
    "stage": Stage,
    "network": Network,
    "linear": Linear,
    "paper": PaperObserver,
    "guard": Guard,
    "bands": Bands,
    "latent": Latent,
    "latent_readout": LatentReadout,
    "delay": Delay,
    "angles": Angles,
    "alarms": Alarms,
    "ground": Ground,
    "excerpt": Excerpt,
    "lab": Lab,
    "lab_tuning": Tuning,
}
_OTHER_FILES = {
    "filter": "a filter",
    "particle_filter": "a filter",
    "hybrid": "an estimator with a filter in it",
    "fit": "a fitted plant",
}


def write(path: PathLike, model: Model, dt: float, info: Mapping[str, Any]) -> None:
    archive.write(path, model, KINDS, dt, info)


def read(path: PathLike) -> tuple[Model, float, dict[str, Any]]:
    with archive.reading(path) as stored:
        if held := _OTHER_FILES.get(stored.kind):
            raise archive.Refused(f"{path} holds {held}, and this needs a learned observer.")
        model = stored.decode(Model, KINDS)
        check(model)
        return model, stored.dt, stored.info


def check(model: Model) -> None:
    """Refuse a model whose parts do not fit together. Recording it checks every shape."""
    inner = (model.y, model.u, model.x)
    for group, outer in zip(inner, model.signals, strict=True):
        if group.names != inner_names(outer.names, outer.periods):
            raise ValueError("its angles do not match its signals")
    for group in {*inner, *model.signals}:
        check_names("signal names", group.names)
        size = whole("the number of signals", len(group.names), 0, 2 * MAX_CHANNELS)
        statistics = (group.low, group.high, group.mean, group.scale, group.periods, *group.bounds)
        if any(array.shape != (size,) for array in statistics) or not (group.scale > 0).all():
            raise ValueError("its scaling does not match its signals")
        if (group.periods < 0).any() or (group.bounds[0] > group.bounds[1]).any():
            raise ValueError("a period is negative, or a lower bound is above the upper one")
        if len(group.units) != size or not all(isinstance(unit, str) for unit in group.units):
            raise ValueError("its units do not match its signals")
    for part in model.parts:
        if isinstance(part, Linear) and not ((part.rates > 0) & (part.rates <= 1)).all():
            raise ValueError("a filter's rate is not between 0 and 1")
    whole("the number of delays", len(model.delays), 0, MAX_CHANNELS)
    for delay in model.delays:
        whole("a delayed signal", delay.signal, 0, len(model.y.names + model.u.names) - 1)
        whole("a lag", delay.lag, 1, MAX_LAG)
    whole("warmup", model.warmup, 1, 10**7)
    if model.alarms is not None:
        whole("memory", model.alarms.memory, 1, 10**7)
        whole("horizon", model.alarms.horizon, 0, 10**7)
        if not (model.alarms.ground.limit > 0).all():
            raise ValueError("a limit of its ground is not positive")
    if model.excerpt is not None:
        model.excerpt.check(sum(len(group.names) for group in model.signals))
    if model.lab is not None:
        if model.bands is None:
            raise ValueError("it has lab feedback but no bands")
        model.lab.check(len(model.signals.x.names))
    if model.record().width("x_hat") != len(model.signals.x.names):
        raise ValueError("its weights do not match its states")
    if model.latent is not None:
        record_prediction(model, model.latent)
