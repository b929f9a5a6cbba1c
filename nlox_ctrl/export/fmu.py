"""The FMU export: the C code in double precision, behind FMI 2 for co-simulation."""

from __future__ import annotations

import ctypes
import sys
import uuid
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nlox_ctrl.estimator import Status
from nlox_ctrl.export.c_source import c_name_for, c_sources, title
from nlox_ctrl.export.c_statements import BANDS
from nlox_ctrl.export.check import verify
from nlox_ctrl.export.compiler import built
from nlox_ctrl.export.recording import Exportable, record, units
from nlox_ctrl.export.templating import render
from nlox_ctrl.files import PathLike, replacing
from nlox_ctrl.observer.bands import DEFAULT_LEVEL
from nlox_ctrl.shapes import Array
from nlox_ctrl.tape.recorder import Tape

_PLATFORMS = {"win32": ("win", "dll"), "darwin": ("darwin", "dylib")}
_FLAGS = ("-fvisibility=hidden", "-DNLOX_WITHOUT_FMI_HEADERS")
_CO_SIMULATION = 1


@dataclass(frozen=True)
class _Variable:
    """A real variable. Its place in the list of them is its value reference."""

    port: str
    signal: str
    unit: str
    start: float | None = None


def to_fmu(
    observer: Exportable, path: PathLike, *, level: float = DEFAULT_LEVEL, compile: bool = True
) -> Path:
    """Write an FMI 2 co-simulation FMU, with its C sources and a binary for this machine.

    Its inputs are `y.<name>` and `u_prev.<name>`. Its outputs are `x_hat.<name>`, `lower.<name>`
    and `upper.<name>` (if the observer has bands), and `status`. A `doStep` of `dt` is one step.

    Args:
        observer: A learned observer, or a filter.
        path: The file to write.
        level: The share of the errors that the bands hold.
        compile: Build the binary with this machine's C compiler, and run it against the observer.
            With False the FMU holds the sources alone, for the importing tool to build.
    """
    tape = record(observer, level)
    name = c_name_for(path)
    with replacing(path) as scratch:
        sources = c_sources(observer, tape, name, double=True, level=level)
        guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, ''.join(sources.values()))}}}"
        values = {
            "name": name,
            "title": title(observer),
            "guid": guid,
            "dt": float(observer.dt),
            "level": level,
            "variables": _variables(observer, tape),
            "has_bands": "lower" in tape.outputs,
            "status_bits": list(Status),
        }
        sources[f"{name}_fmi2.c"] = render("fmi2.c", **values)
        members: dict[str, str | bytes] = {
            "modelDescription.xml": render("modelDescription.xml", **values),
            **{f"sources/{file}": text for file, text in sources.items()},
        }
        if compile:
            with built(sources, "-O3", *_FLAGS) as (library, file):
                play = _Importer(library, tape, guid, observer.dt).play
                verify("FMU", observer, tape, play, double=True)
                system, ending = _PLATFORMS.get(sys.platform, ("linux", "so"))
                bits = 8 * ctypes.sizeof(ctypes.c_void_p)
                members[f"binaries/{system}{bits}/{name}.{ending}"] = file.read_bytes()
        with zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
            for member, content in members.items():
                archive.writestr(member, content)
    return Path(path)


def _variables(observer: Exportable, tape: Tape) -> list[_Variable]:
    inputs = [
        _Variable(port, signal, unit, float(mean))
        for port, group in (("y", observer.signals.y), ("u_prev", observer.signals.u))
        for signal, unit, mean in zip(group.names, group.units, group.mean, strict=True)
    ]
    return inputs + [
        _Variable(port, signal, units(observer).get(signal, ""))
        for port in filter(tape.outputs.__contains__, ("x_hat", *BANDS))
        for signal in observer.signals.x.names
    ]


@dataclass(frozen=True)
class _Importer:
    """Drives the binary through the FMI functions, as a simulation tool does."""

    library: ctypes.CDLL
    tape: Tape
    guid: str
    dt: float

    def play(self, y: Array, u_prev: Array) -> dict[str, Array]:
        ports = [port for port in ("x_hat", *BANDS) if port in self.tape.outputs]
        inputs = np.concatenate([y, u_prev], axis=2)
        out = np.full((*y.shape[:2], len(ports) * self.tape.width("x_hat")), np.nan)
        status = np.empty((*y.shape[:2], 1), np.intc)
        references = np.arange(inputs.shape[2] + out.shape[2], dtype=np.uintc)
        given, wanted = np.split(references, [inputs.shape[2]])
        fmi, size, real = self.library, ctypes.c_size_t, ctypes.c_double
        fmi.fmi2Instantiate.restype = ctypes.c_void_p
        arguments = (b"check", _CO_SIMULATION, self.guid.encode(), None, None, 0, 0)
        for run in range(len(y)):
            unit = ctypes.c_void_p(fmi.fmi2Instantiate(*arguments))
            for k in range(y.shape[1]):
                fmi.fmi2SetReal(unit, given.ctypes, size(len(given)), inputs[run, k].ctypes)
                fmi.fmi2DoStep(unit, real(k * self.dt), real(self.dt), 1)
                fmi.fmi2GetReal(unit, wanted.ctypes, size(len(wanted)), out[run, k].ctypes)
                fmi.fmi2GetInteger(unit, references.ctypes, size(1), status[run, k].ctypes)
            fmi.fmi2FreeInstance(unit)
        estimates = dict(zip(ports, np.split(out, len(ports), axis=2), strict=True))
        return estimates | {"status": status.astype(float)}
