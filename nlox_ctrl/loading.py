"""Opens a `.nlox` file of any estimator."""

from __future__ import annotations

from typing import Any

from nlox_ctrl import archive, observer
from nlox_ctrl.errors import require
from nlox_ctrl.files import PathLike


def load(path: PathLike) -> Any:
    """Read the observer or the filter in a `.nlox` file. It holds no code, and none is run."""
    with archive.reading(path) as stored:
        kind = stored.kind
    if kind != "filter":
        return observer.load(path)
    # An observer needs numpy alone, so the filters are imported only for a filter.
    require("casadi", "Loading a filter", "casadi")
    from nlox_ctrl.filters import storage, tuning

    with archive.reading(path) as stored:
        data = stored.decode(storage.StoredFilter, storage.KINDS)
        loaded = storage.restore(data, stored.dt, tuning.KINDS)
        loaded.info.update(stored.info)
        return loaded
