"""Opens a `.nlox` file of any estimator."""

from __future__ import annotations

from typing import Any

from nlox_ctrl import observer
from nlox_ctrl.core import archive
from nlox_ctrl.core.errors import NloxError, require
from nlox_ctrl.core.files import PathLike


def load(path: PathLike) -> Any:
    """Read the estimator in a `.nlox` file. It holds no code, and none is run."""
    with archive.reading(path) as stored:
        kind = stored.kind
    if kind == "fit":
        raise NloxError(
            f"{path} holds a plant's fit, and no estimator. Use plant.with_fit(path), or "
            f"PLANT@{path} in a command."
        )
    if kind not in ("filter", "hybrid", "particle_filter"):
        return observer.load(path)
    # An observer needs numpy alone, so the filters are imported only for a filter.
    require("casadi", "Loading a filter", "casadi")
    from nlox_ctrl import hybrid
    from nlox_ctrl.filters import particle, storage, tuning

    with archive.reading(path) as stored:
        if kind == "particle_filter":
            return particle.restore(stored)
        if kind == "hybrid":
            return hybrid.Hybrid(*hybrid.restore(stored), stored.dt, stored.info)
        data = stored.decode(storage.StoredFilter, storage.KINDS)
        loaded = storage.restore(data, stored.dt, tuning.KINDS)
        loaded.info.update(stored.info)
        return loaded
