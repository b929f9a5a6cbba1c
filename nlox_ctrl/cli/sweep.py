"""`nlox sweep`."""

from __future__ import annotations

import functools
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nlox_ctrl.cli.plants import PLANT_HELP, find_plant
from nlox_ctrl.core.errors import NloxError, whole

if TYPE_CHECKING:
    from nlox_ctrl.studies.sweeps.folder import SweepResult, Trial

TRIAL_FAILED = 1
_SET_HELP = (
    "A setting and its values; repeat it for each. Simulation: runs, samples, test_runs, inputs "
    "(mixed or paper), longest_hold, noise.OUTPUT, disturbance.INPUT, parameters.NAME. Training: "
    "structure, steps, seconds, seed, and with structure=paper each field of nc.PaperDesign."
)


def command(
    plant: Annotated[str, typer.Argument(help=PLANT_HELP)],
    out: Annotated[Path, typer.Option("--out", "-o", help="The folder that keeps the results.")],
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=A,B,...", help=_SET_HELP)
    ] = None,
    seeds: Annotated[
        int | None,
        typer.Option(help="Run each point with this many seeds. [default: 3; 1 with --table]"),
    ] = None,
    table: Annotated[
        str | None, typer.Option(metavar="width|data-size", help="Run one of the paper's grids.")
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="With --table: a short trial run, not the full result.")
    ] = False,
    workers: Annotated[
        int | None, typer.Option(help="The number of local processes. [default: one a core]")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's cluster.")
    ] = None,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Run the trials that failed before again.")
    ] = False,
) -> None:
    """Train and score an observer for each combination of settings and seeds.

    Run the same command again to resume it, or with more values to add them. The exit status is 1
    if a trial failed.

    \b
    Examples:
      nlox sweep bioreactor --set runs=50,200 --set noise.x1=0,0.001 --set seconds=10 -o noise
      nlox sweep williams-otto --table width -o width
    """
    from nlox_ctrl.core.files import write_json
    from nlox_ctrl.studies.sweeps.engine import MAX_TRIALS, sweep

    grid = _grid(settings or [])
    if table is not None and set(grid) - {"seed"}:
        raise NloxError("--table runs the paper's own settings. Leave out --set, or --table.")
    if table is None and quick:
        raise NloxError("--quick goes with --table. For a short sweep, add --set steps=200.")
    if "seed" in grid and seeds is not None:
        raise NloxError("Give --seeds or --set seed=..., not both.")
    count = (3 if table is None else 1) if seeds is None else whole("--seeds", seeds, 1, MAX_TRIALS)
    grid["seed"] = grid.pop("seed", list(range(count)))
    run = functools.partial(
        sweep,
        folder=out,
        workers=workers,
        scheduler=scheduler,
        retry_failed=retry_failed,
        progress=_show_progress if sys.stderr.isatty() else None,
    )
    extras: dict[str, Any] = {}
    if table is None:
        result = _any_grid(run, plant, grid)
    else:
        result, extras = _paper_grid(run, plant, table, quick, grid["seed"], out)
    write_json(out / "results.json", result.to_dict() | extras)
    for trial in result.failed:
        typer.echo(f"Failed: {_named(trial)}: {trial.error}", err=True)
    if result.failed:
        typer.echo(f"Tracebacks are in {out / 'results.json'}. See --retry-failed.", err=True)
        raise typer.Exit(TRIAL_FAILED)


def _any_grid(run: Callable[..., SweepResult], name: str, grid: dict[str, Any]) -> SweepResult:
    import cloudpickle

    from nlox_ctrl.studies.sweeps.folder import table
    from nlox_ctrl.studies.sweeps.training import experiment, training_points, training_trial

    plant, module = find_plant(name)
    # A worker cannot import the user's file, so the functions in it travel with the plant.
    cloudpickle.register_pickle_by_value(module)
    inputs = getattr(module, "paper_inputs", None)
    points = training_points(plant, inputs, grid)
    # What is bound here identifies the folder, so a plant with no controller binds none.
    feedback = {"controller": module.controller} if hasattr(module, "controller") else {}
    trial = functools.partial(training_trial, plant, inputs, **feedback)
    result = run(trial, points, experiment=experiment(plant, inputs, **feedback))
    typer.echo(table(result.summary(), ["rsse", "rsse_settled", "training_seconds"]))
    return result


def _paper_grid(
    run: Callable[..., SweepResult], case: str, name: str, quick: bool, seeds: list[int], out: Path
) -> tuple[SweepResult, dict[str, Any]]:
    from nlox_ctrl.paper.cases import grid_points, published
    from nlox_ctrl.paper.experiment import grid_trial
    from nlox_ctrl.studies.sweeps.folder import table

    case = case.replace("_", "-")
    points = [
        point | {"seed": whole("seed", seed, 0)}
        for point in grid_points(case, name)
        for seed in seeds
    ]
    plant, module = find_plant(case)
    trial = functools.partial(
        grid_trial,
        case,
        plant,
        module.paper_inputs,
        quick,
        checkpoints=out.resolve() / "checkpoints",
    )
    result = run(trial, points, experiment={"case": case, "--quick": quick})
    figures = published(case, name)
    beside = [{f"nrmse.{state}": error for state, error in row.items()} for row in figures]
    typer.echo(table(result.summary(), [*beside[0], "rsse", "rsse_settled"], beside))
    typer.echo("In brackets: the published figure." + quick * " --quick: NOT the full result.")
    return result, {"quick": quick, "published": figures}


def _grid(entries: list[str]) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for entry in entries:
        name, _, text = (part.strip() for part in entry.partition("="))
        if not name or not text or name in grid:
            raise NloxError(f"Cannot use --set {entry}. Give each setting once, as runs=50,100.")
        try:
            grid[name] = json.loads(f"[{text}]")
        except ValueError:
            grid[name] = [_number_or_word(word.strip()) for word in text.split(",")]
    return grid


def _number_or_word(word: str) -> float | str:
    for kind in (int, float):
        try:
            return kind(word)
        except ValueError:
            continue
    return word


def _named(trial: Trial) -> str:
    return " ".join(f"{name}={value}" for name, value in trial.settings.items())


def _show_progress(trial: Trial, finished: int, total: int) -> None:
    outcome = "failed" if trial.error else f"{trial.seconds:.0f} s"
    typer.echo(f"[{finished}/{total}] {_named(trial)}: {outcome}", err=True)
