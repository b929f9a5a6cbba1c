"""Run several estimators on the same labelled runs, and score them with the one metric."""

from __future__ import annotations

import html
import math
import statistics
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array, as_floats, delayed
from nlox_ctrl.core.circle import Vectors, difference
from nlox_ctrl.core.errors import NloxError, NloxWarning
from nlox_ctrl.core.files import json_number
from nlox_ctrl.core.matching import check_labelled, columns, known_periods, known_vectors, readings
from nlox_ctrl.core.metrics import Score, score, state_ranges
from nlox_ctrl.core.text import aligned
from nlox_ctrl.core.trajectory import Trajectory, as_runs, check_names
from nlox_ctrl.estimator import Estimator
from nlox_ctrl.export import as_estimator
from nlox_ctrl.observer import Observer

_TIMED_STEPS = 100
_HEADER = ("estimator", "RSSE whole", "RSSE settled", "settled, by run", "us a step")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """One estimator's errors: over all runs, run by run, and at each sample since a cold start."""

    score: Score
    rsse_by_run: Array
    rsse_settled_by_run: Array
    rsse_by_sample: Array
    estimates: list[Array]
    step_seconds: float

    def __repr__(self) -> str:
        return f"Result(rsse={self.score.rsse:.3g}, rsse_settled={self.score.rsse_settled:.3g})"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Each estimator's `Result` by name, with the true states and the ranges that scale errors."""

    results: dict[str, Result]
    truth: list[Array]
    ranges: Array
    x_names: tuple[str, ...]
    units: dict[str, str]
    dt: float

    @property
    def runs(self) -> int:
        """The number of runs."""
        return len(self.truth)

    def __getitem__(self, name: str) -> Result:
        return self.results[name]

    def to_dict(self) -> dict[str, Any]:
        """Return the figures as JSON data, with None for one that is not finite."""
        estimators = {
            name: {
                "rsse": json_number(result.score.rsse),
                "rsse_settled": json_number(result.score.rsse_settled),
                **{
                    key: self._by_state(getattr(result.score, key))
                    for key in ("rmse", "rmse_settled", "nrmse", "nrmse_settled")
                },
                "rsse_by_run": _spread(result.rsse_by_run),
                "rsse_settled_by_run": _spread(result.rsse_settled_by_run),
                "step_seconds": result.step_seconds,
            }
            for name, result in self.results.items()
        }
        return {"estimators": estimators, "runs": self.runs, "ranges": self._by_state(self.ranges)}

    def __repr__(self) -> str:
        return aligned([_HEADER, *self._rows()])

    def _repr_html_(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        return f"<table>{line('th', _HEADER)}{''.join(line('td', r) for r in self._rows())}</table>"

    def _by_state(self, values: Array) -> dict[str, float | None]:
        return dict(zip(self.x_names, map(json_number, values), strict=True))

    def _rows(self) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = []
        for name, result in self.results.items():
            by_run = result.rsse_settled_by_run
            spread = f"{_shown(np.fmin.reduce(by_run))} to {_shown(np.fmax.reduce(by_run))}"
            errors = _shown(result.score.rsse), _shown(result.score.rsse_settled)
            rows.append((name, *errors, spread, f"{result.step_seconds * 1e6:,.0f}"))
        return rows


def compare(
    estimators: Mapping[str, Any],
    runs: Trajectory | Iterable[Trajectory],
    *,
    training: Trajectory | Iterable[Trajectory] | None = None,
) -> Comparison:
    """Run each estimator from a cold start on each of `runs`, and score it against their `x`.

    Args:
        estimators: By name: anything with `initial_state` and `step`, a `casadi.Function` or an
            onnxruntime session from an export, or the path of a .nlox, .onnx or .casadi file.
        runs: Test runs, which played no part in training or tuning. Signals are matched by name.
        training: The runs whose state ranges scale the errors. Without them, the ranges are the
            first learned observer's training ranges, or else those of `runs`. An angle's error is
            taken on the circle, and its range is its period.

    Examples:
        >>> tests = nc.simulate(plant, runs=5, samples=100, seed=1)
        >>> print(nc.compare({"learned": observer, "ekf": nc.EKF(plant)}, tests))
    """
    if not isinstance(estimators, Mapping) or not estimators:
        raise NloxError('Give the estimators as a dict by name, such as {"learned": observer}.')
    check_names("estimators", list(estimators))
    tests = as_runs(runs)
    check_labelled(tests)
    ready = {name: as_estimator(given) for name, given in estimators.items()}
    signals = {name: readings(repr(name), ready[name], tests) for name in ready}
    scored, where = _shared_states(ready, tests[0].x_names)
    x_names = tuple(tests[0].x_names[column] for column in scored)
    truth = [run.x[:, scored] for run in tests]
    periods = known_periods(ready.values(), tests)[scored]
    ranges = np.where(periods > 0, periods, _ranges(ready.values(), tests, training)[scored])
    vectors, results = known_vectors(ready.values(), tests[0], x_names), {}
    for name, estimator in ready.items():
        width = len(getattr(estimator, "x_names", tests[0].x_names))
        estimates = [_run(name, estimator, y, u, width)[:, where[name]] for y, u in signals[name]]
        seconds = step_seconds(estimator, *signals[name][0])
        results[name] = _result(estimates, truth, ranges, periods, vectors, seconds)
    units = {name: tests[0].units[name] for name in x_names if name in tests[0].units}
    return Comparison(results, truth, ranges, x_names, units, tests[0].dt)


def _shared_states(
    estimators: Mapping[str, Estimator], labelled: Sequence[str]
) -> tuple[list[int], dict[str, Any]]:
    """Return the labelled columns that every estimator gives, and where each gives them."""
    given = {name: getattr(entry, "x_names", labelled) for name, entry in estimators.items()}
    found = {name: columns("x", labelled, names) for name, names in given.items()}
    scored = [i for i in range(len(labelled)) if all(at[i] is not None for at in found.values())]
    if not scored:
        listing = "; ".join(f"{name!r} gives {list(names)}" for name, names in given.items())
        raise NloxError(
            f"No state of the runs ({list(labelled)}) is estimated by all: {listing}. "
            "Give them the same names."
        )
    return scored, {name: [at[i] for i in scored] for name, at in found.items()}


def _ranges(
    estimators: Iterable[Estimator],
    tests: list[Trajectory],
    training: Trajectory | Iterable[Trajectory] | None,
) -> Array:
    ranges, labelled = state_ranges(tests), tests[0].x_names
    learned = next((entry for entry in estimators if isinstance(entry, Observer)), None)
    if training is not None:
        seen = as_runs(training, "training")
        names, spans = seen[0].x_names, state_ranges(seen)
        if None in columns("x", labelled, names):
            raise NloxError(
                f"The runs label {list(labelled)} but the training runs {list(names)}. "
                "Give them the same states."
            )
    elif learned is not None:
        names, spans = learned.x_names, learned.signals.x.span
    else:
        return ranges
    where = columns("x", labelled, names)
    return np.array([r if at is None else spans[at] for r, at in zip(ranges, where, strict=True)])


def _run(name: str, estimator: Estimator, y: Array, u: Array, width: int) -> Array:
    if hasattr(estimator, "run"):
        estimates = estimator.run(y, u)
    else:
        state, estimates = estimator.initial_state(), []
        for measured, applied in zip(y, _inputs_before(u), strict=True):
            x_hat, state = estimator.step(state, measured, applied)
            estimates.append(np.array(x_hat).ravel())
    x_hat = as_floats(f"The estimates of {name!r}", estimates)
    if x_hat.shape != (len(y), width):
        raise NloxError(
            f"{name!r} gave estimates of shape {x_hat.shape}, not {(len(y), width)}. "
            "Return one value a state, or name the states in an x_names attribute."
        )
    if not np.isfinite(x_hat).all():
        message = f"{name!r} gave estimates that are not finite, so its error is infinite."
        warnings.warn(message, NloxWarning, stacklevel=3)
    return x_hat


def _inputs_before(u: Array) -> Array:
    """Return `u_prev` with a number in its first row: a user's own `step` might not ignore NaN."""
    u_prev = delayed(u)
    u_prev[0] = u[0]
    return u_prev


def step_seconds(estimator: Estimator, y: Array, u: Array) -> float:
    """Return the median time of a step in Python, on the first rows of a run."""
    state, times = estimator.initial_state(), []
    for measured, applied in zip(y[:_TIMED_STEPS], _inputs_before(u), strict=False):
        start = time.perf_counter()
        _, state = estimator.step(state, measured, applied)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def _result(
    estimates: list[Array],
    truth: list[Array],
    ranges: Array,
    periods: Array,
    vectors: Vectors,
    seconds: float,
) -> Result:
    pairs = list(zip(estimates, truth, strict=True))
    by_run = [score([x_hat], [x], ranges, periods, vectors) for x_hat, x in pairs]
    squares, counts = np.zeros((2, max(map(len, truth)), len(ranges)))
    with np.errstate(invalid="ignore", over="ignore"):
        for x_hat, x in pairs:
            errors = difference(x_hat, x, periods, vectors) / ranges
            squares[: len(x)] += np.where(np.isnan(x), 0.0, errors**2)
            counts[: len(x)] += ~np.isnan(x)
        by_sample = np.sqrt((squares / np.maximum(counts, 1)).sum(axis=1))
    return Result(
        score(estimates, truth, ranges, periods, vectors),
        np.array([entry.rsse for entry in by_run]),
        np.array([entry.rsse_settled for entry in by_run]),
        np.where(counts.any(axis=1), by_sample, np.nan),
        estimates,
        seconds,
    )


def _shown(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.3g}"


def _spread(values: Array) -> dict[str, float | None]:
    known = values[~np.isnan(values)]
    usable = len(known) and np.isfinite(known).all()
    measures: dict[str, Any] = {"mean": np.mean, "std": np.std, "min": np.min, "max": np.max}
    return {key: float(measure(known)) if usable else None for key, measure in measures.items()}
