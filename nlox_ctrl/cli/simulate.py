"""`nlox simulate`."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Annotated

import typer

from nlox_ctrl.cli.fmu_options import takes_fmu
from nlox_ctrl.cli.log_options import check_output
from nlox_ctrl.cli.plants import PLANT_HELP, find_plant
from nlox_ctrl.core.errors import NloxError, whole

RUNS, SAMPLES = 200, 500


@takes_fmu
def command(
    plant: Annotated[str, typer.Argument(metavar="PLANT", help=PLANT_HELP)],
    out: Annotated[
        Path, typer.Option("--out", "-o", help="A folder for the runs, or a .csv file for one.")
    ],
    runs: Annotated[
        int | None, typer.Option(help=f"How many runs.  [default: {RUNS}; 1 for a file]")
    ] = None,
    samples: Annotated[int, typer.Option(help="The samples in each run.")] = SAMPLES,
    seed: Annotated[int, typer.Option(help="Seeds the first states, inputs and noise.")] = 0,
    paper_inputs: Annotated[
        bool, typer.Option("--paper-inputs", help="Drive it with the paper's input signals.")
    ] = False,
) -> None:
    """Simulate a plant, and write each run as a CSV log that nlox train reads.

    A sensor with the name of a state, such as E, gets the column "E measured". If the plant's
    file has a `controller`, the runs are made under its feedback.

    \b
    Example:
      nlox simulate williams-otto --runs 50 -o runs
    """
    from nlox_ctrl.core.timing import Timing
    from nlox_ctrl.logs.writing import write_run
    from nlox_ctrl.plants.simulation import simulate

    model, module = find_plant(plant)
    if paper_inputs and not hasattr(module, "paper_inputs"):
        raise NloxError(f"{plant} defines no paper_inputs. Leave out --paper-inputs.")
    paths = _paths(out, runs)
    check_output(paths[0], [])
    signals = module.paper_inputs if paper_inputs else None
    controller = None if paper_inputs else getattr(module, "controller", None)
    simulated = simulate(
        model, len(paths), samples, seed=seed, inputs=signals, controller=controller
    )
    for path, run in zip(paths, simulated, strict=False):
        write_run(path, run)
    # An FMU may have lost runs. Older files must not stand in for those.
    for path in paths[len(simulated) :]:
        path.unlink(missing_ok=True)
    groups = {"--inputs": model.u_names, "--outputs": model.y_names, "--states": model.x_names}
    flags = [word for flag, names in groups.items() if names for word in (flag, ",".join(names))]
    # A CSV file cannot say which signals are angles, or where a state ends.
    for name, period in model.periods.items():
        flags += ["--period", f"{name}={period!r}"]
    for name, (low, high) in model.bounds.items():
        flags += ["--bounds", f"{name}={low!r},{high!r}"]
    flags += ["--uneven"] * (Timing.seen_in(simulated) is not None)
    typer.echo(f"Wrote {len(simulated):,} × {samples:,} samples to {out}. To train on them:")
    typer.echo(f"  {shlex.join(['nlox', 'train', str(out), *flags, '-o', 'observer.nlox'])}")


def _paths(out: Path, runs: int | None) -> list[Path]:
    if out.suffix.lower() == ".csv":
        if runs not in (None, 1):
            raise NloxError(f"A file holds one run. For {runs}, give a folder: -o {out.stem}")
        return [out]
    count = whole("--runs", RUNS if runs is None else runs, most=99_999)
    paths = [out / f"run_{number:03}.csv" for number in range(1, count + 1)]
    if stale := sorted(set(out.glob("run_*.csv")) - set(paths)):
        raise NloxError(
            f"{out} has other runs, such as {stale[0].name}, which would mix with the new ones. "
            "Delete them, or choose another folder."
        )
    return paths
