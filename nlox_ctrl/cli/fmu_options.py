"""The flags that say how to use a .fmu file as a plant."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nlox_ctrl.cli.log_options import declare
from nlox_ctrl.cli.verdicts import assignments, interval
from nlox_ctrl.core.errors import NloxError, unknown_name

if TYPE_CHECKING:
    from nlox_ctrl.plants.plant import Plant


def _flag(kind: Any, metavar: str, text: str) -> Any:
    return Annotated[kind | None, typer.Option(metavar=metavar, help=f"For a .fmu: {text}.")]


_FLAGS = {
    "dt": _flag(float, "S", "the sample time"),
    "states": _flag(str, "A,B", "the variables to estimate"),
    "inputs": _flag(str, "A,B", "the inputs to drive"),
    "outputs": _flag(str, "A,B", "the variables that are measured"),
    "range": _flag(list[str], "INPUT=LOW,HIGH", "an input's range; may repeat"),
    "noise": _flag(list[str], "OUTPUT=SD", "a sensor's standard deviation; may repeat"),
    "lead_in": _flag(int, "N", "the most unrecorded samples before a run"),
}


def is_fmu(name: object) -> bool:
    return str(name).lower().endswith(".fmu")


class _Flagged(str):
    """The name of a .fmu file, with the flags that were given for it."""

    flags: dict[str, Any]


def takes_fmu(command: Callable[..., None]) -> Callable[..., None]:
    """Add the FMU flags that a command lacks. They reach `find_plant` in a `_Flagged` name."""
    own = inspect.signature(command, eval_str=True).parameters
    added = {name: kind for name, kind in _FLAGS.items() if name not in own}
    key = "plant" if "plant" in own else "source"

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        if not arguments[key] and list(map(is_fmu, arguments.get("logs") or ())) == [True]:
            arguments |= {key: str(arguments["logs"][0]), "logs": None}
        if is_fmu(arguments[key]):
            arguments[key] = _Flagged(arguments[key])
            arguments[key].flags = {name: arguments[name] for name in _FLAGS}
            arguments |= dict.fromkeys(_FLAGS)
        for name in added:
            if arguments.pop(name) not in (None, []):
                raise NloxError(f"--{name.replace('_', '-')} is for a .fmu file. Leave it out.")
        command(**arguments)

    return declare(with_flags, own.values(), added)


def fmu_plant(name: str) -> Plant:
    """Return the plant of a .fmu file."""
    from nlox_ctrl.plants.fmu.description import Description
    from nlox_ctrl.plants.fmu.loading import from_fmu
    from nlox_ctrl.plants.variables import Input

    flags = getattr(name, "flags", dict.fromkeys(_FLAGS))
    chosen = {key: _names(flags[key]) for key in ("states", "inputs", "outputs")}
    if ranges := assignments("--range", "INPUT=LOW,HIGH", flags["range"], interval):
        driven = chosen["inputs"] or Description(Path(name)).having("input")
        for key in ranges.keys() - set(driven):
            raise unknown_name("input in --range:", key, driven)
        chosen["inputs"] = [Input(key, ranges[key]) if key in ranges else key for key in driven]
    plant = from_fmu(str(name), flags["dt"], lead_in=flags["lead_in"], **chosen)
    return plant.variant(noise=assignments("--noise", "OUTPUT=SD", flags["noise"], float))


def _names(text: str | None) -> Any:
    # The comma in A[1,2] is a part of the name.
    return text and [name.strip() for name in re.split(r",(?![^\[]*\])", text) if name.strip()]
