"""Opens a `.nlox` file of any estimator."""

from __future__ import annotations

from typing import Any

from nlox_ctrl import observer
from nlox_ctrl.files import PathLike


def load(path: PathLike) -> Any:
    """Read the observer or the filter in a `.nlox` file. It holds no code, and none is run."""
    return observer.load(path)
