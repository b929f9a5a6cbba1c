"""`nlox train`."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nlox_ctrl.cli import log_options
from nlox_ctrl.cli.fmu_options import takes_fmu
from nlox_ctrl.cli.messages import tell
from nlox_ctrl.cli.plants import PLANT_HELP, find_plant, plant_files
from nlox_ctrl.cli.verdicts import (
    Tolerances,
    above_zero,
    assignments,
    by_signal,
    interval,
    setting,
    tolerances_of,
)
from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.core.text import aligned, listing, printable

if TYPE_CHECKING:
    from nlox_ctrl.core.trajectory import Trajectory
    from nlox_ctrl.logs.runs import Runs
    from nlox_ctrl.logs.selection import Choice
    from nlox_ctrl.observer import Observer
    from nlox_ctrl.plants.plant import Plant


@dataclass(frozen=True)
class Data:
    """The runs to train, validate and test on. `files` lists every file that was read."""

    runs: list[Trajectory]
    tests: list[Trajectory]
    files: list[Path]
    time_column: str | None = None
    validation: list[Trajectory] = field(default_factory=list)


@dataclass(frozen=True)
class Reader:
    """The flags that say how to read logs: `reading` for each file, `sampling` for the runs."""

    reading: dict[str, Any]
    sampling: dict[str, Any]
    choice: Choice

    def training(
        self,
        logs: list[Path],
        start: Observer | None,
        signals: dict[str, Any],
        border: str | None,
        plant: Plant | None = None,
    ) -> Data:
        """Read the logs. The rows from the time `border` on become test runs."""
        from nlox_ctrl.logs.options import Options
        from nlox_ctrl.logs.runs import load_runs
        from nlox_ctrl.training.checks import MAX_SAMPLES

        sampling: dict[str, Any] = self.sampling | {
            "most_samples": MAX_SAMPLES,
            "choice": self.choice,
        }
        if plant is not None:
            sampling |= {"observer_dt": plant.dt, "uneven": bool(plant.dt_range)}
            own = {"inputs": plant.u_names, "outputs": plant.y_names}
            signals = signals | {key: signals[key] or names for key, names in own.items()}
        if start is None:
            loaded = load_runs(logs, Options(**self.reading), **signals, **sampling)
            tell(loaded.notes)
        else:
            read: Any = log_options.runs_for if start.is_latent else log_options.labelled_runs
            loaded = read(start, logs, self.reading, **signals, **sampling)
        runs, tests = (loaded.runs, []) if border is None else self._parted(loaded, border)
        clock = loaded.clocks[0]
        column = clock.name if clock else self.reading.get("time")
        return Data(runs, tests, [*logs, *loaded.files], column)

    def with_held_out(self, data: Data, validation: list[Path], tests: list[Path]) -> Data:
        """Add logs to validate and to test on. Refuse those that would prove nothing."""
        from nlox_ctrl.core.matching import check_labelled
        from nlox_ctrl.report.arguments import check_held_out

        if (tests or data.tests) and not data.runs[0].x_names:
            raise NloxError("A test needs true states. Name them with --states.")
        if validation:
            runs, files = self._like(data, validation)
            check_held_out(data.runs, runs, "Validation")
            data = replace(data, validation=runs, files=data.files + files)
        if tests:
            runs, files = self._like(data, tests)
            data = replace(data, tests=data.tests + runs, files=data.files + files)
        if data.tests:
            check_labelled(data.tests)
            check_held_out(data.runs + data.validation, data.tests)
        return data

    def _like(self, data: Data, logs: list[Path]) -> tuple[list[Trajectory], list[Path]]:
        """Return the runs of more logs, read as the training logs were, and their files."""
        from nlox_ctrl.core.timing import Timing
        from nlox_ctrl.core.trajectory import as_runs
        from nlox_ctrl.logs.options import Options
        from nlox_ctrl.logs.runs import load_runs

        first, choice = data.runs[0], self.choice.for_other_logs()
        reading: dict[str, Any] = {"same_row": first._same_row} | self.reading
        options = Options(**reading, usual_time=data.time_column)
        names = first.u_names, first.y_names, first.x_names
        sampling = self.sampling | log_options.sampling_for(Timing.seen_in(data.runs))
        loaded = load_runs(logs, options, *names, observer_dt=first.dt, choice=choice, **sampling)
        tell(loaded.notes)
        return as_runs([first, *loaded.runs])[1:], [*logs, *loaded.files]

    def _parted(self, loaded: Runs, border: str) -> tuple[list[Trajectory], list[Trajectory]]:
        from nlox_ctrl.logs.options import Options
        from nlox_ctrl.logs.selection import Period

        later, options = Period(border, border.strip(), ""), Options(**self.reading)
        runs: list[Trajectory] = []
        tests: list[Trajectory] = []
        notes: list[str] = []
        for run, times, clock in zip(loaded.runs, loaded.times, loaded.clocks, strict=True):
            row = len(run) - int(later.holds(times, run.dt, clock, options, notes).sum())
            runs += [run[:row]] * (row > 0)
            tests += [run[row:]] * (row < len(run))
        if not runs or not tests:
            clock = loaded.clocks[0]
            ends = min(t[0] for t in loaded.times), max(t[-1] for t in loaded.times)
            span = " to ".join(clock.moment(end) if clock else f"{end:g}" for end in ends)
            raise NloxError(
                f"--test-from {border} leaves nothing to {'test' if runs else 'train'} on. The "
                f"samples run from {span}: give a time between."
            )
        tell(list(dict.fromkeys(notes)))
        return runs, tests


def print_training(observer: Observer, runs: list[Trajectory], out: Path, excerpt: bool) -> None:
    from nlox_ctrl.blocks.excerpt import excerpt_path

    info = observer.info
    early = ", stopped early" if info["interrupted"] else ""
    typer.echo(
        f"Saved {out}: {sum(map(len, runs)):,} samples in {len(runs):,} run{'s' * (len(runs) > 1)} "
        f"at dt = {observer.dt:g}; {info['steps']:,} updates in {info['seconds']:.0f} s{early}."
    )
    if (rows := observer.model.excerpt) is not None:
        typer.echo(
            f"{excerpt_path(out)} holds {len(rows.codes):,} rows of your data, for retraining."
            if excerpt
            else "It holds none of your data. For retraining, keep the logs, or pass --excerpt."
        )
    errors = info["prediction" if observer.is_latent else "validation"]["nrmse"]
    what = "prediction error" if observer.is_latent else "error once settled"
    typer.echo(f"Held-out {what} (RMS, as a share of the range):")
    simulated = info.get("plant", {}).get("judged_in_simulation", ())
    for name, error in errors.items():
        shown = "no held-out values" if error is None else f"{error:.2%}"
        basis = " (in simulation: it rests on the model)" * (name in simulated)
        typer.echo(f"  {printable(name)}: {shown}{basis}")
    for names, angle in info.get("validation", {}).get("degrees", {}).items():
        shown = "" if angle is None else f" Its held-out error is {angle:.3g}°."
        typer.echo(f"The vector ({printable(names)}) keeps a length of 1.{shown}")
    if hasattr(observer, "filter"):
        typer.echo(f"A filter ({info['hybrid']['method']}) runs beside the learned observer.")
    if observer.lab_delay is not None:
        typer.echo(
            f"It expects lab results {observer.lab_delay:,} samples after their sampling: "
            f"{observer.lab_delay * observer.dt:g} in the unit of dt."
        )
    for delay in info["delays"]:
        name = printable(delay["signal"])
        typer.echo(f"It remembers {name} for {delay['samples']} samples: an apparent dead time.")
    if "dropped" in info:
        typer.echo(printable(f"Signals dropped: {listing(info['dropped'], 50) or 'none'}."))
    if "retraining" in info and not observer.is_latent:
        from nlox_ctrl.studies.judging.checks import retraining_rows

        table = aligned([list(map(printable, row)) for row in retraining_rows(observer)], left=2)
        found = info["retraining"]
        # Any other finding was printed as a warning.
        ending = found["finding"] if found["outcome"] == "kept" else "See the warning above."
        typer.echo(f"\n{table}\n{ending}\n")
    if observer.is_latent:
        typer.echo(
            "This is a latent observer: it predicts the outputs, but its states have no physical "
            f"meaning. Attach real ones with: nlox train LOG --start {out} --states A,B -o FILE"
        )


def judge_training(
    observer: Observer,
    start: Observer | None,
    data: Data,
    tolerances: dict[str, float],
    page: Path | None,
) -> None:
    """Print the errors on the test runs and the verdict, and write the report to `page`."""
    from nlox_ctrl.cli.verdicts import errors_by_state, verdict_of
    from nlox_ctrl.studies.comparison import compare

    comparison = None
    if data.tests:
        before = {"before retraining": start} if "retraining" in observer.info and start else {}
        tested = compare({"learned": observer} | before, data.tests, training=data.runs)
        typer.echo(f"On {sum(map(len, data.tests)):,} test samples:\n{errors_by_state(tested)}")
        comparison = tested if before else None
    verdict = verdict_of(observer, data.runs, data.tests, comparison, tolerances, page)
    if data.tests or page is None:
        typer.echo(verdict)
    if page is not None:
        answer = "" if data.tests else f" {verdict.answer} {verdict.reason}"
        typer.echo(printable(f"Report: {page}.{answer}"))


# Many starts and many draws of the parameters matter more than long runs.
RUNS, SAMPLES, TOLERANCE = 1000, 400, 1e-6


@takes_fmu
@log_options.reads_logs
def command(
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE.nlox", help="Where to save.")],
    logs: Annotated[
        list[Path] | None, typer.Argument(metavar="LOG...", help=log_options.LOGS_HELP)
    ] = None,
    inputs: log_options.Inputs = None,
    outputs: log_options.Outputs = None,
    states: log_options.States = None,
    ignore: Annotated[
        str | None, typer.Option(metavar="A,B", help="Columns to leave out of any name pattern.")
    ] = None,
    prune: Annotated[
        bool, typer.Option("--prune", help="Train again without the signals that do not help.")
    ] = False,
    keep: log_options.Keep = None,
    drop: log_options.Drop = None,
    validation: Annotated[
        list[Path] | None,
        typer.Option(metavar="LOG", help="A log to choose weights and calibrate on; may repeat."),
    ] = None,
    test: Annotated[
        list[Path] | None,
        typer.Option(metavar="LOG", help="A log to test on, and not to train on; may repeat."),
    ] = None,
    test_from: Annotated[
        str | None, typer.Option(metavar="TIME", help="Test on the rows from this time on.")
    ] = None,
    plant: Annotated[
        str | None,
        typer.Option(metavar="NAME", help=f"Simulate it, or with logs use both. {PLANT_HELP}"),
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
        typer.Option(metavar="FILE", help="Retrain this observer, or attach states to it."),
    ] = None,
    excerpt: Annotated[
        bool | None,
        typer.Option(
            help="Keep some of the data beside the file, for retraining.  [default: as --start]"
        ),
    ] = None,
    checkpoint: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="With --structure paper: save here, and resume."),
    ] = None,
    report: Annotated[bool, typer.Option(help="Write an HTML report beside the file.")] = True,
    tolerance: Tolerances = None,
    bounds: Annotated[
        list[str] | None,
        typer.Option(metavar="STATE=LOW,HIGH", help="Physical limits. One side may be empty."),
    ] = None,
    period: Annotated[
        list[str] | None, typer.Option(metavar="SIGNAL=PERIOD", help="The period of an angle.")
    ] = None,
    direction: Annotated[
        list[str] | None, typer.Option(metavar="X,Y,Z", help="Three states of unit length.")
    ] = None,
    rotation: Annotated[
        list[str] | None, typer.Option(metavar="W,X,Y,Z", help="The four states of a quaternion.")
    ] = None,
    flash: Annotated[
        int | None,
        typer.Option(
            metavar="BYTES", min=1, help="The most flash for the C export, on a Cortex-M4."
        ),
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
        float,
        typer.Option(metavar="SHARE", help="The share of healthy samples that may raise an alarm."),
    ] = 0.005,
    lab_delay: log_options.LabDelay = None,
    dt: log_options.Dt = None,
    max_gap: log_options.MaxGap = None,
    uneven: Annotated[
        bool, typer.Option("--uneven", help="Keep each row's own time, and read 'age of' columns.")
    ] = False,
    state_time: log_options.StateTime = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Learn an observer from logs, from a simulated plant, or from both.

    With no --states and no --plant it learns a latent observer, which predicts the outputs. Ctrl-C
    stops early and keeps the best weights. A column's name may be a pattern such as 'TI*', or
    'others'.

    \b
    Example:
      nlox train cycle_*.csv --inputs current --outputs voltage --states soc -o battery.nlox
      nlox train year.csv --outputs others --states NOX --test-from 2024-10-01 -o nox.nlox
      nlox train --plant williams-otto --seconds 30 -o reactor.nlox
      nlox train monday.csv tuesday.csv --plant my_plant.py:plant -o reactor.nlox
    """
    from nlox_ctrl.loading import load_estimator
    from nlox_ctrl.logs.selection import Choice
    from nlox_ctrl.observer import Observer

    if not logs and not plant:
        raise NloxError("Give log files, --plant NAME, or both. See nlox train --help.")
    if logs and plant and prune:
        raise NloxError("--prune does not go with --plant: the plant says which signals are read.")
    declared: dict[str, Any] = {
        "bounds": assignments("--bounds", "STATE=LOW,HIGH", bounds, interval),
        "periods": assignments("--period", "SIGNAL=PERIOD, above zero", period, above_zero),
        "weights": assignments("--weight", "STATE=WEIGHT, above zero", weight, above_zero),
    }
    settings = assignments("--plan", "SETTING=VALUE", plan, setting)
    settings |= {"flash": flash} if flash else {}
    first = None if start is None else load_estimator(start)
    if first is not None and not isinstance(first, Observer):
        raise NloxError(
            f"{start} holds no learned observer, so there is nothing to go on from. Leave out "
            "--start, or tune a filter afresh with nlox tune."
        )
    signals = {"inputs": inputs, "outputs": outputs, "states": states}
    sampling: dict[str, Any] = {"dt": dt, "max_gap": max_gap, "state_time": state_time}
    sampling |= {"uneven": True} if uneven else {}
    reader = Reader(reading, sampling, Choice.of(keep, drop, ignore))
    model = None
    if logs and plant:
        model, module = find_plant(plant)
        data = reader.training(logs, None, signals, test_from, model)
        data.files.extend(plant_files(plant, module))
    elif logs:
        data = reader.training(logs, first, signals, test_from)
    else:
        for_tests = (
            []
            if test or validation
            else [*reading.values(), *sampling.values(), keep or drop or None]
        )
        if any(value is not None for value in (*signals.values(), ignore, test_from, *for_tests)):
            raise NloxError("A plant names its own signals and dt. Leave out the options for logs.")
        data = _simulated(plant or "", seed)
    data = reader.with_held_out(data, validation or [], test or [])
    named = model or data.runs[0]
    tolerances = tolerances_of(tolerance, named.x_names)
    declared = {
        key: by_signal(values, named.x_names + (named.y_names + named.u_names) * (key == "periods"))
        for key, values in declared.items()
    }
    for key, groups in (("directions", direction), ("rotations", rotation)):
        names = (dict.fromkeys(map(str.strip, group.split(","))) for group in groups or ())
        declared[key] = [[*by_signal(group, named.x_names)] for group in names] or None
    log_options.check_output(out, data.files)
    page = log_options.report_beside(out)
    for path in filter(None, [page if report else None, checkpoint]):
        log_options.check_output(path, data.files)

    from nlox_ctrl.studies import importance
    from nlox_ctrl.training.plan import Plan
    from nlox_ctrl.training.train import train

    for name in settings.keys() - vars(Plan()).keys():
        raise unknown_name("setting in --plan:", name, vars(Plan()))
    learn: Any = importance.prune if prune else train
    observer = learn(
        data.runs,
        seed=seed,
        seconds=seconds,
        steps=steps,
        structure=structure,
        start=first,
        validation=data.validation or None,
        device=device,
        checkpoint=checkpoint,
        plan=Plan(**settings),
        false_alarms=false_alarms,
        lab_delay=lab_delay,
        plant=model,
        **declared,
    )
    observer.info["time_column"] = data.time_column
    excerpt = observer._excerpt_was_stored if excerpt is None else excerpt
    if excerpt and observer.model.excerpt is None:
        excerpt = False
        tell(["This observer keeps no excerpt, so none is written. Keep the logs for retraining."])
    observer.save(out, excerpt=excerpt)
    print_training(observer, data.runs, out, excerpt)
    if report or data.tests or tolerances:
        judge_training(observer, first, data, tolerances, page if report else None)


def _simulated(plant: str, seed: int) -> Data:
    from nlox_ctrl.plants.simulation import simulate

    model, module = find_plant(plant)
    controller = getattr(module, "controller", None)
    runs = simulate(model, RUNS, SAMPLES, seed=seed, tolerance=TOLERANCE, controller=controller)
    return Data(runs, [], plant_files(plant, module))
