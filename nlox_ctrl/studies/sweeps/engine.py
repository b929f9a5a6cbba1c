"""Run a function over a grid of settings, in parallel, keeping each result as it comes."""

from __future__ import annotations

import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from typing import Any

from nlox_ctrl.core.errors import NloxError, unknown_name, whole
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.core.threads import thread_count
from nlox_ctrl.studies.sweeps.folder import (
    Settings,
    SweepFolder,
    SweepResult,
    Trial,
    plain,
    trial_id,
)
from nlox_ctrl.studies.sweeps.workers import on_cluster, on_processes, packed

MAX_TRIALS = 100_000
MAX_WORKERS = 1024

Grid = Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]]


def sweep(
    trial: Callable[..., Any],
    grid: Grid,
    folder: PathLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    experiment: Any = None,
    retry_failed: bool = False,
    isolate: bool = False,
    progress: Callable[[Trial, int, int], None] | None = None,
) -> SweepResult:
    """Call `trial(**settings)` for each point of `grid` that `folder` does not hold yet.

    Args:
        trial: Returns JSON data; arrays become lists, and NaN or infinity None. A trial that
            raises an error or kills its process is recorded as failed, and the rest go on.
        grid: A dict of lists, for all their combinations, or a list of settings. JSON data only.
        folder: Where each result is stored as it finishes. Call again to resume or to add trials.
        workers: The number of local processes; by default one a core.
        scheduler: The address of a Dask scheduler, to run there instead.
        experiment: JSON data on all else that the results depend on. A folder made with other
            data, or by a function of another name, is refused.
        retry_failed: Run the trials that are recorded as failed again.
        isolate: Give each local trial a new process, so that its peak memory is its own alone.
        progress: Called after each trial with it, the number finished and the total.
    """
    if scheduler is not None and (workers is not None or isolate):
        raise NloxError("A Dask cluster has its own workers. Leave out workers and isolate.")
    workers = thread_count() if workers is None else whole("workers", workers, 1, MAX_WORKERS)
    points = _by_id(expand(grid))
    _check_arguments(trial, points.values())
    function = packed(trial)
    store = SweepFolder(folder, _identity(trial) | {"experiment": plain(experiment, "experiment")})
    finished = {key: found for key in points if (found := store.read(key)) is not None}
    if retry_failed:
        finished = {key: found for key, found in finished.items() if found.error is None}
    reused = len(finished)
    waiting = [settings for key, settings in points.items() if key not in finished]
    if waiting:
        running = (
            on_processes(function, waiting, workers, isolate)
            if scheduler is None
            else on_cluster(function, waiting, scheduler)
        )
        with closing(running):
            for outcome in running:
                store.write(outcome)
                finished[trial_id(outcome.settings)] = outcome
                if progress is not None:
                    progress(outcome, len(finished), len(points))
    return SweepResult([finished[key] for key in points], reused)


def expand(grid: Grid) -> list[Settings]:
    """Return the settings of each trial, in order; the last name of a dict changes fastest."""
    if isinstance(grid, Mapping):
        axes = [_listed(f"grid[{name!r}]", values) for name, values in grid.items()]
        _check_count(math.prod(map(len, axes)))
        points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]
    else:
        points = _listed("grid", grid)
    for point in points:
        if not isinstance(point, Mapping) or not all(isinstance(name, str) for name in point):
            raise NloxError(f"Each trial's settings must be a dict by name; got {point!r}.")
    return [plain(point, "The grid", finite=True) for point in points]


def _listed(what: str, values: Any) -> list[Any]:
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise NloxError(f"{what} must be a list; got {values!r}. Put one value in brackets too.")
    listed = list(itertools.islice(values, MAX_TRIALS + 1))
    if not listed:
        raise NloxError(f"{what} is empty, so there is nothing to run. Give at least one value.")
    _check_count(len(listed))
    return listed


def _check_count(count: int) -> None:
    if count > MAX_TRIALS:
        raise NloxError(f"The grid has over {MAX_TRIALS:,} trials, the limit. Give fewer values.")


def _by_id(points: list[Settings]) -> dict[str, Settings]:
    found: dict[str, Settings] = {}
    for settings in points:
        if found.setdefault(trial_id(settings), settings) is not settings:
            raise NloxError(f"The grid holds {settings} twice. To repeat a trial, vary a seed.")
    return found


def _check_arguments(trial: Callable[..., Any], points: Iterable[Settings]) -> None:
    if not callable(trial):
        raise NloxError(f"trial must be a function of the settings; got {trial!r}.")
    signature = inspect.signature(trial)
    takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
    for names in dict.fromkeys(tuple(settings) for settings in points):
        for name in names:
            if name not in signature.parameters and not takes_any:
                raise unknown_name("setting", name, signature.parameters)
        try:
            signature.bind(**dict.fromkeys(names))
        except TypeError as error:
            raise NloxError(f"The grid does not fit the trial: {error}. Change either.") from None


def _identity(trial: Callable[..., Any]) -> dict[str, Any]:
    """Name the function, with the arguments that a partial binds (by type, if not JSON data)."""
    bound: dict[str, Any] = {}
    if isinstance(trial, functools.partial):
        for name, value in (*enumerate(trial.args), *trial.keywords.items()):
            try:
                bound[str(name)] = plain(value, "An argument")
            except NloxError:
                bound[str(name)] = type(value).__name__
        trial = trial.func
    return {"function": getattr(trial, "__name__", type(trial).__name__), "arguments": bound}
