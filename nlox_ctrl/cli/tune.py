"""`nlox tune`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from nlox_ctrl.cli import log_options
from nlox_ctrl.cli.messages import announce
from nlox_ctrl.cli.plants import PLANT_HELP, find_plant, plant_files
from nlox_ctrl.core.errors import NloxError, unknown_name, whole

_RUNS, _SAMPLES = 10, 200


@log_options.reads_logs
def command(
    plant: Annotated[str, typer.Argument(metavar="PLANT", help=PLANT_HELP)],
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE.nlox", help="Where to write.")],
    logs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[LOG]...", help="Logs with true states.  [default: simulate]"),
    ] = None,
    kind: Annotated[
        str, typer.Option("--filter", metavar="ekf|ukf|mhe", help="The kind of filter.")
    ] = "ekf",
    estimate_parameters: Annotated[
        bool, typer.Option("--estimate-parameters", help="Also estimate parameters with bounds.")
    ] = False,
    outlier_limit: Annotated[
        float | None, typer.Option(help="Reject a reading this many standard deviations off.")
    ] = None,
    horizon: Annotated[int | None, typer.Option(help="MHE: its window.  [default: 10]")] = None,
    lab_delay: log_options.LabDelay = None,
    trials: Annotated[int, typer.Option(help="The most settings to try.")] = 40,
    seed: Annotated[int, typer.Option(help="Fixes the simulated runs.")] = 0,
    states: log_options.States = None,
    dt: log_options.RowTime = None,
    max_gap: log_options.MaxGap = None,
    state_time: log_options.StateTime = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Tune an EKF, a UKF or MHE for a plant, and save it for nlox estimate and nlox export.

    It is tuned on logs whose columns have the plant's names. With no logs, the plant is simulated,
    under the `controller` of its file if that has one.

    \b
    Examples:
      nlox tune cstr -o ekf.nlox
      nlox tune my_plant.py:plant trial.csv --states C_A --filter ukf -o ukf.nlox
    """
    from nlox_ctrl.filters.storage import as_stored
    from nlox_ctrl.filters.tuning import KINDS, tune
    from nlox_ctrl.plants.simulation import simulate

    sampling: dict[str, Any] = {"dt": dt, "max_gap": max_gap, "state_time": state_time}
    if (kind := kind.lower()) not in KINDS:
        raise unknown_name("filter", kind, KINDS)
    if horizon is not None and kind != "mhe":
        raise NloxError("--horizon is for --filter mhe. Leave it out.")
    if not logs and (reading or any(v is not None for v in (states, *sampling.values()))):
        raise NloxError("With no logs the plant is simulated. Leave out the options for logs.")
    model, module = find_plant(plant)
    log_options.check_output(out, [*plant_files(plant, module), *(logs or [])])
    fixed: dict[str, Any] = {"estimate_parameters": estimate_parameters}
    fixed |= {"outlier_limit": outlier_limit} | ({} if horizon is None else {"horizon": horizon})
    untuned: Any = KINDS[kind](model, **fixed)
    # Refuse a plant that cannot be saved before the long work.
    as_stored(untuned)
    if logs:
        loaded = log_options.labelled_runs(untuned, logs, reading, states, **sampling)
        log_options.check_output(out, loaded.files)
        runs = loaded.runs
    else:
        controller = getattr(module, "controller", None)
        runs = simulate(
            model, _RUNS, _SAMPLES, seed=whole("--seed", seed, 0), controller=controller
        )
    announce(f"Tuning the {kind.upper()}")
    tuned = tune(kind, model, runs, trials=whole("--trials", trials), lab_delay=lab_delay, **fixed)
    tuned.save(out)
    typer.echo(f"{tuned!r}\nWrote {out}.")
