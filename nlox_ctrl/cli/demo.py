"""`nlox demo`."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from nlox_ctrl.cli.fmu_options import takes_fmu
from nlox_ctrl.cli.messages import announce
from nlox_ctrl.cli.plants import PLANT_HELP, find_plant
from nlox_ctrl.core.errors import NloxError, positive, whole
from nlox_ctrl.core.files import check_writable, write_json

FILES = ("report.html", "results.json", "observer.nlox", "observer.onnx", "observer.casadi")
DEFAULT_OUT = Path("nlox-demo")
DEFAULT_SECONDS = 20.0
# The settled error is counted from sample 50 on.
FEWEST_SAMPLES = 100


@takes_fmu
def command(
    plant: Annotated[str, typer.Argument(help=PLANT_HELP)] = "williams-otto",
    out: Annotated[Path, typer.Option("--out", "-o", help="The output folder.")] = DEFAULT_OUT,
    seconds: Annotated[
        float | None,
        typer.Option(help=f"The time for each training. [default: {DEFAULT_SECONDS:g}]"),
    ] = None,
    steps: Annotated[
        int | None, typer.Option(help="Train for this many updates instead, which repeats exactly.")
    ] = None,
    runs: Annotated[
        int | None,
        typer.Option(help="Training runs; an eighth as many more are tests. [default: 200]"),
    ] = None,
    samples: Annotated[int, typer.Option(help="The length of each run.")] = 300,
    loops: Annotated[
        int | None, typer.Option(help="Closed-loop runs for each estimator. [default: 2]")
    ] = None,
    seed: Annotated[int, typer.Option(help="Fixes the data and the first weights.")] = 0,
) -> None:
    """Simulate a plant, train an observer, compare it, export it, close the loop, and report.

    If the plant's file has a task, two whole controllers are also written as C, in firmware/: the
    observer with the MPC, and a learned one that needs no solver. A plant with more than 12 states
    gets no learned controller, and 90 runs and one loop by default. An FMU has no equations, so
    it gets no EKF and no loop.

    \b
    Examples:
      nlox demo
      nlox demo my_plant.py:plant --out results --seconds 60
    """
    if seconds is not None and steps is not None:
        raise NloxError("Give --seconds or --steps, not both.")
    if steps is None:
        seconds = positive("--seconds", DEFAULT_SECONDS if seconds is None else seconds)
    else:
        whole("--steps", steps)
    model, module = find_plant(plant)

    from nlox_ctrl.report import write_report
    from nlox_ctrl.studies.demo import (
        CONTROLLER,
        FIRMWARE,
        DemoSettings,
        is_large,
        run_demo,
        usual_noise,
    )

    # The published plants have exact sensors, which no real one has. A user's stays as it is.
    noise = usual_noise(model) if module.__package__ == "plant_models" else {}
    model = model.variant(noise=noise) if noise else model
    usual_runs, usual_loops = (90, 1) if is_large(model) else (200, 2)
    settings = DemoSettings(
        runs=whole("--runs", usual_runs if runs is None else runs, 2),
        samples=whole("--samples", samples, FEWEST_SAMPLES),
        loops=whole("--loops", usual_loops if loops is None else loops, 0, 100),
        seed=whole("--seed", seed, 0),
        seconds=seconds,
        steps=steps,
    )
    for file in FILES:
        check_writable(out / file)
    task, controller = (getattr(module, name, None) for name in ("task", "controller"))
    demo = run_demo(model, task, out, settings, announce, controller)
    announce("Writing the report")
    verdict = write_report(
        out / "report.html",
        observer=demo.observer,
        runs=demo.runs,
        test_runs=demo.test_runs,
        comparison=demo.comparison,
        loops=demo.loops,
        title=f"Observer for {model.name}",
        note=demo.note + " The sensors have noise of about 1 % of their range." * bool(noise),
        controller=demo.controller,
    )
    results = demo.to_dict() | {"plant": model.name, "settings": dataclasses.asdict(settings)}
    results |= {"added_noise": noise, "verdict": dataclasses.asdict(verdict)}
    write_json(out / "results.json", results)

    typer.echo(f"{demo}\n\n{verdict}\n")
    beside = [*FILES[1:], *[CONTROLLER] * bool(demo.controller)]
    beside += [f"{FIRMWARE}/"] * bool(demo.firmware or demo.controller)
    typer.echo(f"Open {out / FILES[0]}. Beside it: {', '.join(beside)}.")
