"""`nlox export`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from nlox_ctrl.cli.plants import find_plant, run_file
from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.core.signals import Status

Control = Annotated[
    str | None,
    typer.Option(
        metavar="MPC",
        help="Export the whole controller: FILE with this MPC. It is my_loop.py:mpc, a plant "
        "whose file has a `task`, or my_loop.py:task for the model that FILE learned from logs.",
    ),
]
BackOff = Annotated[
    float | None,
    typer.Option(help="Controller: stay inside the soft limits by the band at this level."),
]
HoldOn = Annotated[
    list[str] | None,
    typer.Option(
        metavar="BIT",
        help="Controller: use the fallback while the estimator raises this, such as warming_up.",
    ),
]


def controlled(
    estimator: Any, control: str | None, back_off: float | None, hold_on: list[str] | None
) -> Any:
    """Return the controller, or the estimator itself if none is asked for."""
    if control is None:
        if back_off is not None or hold_on:
            raise NloxError(
                "--back-off and --hold-on go with --control. A saved controller has its own."
            )
        return estimator
    from nlox_ctrl.control import Controller

    if isinstance(estimator, Controller):
        raise NloxError("This file holds a whole controller already. Leave out --control.")

    bits = {name.lower(): bit for name, bit in Status.__members__.items()}
    names = {name.strip().lower().replace("-", "_") for v in hold_on or () for name in v.split(",")}
    for name in names - bits.keys():
        raise unknown_name("status bit", name, bits)
    held = sum(bits[name] for name in names)
    return Controller(estimator, _mpc(control, estimator), back_off=back_off, hold_on=held)


def _mpc(name: str, estimator: Any) -> Any:
    from nlox_ctrl.control import MPC, Task
    from nlox_ctrl.plants.plant import Plant

    file, _, attribute = name.rpartition(":") if ".py:" in name else (name, "", "")
    if file.endswith(".py"):
        module = run_file(Path(file))
        known = {k: v for k, v in vars(module).items() if isinstance(v, MPC | Plant | Task)}
        attribute = attribute or next(filter(known.__contains__, ("mpc", "plant", "task")), "mpc")
        if attribute not in known:
            raise unknown_name(f"nc.MPC, nc.Plant or nc.Task in {file}:", attribute, known)
        found = known[attribute]
    else:
        found, module = find_plant(name)
    if isinstance(found, MPC):
        return found
    if isinstance(found, Task):
        if getattr(estimator, "is_latent", False):
            return MPC(estimator.as_plant(), found)
        if not isinstance(plant := getattr(module, "plant", None), Plant):
            raise NloxError(
                f"A task alone needs an observer that learned its model from logs. Define "
                f"mpc = nc.MPC(plant, task) in {file}, and pass --control {file}:mpc."
            )
        return MPC(plant, found)
    if not isinstance(task := getattr(module, "task", None), Task):
        raise NloxError(
            f"{file} has no `task`. Write a file that defines mpc = nc.MPC(plant, task), and pass "
            "--control my_loop.py:mpc."
        )
    return MPC(found, task)


_OPTIONS = {
    "onnx": ("variant", "double", "level"),
    "casadi": ("variant", "level"),
    "c": ("name", "double", "level", "compile"),
    "fmu": ("level", "compile", "windows"),
}


def command(
    file: Annotated[Path, typer.Argument(help="An estimator or a controller, as a .nlox file.")],
    to: Annotated[str, typer.Option(metavar="onnx|casadi|c|fmu", help="The format.")],
    out: Annotated[Path, typer.Option("--out", "-o", help="The file to write; for C, a folder.")],
    name: Annotated[
        str | None,
        typer.Option(help="C: the files' name and the symbols' prefix. [default: FILE's name]"),
    ] = None,
    variant: Annotated[
        str | None,
        typer.Option(
            help="ONNX: step, trajectory or plain. CasADi: step or plain. [default: step]"
        ),
    ] = None,
    double: Annotated[
        bool, typer.Option("--double", help="ONNX and C: double precision. The others always are.")
    ] = False,
    level: Annotated[
        float | None, typer.Option(help="The share of errors that the bands hold. [default: 0.9]")
    ] = None,
    no_compile: Annotated[
        bool,
        typer.Option("--no-compile", help="C and FMU: write the sources alone, with no compiler."),
    ] = False,
    windows: Annotated[
        bool, typer.Option("--windows", help="FMU: add a binary for Windows, built with mingw-w64.")
    ] = False,
    control: Control = None,
    back_off: BackOff = None,
    hold_on: HoldOn = None,
) -> None:
    """Export an estimator or a controller to ONNX, CasADi, C or an FMU, and check the export.

    \b
    Examples:
      nlox export reactor.nlox --to onnx -o reactor.onnx
      nlox export reactor.nlox --to c --name reactor -o firmware
      nlox export reactor.nlox --control my_loop.py:mpc --to c --name loop -o firmware
    """
    from nlox_ctrl import export
    from nlox_ctrl.export.c_source import c_name_for
    from nlox_ctrl.loading import load

    to = to.lower()
    if to not in _OPTIONS:
        raise unknown_name("format", to, _OPTIONS)
    given: dict[str, Any] = {
        "name": c_name_for(file) if to == "c" and name is None else name,
        "variant": variant,
        "double": True if double and "double" in _OPTIONS[to] else None,
        "level": level,
        "windows": windows or None,
        "compile": False if no_compile else None,
    }
    options = {key: value for key, value in given.items() if value is not None}
    for key in options:
        if key not in _OPTIONS[to]:
            flag = "--no-compile" if key == "compile" else f"--{key}"
            raise NloxError(f"{flag} does not apply to --to {to}. Leave it out.")
    observer = controlled(load(file), control, back_off, hold_on)
    if out.exists() and out.samefile(file):
        raise NloxError(f"{out} is the observer itself. Give -o another name.")
    written = getattr(export, f"to_{to}")(observer, out, **options)
    for path in [written.with_suffix(".h"), written] if to == "c" else [out]:
        typer.echo(path)
