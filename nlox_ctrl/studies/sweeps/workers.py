"""Where a sweep's trials run: on local processes, or on a Dask cluster."""

from __future__ import annotations

import os
import re
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from pathlib import Path
from typing import Any

import cloudpickle
from joblib.externals.loky import ProcessPoolExecutor

from nlox_ctrl.core.errors import NloxError, require
from nlox_ctrl.studies.sweeps.folder import Settings, Trial, plain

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
