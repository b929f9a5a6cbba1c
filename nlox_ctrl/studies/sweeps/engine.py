"""Run a function over a grid of settings, in parallel, keeping each result as it comes."""

from __future__ import annotations

import functools
import inspect
import itertools
import math
import os
import re
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import closing
from pathlib import Path
from typing import Any

import cloudpickle
from joblib.externals.loky import ProcessPoolExecutor

from nlox_ctrl.core.errors import NloxError, require, unknown_name, whole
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

CONNECT_SECONDS = 10.0
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")} | {
    "VECLIB_MAXIMUM_THREADS": "1"
}
_DIED = "The worker process died: it crashed, was killed or ran out of memory."


def packed(trial: Callable[..., Any]) -> bytes:
    """Return the function in the form in which it travels to the workers. It is never stored."""
    try:
        return bytes(cloudpickle.dumps(trial))
    except Exception as error:
        raise NloxError(
            f"The trial cannot be sent to a worker process ({error}). "
            "Create open files, locks and sessions inside the function."
        ) from None


def on_processes(
    function: bytes, waiting: list[Settings], workers: int, isolate: bool
) -> Generator[Trial, None, None]:
    """Yield trials as they finish. Each worker is a pool of one, so a crash costs one trial."""
    queue, workers = deque(waiting), min(workers, len(waiting))
    idle: list[ProcessPoolExecutor] = []
    busy: dict[Future[Trial], tuple[ProcessPoolExecutor, Settings]] = {}
    try:
        while queue or busy:
            while queue and len(busy) < workers:
                pool = idle.pop() if idle else _new_pool(one_thread=workers > 1)
                settings = queue.popleft()
                busy[pool.submit(_attempt, function, settings)] = pool, settings
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                pool, settings = busy[future]
                died = isinstance(future.exception(), BrokenExecutor)
                yield Trial(settings, error=_DIED) if died else future.result()
                del busy[future]
                if died or isolate:
                    pool.shutdown(kill_workers=True)
                else:
                    idle.append(pool)
    finally:
        for pool in idle + [pool for pool, _ in busy.values()]:
            pool.shutdown(kill_workers=True)


def _new_pool(one_thread: bool) -> ProcessPoolExecutor:
    limits = _ONE_THREAD if one_thread else None
    return ProcessPoolExecutor(1, initializer=_end_with, initargs=(os.getpid(),), env=limits)


def _end_with(parent: int) -> None:
    """Keep this worker from outliving a sweep that is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    # On Windows the parent may be a virtual environment's launcher instead.
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def on_cluster(
    function: bytes, waiting: list[Settings], scheduler: str
) -> Generator[Trial, None, None]:
    """Yield trials as they finish on the cluster."""
    distributed = require("distributed", "A sweep on a cluster", '"nlox_ctrl[cluster]"')
    try:
        client = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise NloxError(
            f"Cannot reach a Dask scheduler at {scheduler!r} ({error}). "
            "Start one with `dask scheduler`, and give its address as tcp://HOST:PORT."
        ) from None

    def outcomes(batch: list[Settings]) -> Generator[Trial, None, None]:
        futures = {client.submit(_attempt_on_cluster, function, s, pure=False): s for s in batch}
        for future in distributed.as_completed(futures, loop=client.loop):
            settings = futures.pop(future)
            try:
                yield future.result()
            except distributed.KilledWorker:
                yield Trial(settings, error=_DIED)
            except Exception as error:
                raise NloxError(
                    f"The cluster at {scheduler} stopped serving the sweep ({error!r}). Check that "
                    "it is up and has nlox_ctrl, then run the sweep again to resume."
                ) from None

    with client:
        suspects = []
        for outcome in outcomes(waiting):
            if outcome.error == _DIED:
                suspects.append(outcome.settings)
            else:
                yield outcome
        # Dask blames every task that a dying worker held, so each is tried again by itself.
        for settings in suspects:
            yield from outcomes([settings])


def _attempt_on_cluster(function: bytes, settings: Settings) -> Trial:
    from distributed import get_worker

    worker = get_worker()
    return _attempt(function, settings, alone=bool(worker.nanny) and worker.state.nthreads == 1)


def _attempt(function: bytes, settings: Settings, alone: bool = True) -> Trial:
    """Run one trial in this process, which runs nothing else if `alone`."""
    result = error = trace = None
    watching_memory = alone and _reset_peak_memory()
    started, cpu_started = time.perf_counter(), time.process_time()
    try:
        # The copy keeps a trial that changes a list from changing its own record.
        returned = cloudpickle.loads(function)(**plain(settings, "The settings"))
        result = plain(returned, "A trial's result")
    except (Exception, SystemExit) as failure:
        error, trace = f"{type(failure).__name__}: {failure}", traceback.format_exc()
    return Trial(
        settings,
        result,
        error,
        trace,
        seconds=time.perf_counter() - started,
        cpu_seconds=time.process_time() - cpu_started if alone else None,
        peak_memory_mb=_peak_memory_mb() if watching_memory else None,
    )


def _reset_peak_memory() -> bool:
    # Only Linux can do this. `getrusage` gives a lifetime peak, which even includes the parent's.
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return False
    return True


def _peak_memory_mb() -> float | None:
    found = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return int(found[1]) / 1024 if found else None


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

    Examples:
        >>> def trial(gain):
        ...     return {"error": abs(gain - 1.2)}
        >>> result = nc.sweep(trial, {"gain": [1, 2]}, "trials", workers=1)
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
