"""The process in which an FMU runs, so that its crash or its hang ends nothing else.

It reads a request from each line of its input, and writes a line of JSON in reply. The calls follow
the state machines of the FMI standard, versions 2.0 and 3.0.
"""

from __future__ import annotations

import contextlib
import faulthandler
import json
import math
import os
import sys
import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

# Files in the process's own folder: all that the FMU prints, and the watchdog's report.
LOG, HUNG = "nlox-log.txt", "nlox-hung.txt"
START_TIMEOUTS = 3
_TOLERANCE, _MOST_SOLVER_STEPS = 1e-6, 100_000


class Setup(NamedTuple):
    """How to run the FMU. A variable is [type, value reference, index, its array's starts]."""

    interface: str
    substeps: int
    # Whether each run needs a new process.
    once: bool
    dt: float
    start_time: float
    tolerance: float | None
    timeout: float
    read: list[Any]
    written: list[Any]
    started: list[Any]


class Instance:
    """One run of the FMU."""

    def __init__(
        self, folder: str, model: Any, setup: Setup, values: list[float], states: list[float]
    ) -> None:
        from fmpy.simulation import instantiate_fmu

        self._setup, self._model, self._old = setup, model, model.fmiVersion == "2.0"
        self.time, self._steps, self._values = setup.start_time, 0, values
        self._arrays: dict[tuple[str, int], list[float]] = {}
        self._errors: list[Exception] = []
        self._reads = self._grouped(setup.read)
        self.fmu = fmu = instantiate_fmu(folder, model, setup.interface)
        given = [*zip(setup.started + setup.written, states + values, strict=True)]
        inputs = {
            (v.type, v.valueReference) for v in model.modelVariables if v.causality == "input"
        }
        self._set([pair for pair in given if tuple(pair[0][:2]) not in inputs])
        if self._old:
            fmu.setupExperiment(setup.tolerance, self.time)
            fmu.enterInitializationMode()
        else:
            fmu.enterInitializationMode(setup.tolerance, self.time)
        self._set([pair for pair in given if tuple(pair[0][:2]) in inputs])
        fmu.exitInitializationMode()
        if setup.interface == "ModelExchange":
            self._settle()
            self._solver = self._new_solver()

    def _function(self, verb: str, kind: str) -> Any:
        whole = "Integer" if self._old else "Int64"
        return getattr(self.fmu, verb + (whole if kind == "Enumeration" else kind))

    def _set(self, pairs: list[tuple[Any, float]]) -> None:
        for (kind, reference, index, starts), value in pairs:
            # An array can only be set whole.
            array = self._arrays.setdefault((kind, reference), list(starts))
            array[index] = value
            real = kind.startswith(("Real", "Float"))
            self._function("set", kind)([reference], array if real else [*map(round, array)])

    @staticmethod
    def _grouped(variables: list[Any]) -> dict[str, tuple[list[int], list[int], list[int]]]:
        """Return for each type: the references, their sizes, and where each variable is in all."""
        groups: dict[str, tuple[list[int], list[int], list[int]]] = {}
        for kind, reference, index, starts in variables:
            references, sizes, places = groups.setdefault(kind, ([], [], []))
            if reference not in references:
                references.append(reference)
                sizes.append(len(starts))
            places.append(sum(sizes[: references.index(reference)]) + index)
        return groups

    def read(self) -> list[float]:
        found = {}
        for kind, (references, sizes, places) in self._reads.items():
            values = self._function("get", kind)(references, *[sum(sizes)] * (not self._old))
            found[kind] = iter([values[place] for place in places])
        return [float(next(found[variable[0]])) for variable in self._setup.read]

    def advance(self, values: list[float]) -> None:
        """Hold these inputs and parameters for one sample."""
        setup, step = self._setup, self._setup.dt / self._setup.substeps
        rows = zip(setup.written, values, self._values, strict=True)
        changes, self._values = [(port, new) for port, new, old in rows if new != old], values
        if setup.interface == "CoSimulation":
            self._set(changes)
        elif changes:
            self._event(changes)
        for _ in range(setup.substeps):
            self._steps += 1
            end = setup.start_time + self._steps * step
            if setup.interface == "ModelExchange":
                self._integrate(end)
            else:
                _go_on((self.fmu.doStep(self.time, step) or (False, False))[1])
            self.time = end

    def _new_solver(self) -> Any:
        from fmpy.sundials import CVodeSolver

        fmu = self.fmu

        def watched(function: Callable[..., Any]) -> Callable[..., None]:
            # An exception in a callback of the solver's would be printed, and then lost.
            def call(*arguments: Any) -> None:
                try:
                    function(*arguments)
                except Exception as error:
                    self._errors.append(error)

            return call

        rates = fmu.getDerivatives if self._old else fmu.getContinuousStateDerivatives
        calls = fmu.getContinuousStates, fmu.setContinuousStates, rates, fmu.getEventIndicators
        return CVodeSolver(
            self._model.numberOfContinuousStates,
            self._model.numberOfEventIndicators,
            *map(watched, (*calls, fmu.getNominalsOfContinuousStates, fmu.setTime)),
            input=SimpleNamespace(apply=lambda _: None),
            startTime=self.time,
            maxStep=self._setup.dt,
            relativeTolerance=min(self._setup.tolerance or math.inf, _TOLERANCE),
            maxNumSteps=_MOST_SOLVER_STEPS,
        )

    def _integrate(self, end: float) -> None:
        near = 1e-9 * self._setup.dt + 1e-14 * abs(end)
        while self.time < end - near:
            crossed, until = False, min(end, self._next_event)
            if until > self.time + near:
                try:
                    crossed, _, reached = self._solver.step(self.time, until)
                finally:
                    if self._errors:
                        raise self._errors[0]
                self.time = reached
            self.fmu.setTime(self.time)
            asked = False
            if self._model.modelExchange.needsCompletedIntegratorStep:
                asked, ended = self.fmu.completedIntegratorStep()
                _go_on(ended)
            if crossed or asked or self.time >= self._next_event - near:
                self._event([])

    def _event(self, changes: list[tuple[Any, float]]) -> None:
        self.fmu.enterEventMode()
        self._set(changes)
        self._settle()
        self._solver.reset(self.time)

    def _settle(self) -> None:
        """Update the discrete states until they rest, and note the next time event."""
        update = self.fmu.newDiscreteStates if self._old else self.fmu.updateDiscreteStates
        again = True
        while again:
            again, ended, _, _, timed, when = update()
            _go_on(ended)
        self._next_event = when if timed else math.inf
        self.fmu.enterContinuousTimeMode()


def _go_on(ended: bool) -> None:
    if ended:
        raise RuntimeError("it ended the simulation itself")


def serve() -> None:
    """Answer requests until the input closes. An error is the last answer."""
    requests, replies = open(os.dup(0), "rb"), open(os.dup(1), "wb")  # noqa: SIM115
    # What the FMU prints must not mix with the replies.
    os.dup2(2, 1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    hung = os.open(HUNG, os.O_WRONLY | os.O_CREAT)
    folder, fields = json.loads(requests.readline())
    setup, model, armed = Setup(*fields), None, -math.inf
    instance: Any = None

    def watch(seconds: float) -> float:
        # This timer is in C, so it fires even while the FMU holds the interpreter.
        faulthandler.dump_traceback_later(min(seconds, 1e6), exit=True, file=hung)
        return time.monotonic()

    for line in requests:
        verb, *arguments = json.loads(line)
        rows: list[list[float]] = []
        try:
            if verb == "start":
                from fmpy import read_model_description

                model = model or read_model_description(folder, validate=False)
                with contextlib.suppress(OSError):
                    os.ftruncate(2, os.lseek(2, 0, os.SEEK_SET))
                watch(START_TIMEOUTS * setup.timeout)
                instance = Instance(folder, model, setup, *arguments)
                rows.append(instance.read())
            elif verb == "stop":
                watch(setup.timeout)
                instance.fmu.terminate()
                instance.fmu.freeInstance()
                instance = None
            for values in arguments[0] if verb == "advance" else ():
                # Setting the timer takes longer than a small FMU's step.
                if time.monotonic() > armed + setup.timeout / 20:
                    armed = watch(1.05 * setup.timeout)
                instance.advance(values)
                rows.append(instance.read())
            reply: Any = rows
        except Exception as error:
            when = f"at time {instance.time:g}" if instance else "as it started"
            reply = f"failed {when}: {str(error).rstrip('.')}"
        faulthandler.cancel_dump_traceback_later()
        armed = -math.inf
        sys.stdout.flush()
        replies.write(json.dumps(reply).encode() + b"\n")
        replies.flush()


if __name__ == "__main__":
    serve()
