"""`nlox compare`."""

from __future__ import annotations

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nlox_ctrl.cli import log_options
from nlox_ctrl.cli.fmu_options import takes_fmu
from nlox_ctrl.cli.messages import announce
from nlox_ctrl.cli.plants import PLANT_HELP, find_plant, is_estimator_file
from nlox_ctrl.cli.verdicts import Tolerances, errors_by_state, tolerances_of, verdict_of
from nlox_ctrl.core.errors import NloxError, positive, unknown_name, whole
from nlox_ctrl.core.files import write_json
from nlox_ctrl.core.text import printable

if TYPE_CHECKING:
    from nlox_ctrl.core.trajectory import Trajectory
    from nlox_ctrl.plants.plant import Plant

RIVALS = ("linear", "ekf", "ukf", "mhe", "pf")
DEFAULT_RIVALS = "linear,ekf,ukf"
DEFAULT_SECONDS = 20.0
_VALIDATION_RUNS = 10
# Test seeds start high, because a saved observer may have been trained on any small seed's runs.
_TEST_SEEDS = 2**40
_FILES = ("results.json", "report.html")


@takes_fmu
@log_options.reads_logs
def command(
    source: Annotated[
        str,
        typer.Argument(metavar="PLANT|FILE.nlox", help=f"{PLANT_HELP} With logs: a .nlox file."),
    ],
    logs: Annotated[
        list[Path] | None, typer.Argument(metavar="[LOG]...", help="Logs with the true states.")
    ] = None,
    observer: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="A .nlox, .onnx or .casadi file to score; may repeat."),
    ] = None,
    against: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help=f"Rivals, from {', '.join(RIVALS)}.  [default with a plant: {DEFAULT_RIVALS}]",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", metavar="DIR", help=f"Write {' and '.join(_FILES)} here."),
    ] = None,
    seconds: Annotated[
        float | None, typer.Option(help=f"The time to train for.  [default: {DEFAULT_SECONDS:g}]")
    ] = None,
    runs: Annotated[int, typer.Option(help="Simulated runs to train and tune on.")] = 200,
    test_runs: Annotated[int, typer.Option(help="Simulated runs to score on.")] = 20,
    samples: Annotated[int, typer.Option(help="The length of each simulated run.")] = 300,
    seed: Annotated[int, typer.Option(help="Fixes the runs and the first weights.")] = 0,
    tolerance: Tolerances = None,
    states: log_options.States = None,
    keep: log_options.Keep = None,
    drop: log_options.Drop = None,
    dt: log_options.Dt = None,
    max_gap: log_options.MaxGap = None,
    state_time: log_options.StateTime = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Score a learned observer: beside tuned filters on a simulated plant, or on labelled logs.

    With a plant and no --observer, one is trained first. pf is a particle filter: it is slow, and
    shows how small the error can be. An observer trained with no states is judged on the outputs
    that it predicts.

    \b
    Examples:
      nlox compare cstr --against ekf,ukf,mhe --out comparison
      nlox compare my_plant.py:plant --observer reactor.nlox
      nlox compare battery.nlox us06.csv hwfta.csv --observer older.nlox
    """
    from nlox_ctrl.loading import load_estimator
    from nlox_ctrl.logs.selection import Choice
    from nlox_ctrl.observer import Observer
    from nlox_ctrl.plants.simulation import simulate
    from nlox_ctrl.studies.comparison import compare

    files = observer or []
    sampling: dict[str, Any] = {"dt": dt, "max_gap": max_gap, "state_time": state_time}
    for name in _FILES if out else ():
        log_options.check_output(Path(out or "", name), [*files, *(logs or [])])
    if seconds is not None and (files or logs):
        raise NloxError("A saved observer is not trained again. Leave out --seconds.")
    if logs:
        if against is not None:
            raise NloxError("--against needs a plant. To add a saved observer, use --observer.")
        first, training = load_estimator(source), None
        estimators = _saved([Path(source), *files])
        latent = getattr(first, "is_latent", False)
        if latent and (states or tolerance):
            raise NloxError("A latent observer has no states. Leave out --states and --tolerance.")
        tolerances = tolerances_of(tolerance, first.x_names)
        sampling["choice"] = Choice.of(keep, drop)
        if latent:
            tests = log_options.runs_for(first, logs, reading, **sampling).runs
            return compare_forecasts(estimators, tests, out and out / _FILES[0])
        tests = log_options.labelled_runs(first, logs, reading, states, **sampling).runs
    else:
        if is_estimator_file(source):
            raise NloxError(f"Name the logs to score {source} on, or a plant and --observer.")
        if (
            reading
            or keep
            or drop
            or any(value is not None for value in (states, *sampling.values()))
        ):
            raise NloxError("A plant names its own signals and dt. Leave out the options for logs.")
        plant, module = find_plant(source)
        rivals, estimators = _rivals(against, plant), _saved(files)
        names = [state.name for state in plant.states]
        tolerances = tolerances_of(tolerance, getattr(estimators.get("learned"), "x_names", names))
        draw = partial(simulate, plant, controller=getattr(module, "controller", None))
        seconds = positive("--seconds", DEFAULT_SECONDS if seconds is None else seconds)
        sizes = whole("--runs", runs, 2), whole("--test-runs", test_runs)
        training, tests = _simulated(draw, estimators, *sizes, samples, whole("--seed", seed, 0))
        for name in rivals if estimators else ["learned", *rivals]:
            estimators[name] = _prepared(name, plant, training, seconds, seed)

    learned, verdict = estimators.get("learned"), None
    if tolerances and not isinstance(learned, Observer):
        raise NloxError("--tolerance is for a learned observer's verdict. Give its .nlox file.")
    comparison = compare(estimators, tests, training=training)
    typer.echo(f"{comparison}\n\n{errors_by_state(comparison)}")
    if isinstance(learned, Observer):
        # A saved observer's own training runs are unknown.
        seen, page = [] if files else training or [], out and out / _FILES[1]
        verdict = verdict_of(learned, seen, tests, comparison, tolerances, page)
        typer.echo(f"\n{verdict}")
    if out is not None:
        results, page = (out / name for name in _FILES)
        write_json(
            results, comparison.to_dict() | ({"verdict": asdict(verdict)} if verdict else {})
        )
        hint = ". For a report, give a learned observer's .nlox file first"
        typer.echo(f"\nWrote {results}{f' and {page}' if verdict else hint}.")


def _rivals(against: str | None, plant: Plant) -> list[str]:
    from nlox_ctrl.plants.fmu.plant import FmuPlant

    usual = "linear" if isinstance(plant, FmuPlant) else DEFAULT_RIVALS
    listed = usual if against is None else against
    names = [name.strip().lower() for name in listed.split(",") if name.strip()]
    for name in names:
        if name not in RIVALS:
            raise unknown_name("estimator", name, RIVALS)
        if name != "linear" and isinstance(plant, FmuPlant):
            raise plant.no_equations()
    return list(dict.fromkeys(names))


def _saved(files: list[Path]) -> dict[str, Any]:
    from nlox_ctrl.export import as_estimator
    from nlox_ctrl.filters.filter import Filter
    from nlox_ctrl.filters.particle import ParticleFilter

    saved: dict[str, Any] = {}
    for file in files:
        estimator = as_estimator(file)
        # A filter is listed under its file's name, so that it is not taken for the learned one.
        learned = not saved and not isinstance(estimator, Filter | ParticleFilter)
        saved["learned" if learned else printable(str(file))] = estimator
    return saved


def _simulated(
    draw: Any, saved: dict[str, Any], runs: int, test_runs: int, samples: int, seed: int
) -> tuple[list[Trajectory], list[Trajectory]]:
    from nlox_ctrl.studies.comparison import compare

    tests = draw(test_runs, whole("--samples", samples, 2), seed=_TEST_SEEDS + seed)
    if saved:
        # An observer of another plant is refused before the long work.
        compare(saved, tests[0][:2])
    return draw(runs, samples, seed=seed), tests


def _prepared(name: str, plant: Plant, runs: list[Trajectory], seconds: float, seed: int) -> Any:
    announce(f"Preparing {name}")
    if name in ("learned", "linear"):
        from nlox_ctrl.training.train import train

        if name == "linear":
            return train(runs, seed=seed, structure="linear", progress=False)
        return train(runs, seed=seed, seconds=seconds)
    if name == "pf":
        from nlox_ctrl.filters.particle import ParticleFilter

        return ParticleFilter(plant, seed=seed)
    from nlox_ctrl.filters import tune
    from nlox_ctrl.filters.model import uncertain_parameters

    adaptive = bool(uncertain_parameters(plant))
    return tune(name, plant, runs[:_VALIDATION_RUNS], estimate_parameters=adaptive)


def compare_forecasts(
    observers: dict[str, Any], runs: list[Trajectory], results: Path | None
) -> None:
    """Print how well the outputs are predicted and simulated, and write that to `results`."""
    from nlox_ctrl.studies.forecasting import judge_forecasts

    judged = judge_forecasts(observers, runs)
    typer.echo(judged)
    if results is not None:
        write_json(results, judged.to_dict())
        typer.echo(f"\nWrote {results}.")
