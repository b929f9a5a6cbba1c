"""`nlox train-controller`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from nlox_ctrl.cli.log_options import check_output, report_beside
from nlox_ctrl.cli.messages import announce
from nlox_ctrl.cli.plants import PLANT_HELP, find_plant, plant_files
from nlox_ctrl.core.errors import NloxError


def command(
    plant: Annotated[str, typer.Argument(metavar="PLANT", help=PLANT_HELP)],
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE.nlox", help="Where to write.")],
    task: Annotated[
        str, typer.Option(metavar="NAME", help="The nc.Task in the plant's file.")
    ] = "task",
    seconds: Annotated[float | None, typer.Option(help="Train for about this long.")] = None,
    steps: Annotated[
        int | None, typer.Option(help="Make this many updates.  [default: 3000]")
    ] = None,
    seed: Annotated[int, typer.Option(help="Fixes the scenarios and the first weights.")] = 0,
    flash: Annotated[
        int | None,
        typer.Option(
            metavar="BYTES", min=1, help="The most flash for the C export, on a Cortex-M4."
        ),
    ] = None,
    report: Annotated[bool, typer.Option(help="Write an HTML report beside the file.")] = True,
) -> None:
    """Learn a controller that needs no solver, try it beside the MPC, and save it for nlox export.

    \b
    Examples:
      nlox train-controller bioreactor -o loop.nlox
      nlox train-controller my_plant.py:plant --flash 24000 -o loop.nlox
    """
    from nlox_ctrl.control import Task
    from nlox_ctrl.report import write_report
    from nlox_ctrl.training.controller import train_controller
    from nlox_ctrl.training.plan import Plan

    model, module = find_plant(plant)
    if not isinstance(found := getattr(module, task, None), Task):
        raise NloxError(
            f"{plant} has no nc.Task called {task!r}. Define one in the plant's file, as in "
            f'{task} = nc.Task({{"{model.x_names[0]}": 1.0}}), or name another with --task.'
        )
    page = report_beside(out)
    for path in [out, *[page] * report]:
        check_output(path, plant_files(plant, module))
    announce("Training (the first time, this also compiles the kernel)")
    plan = Plan(flash=flash) if flash else None
    controller = train_controller(model, found, seed, seconds, steps, plan)
    controller.save(out)
    typer.echo(f"\nWrote {out}.")
    if report:
        write_report(page, controller=controller)
        typer.echo(f"Report: {page}.")
