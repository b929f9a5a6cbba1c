"""Opens a `.nlox` file of any estimator, or of a controller."""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nlox_ctrl.blocks.block import checksum
from nlox_ctrl.blocks.calibration import learned_monitor, with_gains
from nlox_ctrl.blocks.excerpt import excerpt_path
from nlox_ctrl.blocks.lab_feedback import Lab
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.core import archive
from nlox_ctrl.core.errors import NloxError, NloxWarning
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.observer import Observer
from nlox_ctrl.prediction import record_prediction

_TRIAL_ROWS = 20_000


def load(path: PathLike) -> Any:
    """Read the estimator or the controller in a `.nlox` file. It holds no code, and none is run.

    Examples:
        >>> observer.save("reactor.nlox")
        >>> same = nc.load("reactor.nlox")
    """
    with archive.reading(path) as stored:
        if stored.kind == "fit":
            raise archive.Refused(
                f"{path} holds a plant's fit, and no estimator. Use plant.with_fit(path), or "
                f"PLANT@{path} in a command."
            )
        if stored.kind == "excerpt":
            raise archive.Refused(f"{path} holds training data. Give the .nlox file beside it.")
        model, lab = stored.decode(), stored.decode("lab")
        if stored.old_limits is not None:
            model = _with_monitor(model, stored.old_limits)
        if stored.kind.endswith("controller"):
            return model.restore(restore(model.estimator, stored.dt, stored.info, lab))
        estimator = restore(model, stored.dt, stored.info, lab)
    if isinstance(estimator, Observer):
        _add_excerpt(estimator, excerpt_path(path))
    return estimator


def _with_monitor(model: Any, limits: dict[str, Any]) -> Any:
    """Give an older observer a monitor. With no data, its gains are found on constant signals."""
    if not isinstance(model, Model):
        return replace(model, observer=_with_monitor(model.observer, limits))
    limits, groups = dict(limits), model.signals[:2]
    rows = np.ones((limits.pop("memory"), 1))
    monitor = replace(learned_monitor(model), **limits)
    runs = [tuple(rows * g.restore(level) for g in groups) for level in (-0.5, 0.0, 0.5, 0.0)]
    return replace(model, monitor=with_gains(model, monitor, runs, _TRIAL_ROWS))


def _add_excerpt(observer: Observer, path: Path) -> None:
    """Attach the excerpt at `path`, if it belongs to this observer. Older files embed theirs."""
    if observer.model.excerpt is None and path.is_file():
        try:
            with archive.reading(path) as stored:
                if stored.info["observer"] == checksum(observer.model):
                    (excerpt := stored.decode()).check(len(observer.signals.names))
                    observer.model = replace(observer.model, excerpt=excerpt)
        except NloxError as error:
            # No step needs the excerpt, so a damaged one must not stop a service from starting.
            warnings.warn(f"{error} Until then, retraining lacks it.", NloxWarning, stacklevel=3)
    observer._excerpt_was_stored = observer.model.excerpt is not None


def restore(model: Any, dt: float, info: dict[str, Any], lab: Lab | None) -> Any:
    """Return the estimator of a decoded tree. Damage can raise any error."""
    if isinstance(model, Model):
        estimator = Observer(model, dt, info, lab)
    elif hasattr(model, "method"):
        # An observer needs numpy alone, so the filters are imported only for a filter.
        from nlox_ctrl.filters.tuning import KINDS

        estimator = model.build(dt, KINDS[model.method])._with(info, lab, model.monitor)
    else:
        estimator = model.restore(dt, info, lab)
    if lab is not None:
        lab.check(len(estimator.x_names))
    # Recording the steps checks that every shape fits.
    estimator.tape()
    if isinstance(model, Model) and model.latent is not None:
        record_prediction(model, model.latent)
    return estimator


def load_estimator(path: PathLike) -> Any:
    """Do what `load` does, but take only the estimator of a controller."""
    found = load(path)
    return getattr(found, "estimator", found)
