"""What `assess` returns."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, NloxWarning
from nlox_ctrl.core.signals import Status

if TYPE_CHECKING:
    import pandas as pd

# A sample time has no unit of its own: it may count milliseconds, seconds, minutes, hours or days.
_UNITS = np.array([1e-3, 1, 60, 3600, 86400])


class Labels(NamedTuple):
    """What a table of estimates is labelled with. `index` is None where arrays came in.

    `dt` is None for uneven samples.
    """

    x_names: tuple[str, ...]
    dt: float | None
    index: Any


def index_of(*tables: Any) -> Any:
    """Return the index of the first table that is a DataFrame or a Series, or None."""
    return next((table.index for table in tables if hasattr(table, "iloc")), None)


# Not frozen: building a frozen dataclass would add a third to the time of a step.
@dataclass(eq=False, slots=True)
class Assessment:
    """Estimates with their error bands, and a status (bits of `Status`; 0: all is well).

    The status is an integer for each sample.

    Examples:
        >>> result = observer.assess(run.y, run.u)
        >>> widths = (result.upper - result.lower)[result.status == 0]
    """

    x_hat: Array
    lower: Array
    upper: Array
    status: Any
    _names: tuple[str, ...] = field(default=(), init=False)
    _by_signal: Any = field(default=None, init=False)
    _labels: Labels | None = field(default=None, init=False)

    @property
    def by_signal(self) -> dict[str, Any]:
        """The bits that each signal raised, by name, shaped like `status`."""
        found: dict[str, Any] = {}
        for j, name in enumerate(self._names):
            # A state and its sensor may have one name.
            found[name] = found.get(name, 0) | self._by_signal[..., j].astype(np.int64)
        return found if np.ndim(self.status) else {k: Status(int(v)) for k, v in found.items()}

    def to_frame(self) -> pd.DataFrame:
        """Return one run as a table, with the index of the DataFrame that was assessed.

        Its columns are the states, then `<state>_lower` and `<state>_upper`, then `status`.
        """
        import pandas as pd

        if self._labels is None or self.x_hat.ndim != 2:
            raise NloxError("to_frame() takes what assess() gives for one run. Assess each alone.")
        names, dt, index = self._labels
        if dt and isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and len(index) > 1:
            _check_spacing((index[1:] - index[:-1]).total_seconds().to_numpy(), dt)
        columns = dict(zip(names, self.x_hat.T, strict=True))
        limits = {"lower": self.lower, "upper": self.upper}
        others = [(f"{x}_{end}", limits[end][:, j]) for j, x in enumerate(names) for end in limits]
        for name, values in [*others, ("status", self.status)]:
            # If two names clash, the state keeps its name and the other column gets a suffix.
            while name in columns:
                name += "_"
            columns[name] = values
        return pd.DataFrame(columns, index=index)

    def __repr__(self) -> str:
        flagged = f"{np.count_nonzero(self.status)} of {np.size(self.status)} samples flagged"
        return f"Assessment(x_hat, lower and upper of shape {self.x_hat.shape}; {flagged})"


def _check_spacing(seconds: Array, dt: float) -> None:
    """Warn where the rows were not one sample apart, as the estimator took them to be."""
    usual = float(np.median(seconds))
    if uneven := np.count_nonzero(~(abs(seconds - usual) < usual / 2)):
        found = f"{uneven:,} of the rows follow a gap, repeat a time or are out of order"
    elif dt != 1 and not np.isclose(usual, dt * _UNITS, rtol=0.05, atol=0).any():
        found = f"The rows are {usual:g} s apart, and the sample time is {dt:g}"
    else:
        return
    warnings.warn(
        f"{found}, but each row was taken as one sample. Sort and resample the DataFrame first, "
        "with NaN in its gaps.",
        NloxWarning,
        stacklevel=3,
    )
