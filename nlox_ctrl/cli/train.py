"""`nlox train`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nlox_ctrl.cli import log_options
from nlox_ctrl.cli.assignments import above_zero, assignments, interval, setting
from nlox_ctrl.cli.messages import tell
from nlox_ctrl.cli.plants import PLANT_HELP, find_plant
from nlox_ctrl.errors import NloxError, unknown_name
from nlox_ctrl.text import printable

if TYPE_CHECKING:
    from nlox_ctrl.logs.runs import Runs
    from nlox_ctrl.observer import Observer
    from nlox_ctrl.trajectory import Trajectory

# Many starts and many draws of the parameters matter more than long runs.
RUNS, SAMPLES, TOLERANCE = 1000, 400, 1e-6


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
        Path | None,
        typer.Option(metavar="FILE", help="With --structure paper: save here, and resume."),
    ] = None,
    report: Annotated[bool, typer.Option(help="Write an HTML report beside the file.")] = True,
    tolerance: Annotated[
        list[str] | None,
        typer.Option(metavar="STATE=ERROR", help="An RMS error that the report may accept."),
    ] = None,
    bounds: Annotated[
        list[str] | None,
        typer.Option(metavar="STATE=LOW,HIGH", help="Physical limits. One side may be empty."),
    ] = None,
    period: Annotated[
        list[str] | None, typer.Option(metavar="SIGNAL=PERIOD", help="The period of an angle.")
    ] = None,
    weight: Annotated[
        list[str] | None,
        typer.Option(metavar="STATE=WEIGHT", help="How much a state's squared error counts."),
    ] = None,
    plan: Annotated[
        list[str] | None,
        typer.Option(metavar="SETTING=VALUE", help="A setting of nc.Plan, such as width=96."),
    ] = None,
    false_alarms: Annotated[
        float, typer.Option(metavar="SHARE", help="Of healthy samples, over all signals together.")
    ] = 0.005,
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
    Example:
      nlox train cycle_*.csv --inputs current --outputs voltage --states soc -o battery.nlox
      nlox train --plant williams-otto --seconds 30 -o reactor.nlox
    """
    from nlox_ctrl.observer import load

    if bool(logs) == bool(plant):
        raise NloxError("Give either log files or --plant NAME. See nlox train --help.")
    declared: dict[str, Any] = {
        "bounds": assignments("--bounds", "STATE=LOW,HIGH", bounds, interval),
        "periods": assignments("--period", "SIGNAL=PERIOD, above zero", period, above_zero),
        "weights": assignments("--weight", "STATE=WEIGHT, above zero", weight, above_zero),
    }
    settings = assignments("--plan", "SETTING=VALUE", plan, setting)
    first = None if start is None else load(start)
    signals = {"inputs": inputs, "outputs": outputs, "states": states}
    sampling = {"dt": dt, "max_gap": max_gap, "state_time": state_time}
    if plant:
        if reading or any(value is not None for value in (signals | sampling).values()):
            raise NloxError("A plant names its own signals and dt. Leave out the options for logs.")
        runs, read = _simulated(plant, seed)
        time_column = None
    else:
        loaded = _read(logs or [], first, signals, reading, sampling)
        runs, read, clock = loaded.runs, [*(logs or []), *loaded.files], loaded.clocks[0]
        time_column = clock.name if clock else reading.get("time")
    tolerances = _tolerances(tolerance or [], runs[0].x_names)
    log_options.check_output(out, read)
    page = out.with_suffix(".report.html" if out.suffix == ".html" else ".html")
    for path in filter(None, [page if report else None, checkpoint]):
        log_options.check_output(path, read)

    from nlox_ctrl.training import Plan, train

    for name in settings.keys() - vars(Plan()).keys():
        raise unknown_name("setting in --plan:", name, vars(Plan()))
    observer = train(
        runs,
        seed=seed,
        seconds=seconds,
        steps=steps,
        structure=structure,
        start=first,
        device=device,
        checkpoint=checkpoint,
        plan=Plan(**settings),
        false_alarms=false_alarms,
        **declared,
    )
    observer.info["time_column"] = time_column
    observer.save(out)
    _print_result(observer, runs, out)
    if report:
        from nlox_ctrl.report import write_report

        verdict = write_report(page, observer=observer, runs=runs, tolerances=tolerances)
        typer.echo(printable(f"Report: {page}. {verdict.answer} {verdict.reason}"))


def _simulated(plant: str, seed: int) -> tuple[list[Trajectory], list[Path]]:
    """Return the runs, and the file that the plant came from."""
    from nlox_ctrl.plants.simulation import simulate

    model, module = find_plant(plant)
    controller = getattr(module, "controller", None)
    runs = simulate(model, RUNS, SAMPLES, seed=seed, tolerance=TOLERANCE, controller=controller)
    return runs, [Path(module.__file__ or "")]


def _read(
    logs: list[Path],
    first: Observer | None,
    signals: dict[str, Any],
    reading: dict[str, Any],
    sampling: dict[str, Any],
) -> Runs:
    from nlox_ctrl.logs.options import Options
    from nlox_ctrl.logs.runs import load_runs
    from nlox_ctrl.training.checks import MAX_SAMPLES

    sampling = sampling | {"most_samples": MAX_SAMPLES}
    if first is not None:
        if signals["states"] is None and not first.is_latent:
            signals = signals | {"states": first.x_names}
        return log_options.runs_for(first, logs, reading, **signals, **sampling)
    loaded = load_runs(logs, Options(**reading), **signals, **sampling)
    tell(loaded.notes)
    return loaded


def _tolerances(entries: list[str], states: tuple[str, ...]) -> dict[str, float]:
    form = "STATE=ERROR, with an error above zero"
    tolerances = assignments("--tolerance", form, entries, above_zero)
    for name in tolerances:
        if name not in states:
            raise unknown_name("state", name, states)
    return tolerances


def _print_result(observer: Observer, runs: list[Trajectory], out: Path) -> None:
    info = observer.info
    early = ", stopped early" if info["interrupted"] else ""
    typer.echo(
        f"Saved {out}: {sum(map(len, runs)):,} samples in {len(runs):,} run{'s' * (len(runs) > 1)} "
        f"at dt = {observer.dt:g}; {info['steps']:,} updates in {info['seconds']:.0f} s{early}."
    )
    errors = info["prediction" if observer.is_latent else "validation"]["nrmse"]
    what = "prediction error" if observer.is_latent else "error once settled"
    typer.echo(f"Held-out {what} (RMS, as a share of the range):")
    for name, error in errors.items():
        shown = "no held-out values" if error is None else f"{error:.2%}"
        typer.echo(f"  {printable(name)}: {shown}")
    for delay in info["delays"]:
        name = printable(delay["signal"])
        typer.echo(f"It remembers {name} for {delay['samples']} samples: an apparent dead time.")
    if observer.is_latent:
        typer.echo(
            "This is a latent observer: it predicts the outputs, but its states have no physical "
            f"meaning. Attach real ones with: nlox train LOG --start {out} --states A,B -o FILE"
        )
