"""The FMU export: the C code in double precision, behind both interfaces of FMI 2."""

from __future__ import annotations

import ctypes
import platform
import sys
import sysconfig
import uuid
import zipfile
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nlox_ctrl.blocks.block import DEFAULT_LEVEL
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.files import PathLike, replacing
from nlox_ctrl.core.signals import Status
from nlox_ctrl.core.units import base_unit
from nlox_ctrl.export.c_source import c_name_for, c_sources, has_assess, render, title
from nlox_ctrl.export.check import Exportable, ports, record, verify
from nlox_ctrl.export.compiler import built, compiled, windows_compiler
from nlox_ctrl.export.estimators import Exported
from nlox_ctrl.tape.nodes import Port, Tape

MODEL_EXCHANGE, CO_SIMULATION = 0, 1
# FMI 2.0.5, section 2.2, allows no NaN as a start value. An input reads this number as NaN.
NO_VALUE = -1e30


class _EventInfo(ctypes.Structure):
    _fields_ = (("flags", ctypes.c_int * 5), ("next_time", ctypes.c_double))


class Importer(Exported):
    """Runs a built FMU. The state is (the instance's number, from 1; the next sample's time)."""

    def __init__(self, library: ctypes.CDLL, tape: Tape, guid: str, dt: float, kind: int) -> None:
        self._fmi, self._tape, self._guid, self._dt, self._kind = library, tape, guid, dt, kind
        self._units: list[ctypes.c_void_p] = []
        library.fmi2Instantiate.restype = ctypes.c_void_p
        sizes = {port: tape.width(port) for port in tape.inputs} | {"state": 2}
        super().__init__(sizes, list(tape.outputs), {p.name: p.idle for p in tape.further})

    def advance(self, state: Array, *signals: Array) -> dict[str, Array]:
        inputs, state = np.concatenate(signals, axis=1), state.copy()
        ends = np.cumsum([self._tape.width(port) for port in self._tape.results])
        out, status = np.full((len(state), ends[-1]), np.nan), np.empty((len(state), 1), np.intc)
        for run, (number, time) in enumerate(state):
            number = int(number) or self._started()
            unit = self._units[number - 1]
            state[run] = number, self._sample(unit, time, inputs[run], out[run], status[run])
        results = dict(zip(self._tape.results, np.split(out, ends[:-1], axis=1), strict=True))
        return results | {"next_state": state, "status": status.astype(float)}

    def close(self) -> None:
        while self._units:
            self._call("Terminate", self._units[-1])
            self._fmi.fmi2FreeInstance(self._units.pop())

    def _started(self) -> int:
        arguments = (b"check", self._kind, self._guid.encode(), None, None, 0, 0)
        self._units.append(unit := ctypes.c_void_p(self._fmi.fmi2Instantiate(*arguments)))
        self._call("SetupExperiment", unit, 0, 0.0, 0.0, 0, 0.0)
        self._call("EnterInitializationMode", unit)
        self._call("ExitInitializationMode", unit)
        return len(self._units)

    def _sample(self, unit: Any, time: float, given: Array, out: Array, status: Array) -> float:
        """Set one sample's inputs, read its outputs, and return the time of the next."""
        references, size = np.arange(len(given) + len(out), dtype=np.uintc), ctypes.c_size_t
        exchange, event = self._kind == MODEL_EXCHANGE, _EventInfo(next_time=time + self._dt)
        # Initialization ends in the event of the first sample.
        if exchange and time:
            self._call("SetTime", unit, time)
            self._call("EnterEventMode", unit)
        self._call("SetReal", unit, references.ctypes, size(len(given)), given.ctypes)
        if exchange:
            self._call("NewDiscreteStates", unit, ctypes.byref(event))
        else:
            self._call("DoStep", unit, time, self._dt, 1)
        self._call("GetReal", unit, references[len(given) :].ctypes, size(len(out)), out.ctypes)
        self._call("GetInteger", unit, references.ctypes, size(1), status.ctypes)
        if exchange:
            self._call("EnterContinuousTimeMode", unit)
        return event.next_time

    def _call(self, function: str, *arguments: Any) -> None:
        typed = (ctypes.c_double(a) if isinstance(a, float) else a for a in arguments)
        if status := getattr(self._fmi, f"fmi2{function}")(*typed):
            raise NloxError(
                f"The FMU's fmi2{function} gave the status {status} in its check, so it was not "
                "written. Report this as a bug."
            )


_SYSTEMS = {
    "linux": ("linux", "linux", "so"),
    "win32": ("win", "windows", "dll"),
    "darwin": ("darwin", "darwin", "dylib"),
}
_PROCESSORS = {"arm": "aarch", "aarch": "aarch", "riscv": "riscv", "ppc": "ppc"}
_FLAGS = ("-O3", "-fvisibility=hidden", "-DNLOX_WITHOUT_FMI_HEADERS")


@dataclass(frozen=True)
class _Variable:
    """A real variable. Its place in the list of them is its value reference."""

    port: str
    signal: str
    unit: str
    meaning: str
    start: float | None


def to_fmu(
    observer: Exportable,
    path: PathLike,
    *,
    level: float = DEFAULT_LEVEL,
    compile: bool = True,
    windows: bool = False,
) -> Path:
    """Write an FMI 2 FMU, with its C sources and a binary for this machine.

    Its inputs are `y.<name>` and `u_prev.<name>`. Its outputs are `x_hat.<name>`, `lower.<name>`
    and `upper.<name>` (if the observer has bands), and `status`. Imported for Model Exchange, it
    answers at the instant of each sample. In co-simulation it is one communication step late.

    Args:
        observer: A learned observer, a filter or a controller.
        path: The file to write.
        level: The share of the errors that the bands hold.
        compile: Build the binary with this machine's C compiler, and run it against the observer.
            With False the FMU holds the sources alone, for the importing tool to build.
        windows: Add a binary for 64-bit Windows, built here with mingw-w64 from the same sources.

    Examples:
        >>> nc.to_fmu(observer, "reactor.fmu")
    """
    tape = record(observer, level)
    if windows and not compile:
        raise NloxError("A binary for Windows must be compiled. Leave out one of the two options.")
    cross = windows_compiler() if windows and sysconfig.get_platform() != "win-amd64" else None
    name, described = c_name_for(path), ports(observer, tape, level)
    variables = _variables(tape, described)
    with replacing(path) as scratch:
        sources = c_sources(observer, tape, name, double=True, level=level)
        guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, ''.join(sources.values()))}}}"
        values = {
            "name": name,
            "title": title(observer),
            "guid": guid,
            "dt": float(observer.dt),
            "variables": variables,
            "units": {v.unit: base_unit(v.unit) for v in variables if v.unit},
            "no_value": NO_VALUE,
            "inputs": [described[port] for port in tape.inputs[1:]],
            "results": [described[port] for port in tape.results],
            "has_assess": has_assess(tape),
            "status_bits": list(Status),
            "statuses": list(getattr(observer, "statuses", ())),
        }
        sources[f"{name}_fmi2.c"] = render("fmi2.c", **values)
        members: dict[str, str | bytes] = {
            "modelDescription.xml": render("modelDescription.xml", **values),
            **{f"sources/{file}": text for file, text in sources.items()},
        }
        if compile:
            members |= _binaries(observer, tape, sources, guid, name)
        if cross is not None:
            with compiled(cross, sources, *_FLAGS, "-s") as file:
                members[f"binaries/win64/{name}.dll"] = file.read_bytes()
        with zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
            for member, content in members.items():
                archive.writestr(member, content)
    return Path(path)


def _variables(tape: Tape, described: dict[str, Port]) -> list[_Variable]:
    variables = []
    for name, port in described.items():
        group = port.channels
        for signal, unit, mean in zip(group.names, group.units, group.mean, strict=True):
            start = port.idle if port.optional else float(mean)
            start = start if np.isfinite(start) else NO_VALUE
            variables.append(
                _Variable(name, signal, unit, port.meaning, start if name in tape.inputs else None)
            )
    return variables


def _binaries(
    observer: Exportable, tape: Tape, sources: dict[str, str], guid: str, name: str
) -> dict[str, bytes]:
    """Build the binary for this machine, check both of its interfaces, and return its files."""
    with built(sources, *_FLAGS) as (library, file):
        for kind in (CO_SIMULATION, MODEL_EXCHANGE):
            with closing(Importer(library, tape, guid, float(observer.dt), kind)) as importer:
                verify("FMU", observer, tape, importer, double=True)
        # An emulated Python on Windows for Arm reports the machine's processor, not its own.
        emulated = sysconfig.get_platform() in ("win-amd64", "win32")
        machine = "x86" if emulated else platform.machine()
        paths = binary_paths(name, sys.platform, machine, 8 * ctypes.sizeof(ctypes.c_void_p))
        return dict.fromkeys(paths, file.read_bytes())


def binary_paths(name: str, system: str, machine: str, bits: int) -> list[str]:
    """Return where a binary goes.

    FMI 2.0.5 keeps names such as `linux64` for x86, and names other processors as FMI 3 does. FMPy
    looks under the x86 name on every processor, so on other processors the binary gets both names.
    """
    short, long, ending = _SYSTEMS.get(system, _SYSTEMS["linux"])
    families = [
        family for start, family in _PROCESSORS.items() if machine.lower().startswith(start)
    ]
    folders = [*(f"{family}{bits}-{long}" for family in families), f"{short}{bits}"]
    return [f"binaries/{folder}/{name}.{ending}" for folder in folders]
