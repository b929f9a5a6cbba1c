"""An observer as a scikit-learn regressor."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nlox_ctrl.core.arrays import Array, as_floats
from nlox_ctrl.core.errors import NloxError, NloxWarning, positive, require, unknown_name, whole
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.logs.grid import LONG_GAP, SHORTEST_RUN, rows_to_follow, spacing

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError:
    # The name must exist without the extra, or `from nlox_ctrl import *` would fail.
    BaseEstimator, RegressorMixin = (type(name, (), {}) for name in ("Base", "Mixin"))

_EXTRA = "'nlox_ctrl[adapters]'"


class Regressor(RegressorMixin, BaseEstimator):
    """Learns `y` from the present and the past of `X`, whose rows are samples in their order.

    NaN in `X` is a missed measurement, and NaN in `y` a row with no label. An index of times shows
    where rows are missing. `observer_` is the trained observer, to save or export.

    Args:
        inputs: The columns that drive the plant, by name or position. The others are measured.
        continues: Whether the rows to predict follow those that were fitted, as in
            `TimeSeriesSplit`. If not, each prediction starts cold.
        dt: The sample time. By default it is the seconds between the index's times, or else 1.
        steps: The number of updates, as for `train`.
        structure: "default", "linear" or "paper", as for `train`.
        seed: The same seed repeats the result.
        options: More arguments of `train`.

    Examples:
        >>> regressor = nc.Regressor(structure="linear").fit(np.c_[run.y, run.u], run.x[:, 1])
    """

    def __init__(
        self,
        inputs: Sequence[str | int] | None = None,
        *,
        continues: bool = False,
        dt: float | None = None,
        steps: int | None = None,
        structure: str = "default",
        seed: int = 0,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        if not hasattr(self, "__sklearn_clone__"):
            require("sklearn", "nc.Regressor", _EXTRA)
            raise NloxError(f"nc.Regressor needs scikit-learn 1.6 or newer: pip install {_EXTRA}")
        self.inputs, self.continues, self.dt = inputs, continues, dt
        self.steps, self.structure, self.seed, self.options = steps, structure, seed, options

    def fit(self, X: Any, y: Any) -> Regressor:
        """Train on rows in the order of time. `y` has a column for each state."""
        from nlox_ctrl.training.train import train

        values, labels = self._checked(X, reset=True), _labels(y, len(X))
        indexes = [table.index for table in (X, y) if isinstance(table, pd.DataFrame | pd.Series)]
        if (
            len(indexes) == 2
            and indexes[0].dtype == indexes[1].dtype
            and not indexes[0].equals(indexes[1])
        ):
            raise NloxError("X and y have different indexes. Align them, with y.reindex(X.index).")
        if any(_is_shuffled(index) for index in indexes):
            raise NloxError(
                "The rows are shuffled, but an observer learns from their order. Split them with "
                "TimeSeriesSplit, or with shuffle=False."
            )
        names = list(getattr(self, "feature_names_in_", [f"X{j}" for j in range(values.shape[1])]))
        self._u = [_place(column, names) for column in _listed(self.inputs)]
        self._y = [j for j in range(len(names)) if j not in self._u]
        self._flat, seconds = np.ndim(y) == 1, _seconds(X)
        self._step = None if seconds is None else spacing(seconds)[0]
        dt = (self._step or 1.0) if self.dt is None else positive("dt", self.dt)
        named: dict[str, Any] = {
            "y_names": [names[j] for j in self._y],
            "u_names": [names[j] for j in self._u],
        }
        states = y.columns if isinstance(y, pd.DataFrame) else [getattr(y, "name", None)]
        named |= {"x_names": list(states)} if all(isinstance(n, str) for n in states) else {}
        both, width = np.hstack([values, labels]), len(names)
        runs = [
            Trajectory(table[:, self._y], table[:, self._u], table[:, width:], dt=dt, **named)
            for table, _ in _runs(both, seconds, self._step)
        ]
        settings: dict[str, Any] = {
            "steps": self.steps,
            "structure": self.structure,
            "seed": self.seed,
        }
        kept = [run for run in runs if len(run) >= SHORTEST_RUN] or runs
        settings.update({"progress": False}, **self.options or {})
        self.observer_ = train(kept, **settings)
        cold, last = self.observer_.initial_state(), runs[-1]
        self._end = {
            "state": self.observer_.run(last.y, last.u, state=cold)[1],
            "u_prev": last.u[-1],
        }
        self._end_time = None if seconds is None else seconds[-1]
        return self

    def predict(self, X: Any) -> Array:
        """Return the estimate at each row, from that row and those before it."""
        check_is_fitted(self, "observer_")
        values, seconds, start = self._checked(X, reset=False), _seconds(X), {}
        if isinstance(X, pd.DataFrame) and _is_shuffled(X.index):
            raise NloxError("The rows are shuffled. Put them in the order of time.")
        if self.continues:
            start = self._end
            if seconds is not None and self._end_time is not None and self._step:
                follows = 0.5 < (seconds[0] - self._end_time) / self._step < 1.5
                start = start if follows else {}
        estimates = []
        for table, rows in _runs(values, seconds, self._step):
            found = self.observer_.run(table[:, self._y], table[:, self._u], **start)
            estimates.append((found[0] if start else found)[rows])
            start = {}
        x_hat = np.vstack(estimates)
        return x_hat[:, 0] if self._flat else x_hat

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R² over the rows that have a label, as the mean over the states."""
        labels = _labels(y, len(X))
        x_hat = self.predict(X).reshape(len(labels), -1)
        weights = np.ones(len(labels)) if sample_weight is None else np.asarray(sample_weight)
        scores = [
            r2_score(true[known], estimated[known], sample_weight=weights[known])
            for true, estimated, known in zip(labels.T, x_hat.T, ~np.isnan(labels.T), strict=True)
            if known.sum() > 1
        ]
        if not scores:
            message = "These rows have under two labels, so the score is NaN. Use longer splits."
            warnings.warn(message, NloxWarning, stacklevel=2)
        return float(np.mean(scores or np.nan))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.target_tags.multi_output = True
        return tags

    def _checked(self, X: Any, *, reset: bool) -> Array:
        try:
            return validate_data(
                self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan"
            )
        except (TypeError, ValueError) as error:
            raise NloxError(
                f"X must be a table of numbers, with any times in its index. {error}"
            ) from None


def _labels(y: Any, rows: int) -> Array:
    labels = as_floats("y", y.astype(np.float64) if hasattr(y, "iloc") else y)
    if labels.ndim not in (1, 2) or len(labels) != rows:
        raise NloxError(
            f"y needs a row for each of the {rows:,} of X, with NaN where it has no label. "
            "For lab values with their own times, try y.reindex(X.index)."
        )
    return labels.reshape(rows, -1)


def _listed(inputs: Any) -> list[Any]:
    return [] if inputs is None else [inputs] if isinstance(inputs, str | int) else list(inputs)


def _place(column: str | int, names: list[str]) -> int:
    if not isinstance(column, str):
        return whole("The position of an input", column, 0, len(names) - 1)
    if column not in names:
        raise NloxError(
            f"{unknown_name('input', column, names)} To keep names in a Pipeline, call its "
            "set_output(transform='pandas')."
        )
    return names.index(column)


def _is_shuffled(index: pd.Index) -> bool:
    """Tell whether the order is random. Runs that each restart their index do not count."""
    return index.dtype.kind in "iufmM" and np.mean([0, *(index[1:] < index[:-1])]) > 0.25


def _seconds(X: Any) -> Array | None:
    index = getattr(X, "index", None)
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return None
    if index.hasnans:
        raise NloxError("Some rows of X have no time. Leave them out.")
    epoch = pd.Timestamp(0, tz=index.tz) if isinstance(index, pd.DatetimeIndex) else pd.Timedelta(0)
    return np.asarray((index - epoch) / pd.Timedelta(seconds=1))


def _runs(values: Array, seconds: Array | None, step: float | None) -> list[tuple[Array, Any]]:
    """Return each run with NaN in its missing rows, and the places of the rows that are there."""
    if seconds is None or step is None:
        return [(values, slice(None))]
    counts = np.round(np.diff(seconds) / step).astype(np.int64)
    if (counts == 0).any() or (len(counts) > LONG_GAP and rows_to_follow(seconds, step) is None):
        raise NloxError(
            f"The rows of X are not {step:g} s apart, or some share a time. Put them on that rate "
            "with X.resample."
        )
    runs = []
    starts = np.flatnonzero((counts < 0) | (counts > LONG_GAP)) + 1
    for rows in np.split(np.arange(len(values)), starts):
        places = np.append(0, np.cumsum(counts[rows[:-1]]))
        table = np.full((places[-1] + 1, values.shape[1]), np.nan)
        table[places] = values[rows]
        runs.append((table, places))
    return runs
