"""`nlox train`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nlox_ctrl.cli import log_options
from nlox_ctrl.cli.plants import PLANT_HELP, find_plant
from nlox_ctrl.cli.simulate import RUNS, SAMPLES
from nlox_ctrl.errors import NloxError

if TYPE_CHECKING:
    from nlox_ctrl.logs.runs import Runs
    from nlox_ctrl.observer import Observer
    from nlox_ctrl.trajectory import Trajectory


@log_options.reads_logs
def command(
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE.nlox", help="Where to save.")],
    logs: Annotated[
        list[Path] | None, typer.Argument(metavar="LOG...", help=log_options.LOGS_HELP)
    ] = None,
    inputs: log_options.Inputs = None,
    outputs: log_options.Outputs = None,
    states: log_options.States = None,
    plant: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"Simulate in place of logs. {PLANT_HELP}")
    ] = None,
    seconds: Annotated[float | None, typer.Option(help="Train for about this long.")] = None,
    steps: Annotated[
        int | None, typer.Option(help="Train for this many updates, which repeats exactly.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Seeds the weights and the order of the data.")] = 0,
    structure: Annotated[str, typer.Option(help="default, linear or paper.")] = "default",
    device: Annotated[str, typer.Option(help="A PyTorch device, such as cuda.")] = "cpu",
    start: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Fine-tune this observer, or attach states to it."),
    ] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keep progress here, and resume from it.")
    ] = None,
    report: Annotated[bool, typer.Option(help="Write an HTML report beside the file.")] = True,
    dt: log_options.Dt = None,
    max_gap: log_options.MaxGap = None,
    state_time: log_options.StateTime = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Learn an observer from logs, or from a simulated plant.

    With no --states it learns a latent observer, which predicts the outputs. Ctrl-C stops early
    and keeps the best weights.

    \b
    Examples:
      nlox train cycle_*.csv --inputs current --outputs voltage --states soc -o battery.nlox
      nlox train --plant williams-otto --seconds 30 -o reactor.nlox
    """
    from nlox_ctrl.observer import load

    if bool(logs) == bool(plant):
        raise NloxError("Give either log files or --plant NAME. See nlox train --help.")
    page = (
        out.with_name(f"{out.stem}{'.report' * (out.suffix == '.html')}.html") if out.name else out
    )
    written = [out, *([page] if report else []), *([checkpoint] if checkpoint else [])]
    for path in written:
        log_options.check_output(
            path, [*(logs or []), *([Path(plant.split(".py")[0] + ".py")] if plant else [])]
        )
    first = None if start is None else load(start)
    signals, sampling = (
        (inputs, outputs, states),
        {"dt": dt, "max_gap": max_gap, "state_time": state_time},
    )
    provenance = {}
    if plant:
        if reading or any(value is not None for value in (*signals, *sampling.values())):
            raise NloxError("A plant names its own signals and dt. Leave out the options for logs.")
        runs = _simulated(plant, seed)
    else:
        loaded = _read(logs or [], first, signals, reading, sampling)
        for path in written:
            log_options.check_output(path, loaded.files)
        runs, clock = loaded.runs, loaded.clocks[0]
        provenance = {"time_column": clock.name if clock else reading.get("time")}

    from nlox_ctrl.training import train

    observer = train(
        runs,
        seed=seed,
        seconds=seconds,
        steps=steps,
        structure=structure,
        start=first,
        device=device,
        checkpoint=checkpoint,
    )
    observer.info |= provenance
    observer.save(out)
    _print_result(observer, runs, out)
    if report:
        from nlox_ctrl.report import write_report

        write_report(page, observer=observer, runs=runs)
        typer.echo(f"Report: {page}")


def _simulated(plant: str, seed: int) -> list[Trajectory]:
    from nlox_ctrl.simulation import simulate

    return simulate(find_plant(plant)[0], RUNS, SAMPLES, seed=seed)


def _read(
    logs: list[Path],
    first: Observer | None,
    signals: tuple[str | None, str | None, str | None],
    reading: dict[str, Any],
    sampling: dict[str, Any],
) -> Runs:
    from nlox_ctrl.logs.options import Options
    from nlox_ctrl.logs.runs import load_runs

    inputs, outputs, states = signals
    if first is not None and inputs is None and outputs is None:
        known = states or (None if _is_latent(first) else first.x_names)
        return log_options.runs_for(first, logs, reading, states=known, **sampling)
    rate = None if first is None else first.dt
    loaded = load_runs(logs, Options.of(reading), *signals, observer_dt=rate, **sampling)
    log_options.tell(loaded.notes)
    return loaded


def _is_latent(observer: Observer) -> bool:
    return not observer._model.parts


def _print_result(observer: Observer, runs: list[Trajectory], out: Path) -> None:
    info = observer.info
    early = ", stopped early" if info.get("interrupted") else ""
    typer.echo(
        f"Saved {out}: {sum(map(len, runs)):,} samples in {len(runs):,} runs at "
        f"dt = {observer.dt:g}; {info['steps']:,} updates in {info['seconds']:.0f} s{early}."
    )
    errors = (info.get("validation") or {}).get("nrmse") or {}
    if errors:
        typer.echo("Held-out error (RMSE as a share of the range):")
    for name, error in errors.items():
        shown = "no held-out values" if error is None or error != error else f"{error:.2%}"
        typer.echo(f"  {log_options.printable(name)}: {shown}")
    if _is_latent(observer):
        typer.echo(
            "This is a latent observer: it predicts the outputs, but its states have no physical "
            f"meaning. Attach real ones with: nlox train LOG --start {out} --states A,B -o FILE"
        )
