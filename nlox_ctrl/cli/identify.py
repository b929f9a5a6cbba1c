"""`nlox identify`."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nlox_ctrl.cli import log_options
from nlox_ctrl.cli.messages import announce, tell
from nlox_ctrl.cli.plants import PLANT_HELP, find_plant, split_fit
from nlox_ctrl.core.errors import NloxError, NloxWarning, unknown_name

if TYPE_CHECKING:
    from nlox_ctrl.plants.plant import Plant


@log_options.reads_logs
def command(
    plant: Annotated[str, typer.Argument(metavar="PLANT", help=PLANT_HELP)],
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help=log_options.LOGS_HELP)],
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="FIT.nlox", help="Where to write the fit.")
    ] = None,
    outputs: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="The outputs that were logged.  [default: all]"),
    ] = None,
    states: Annotated[
        str | None, typer.Option(metavar="A,B", help="States that have labels.  [default: none]")
    ] = None,
    residual: Annotated[
        bool, typer.Option(help="Allow a learned term, if held-out data supports it.")
    ] = True,
    seed: Annotated[int, typer.Option(help="The same seed repeats the result.")] = 0,
    seconds: Annotated[float | None, typer.Option(help="Stop after about this long.")] = None,
    keep: log_options.Keep = None,
    drop: log_options.Drop = None,
    dt: log_options.RowTime = None,
    max_gap: log_options.MaxGap = None,
    state_time: log_options.StateTime = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Fit a plant's parameters that have bounds, and its noise levels, to logs.

    The logs' columns have the plant's names. Any command then takes PLANT@FIT.nlox as its plant.

    \b
    Example:
      nlox identify my_plant.py:plant monday.csv tuesday.csv -o fit.nlox
      nlox tune my_plant.py:plant@fit.nlox -o ekf.nlox
    """
    from nlox_ctrl.logs.options import Options
    from nlox_ctrl.logs.runs import load_runs
    from nlox_ctrl.logs.selection import Choice
    from nlox_ctrl.training.identify import identify

    model, module = find_plant(plant)
    if out is not None:
        log_options.check_output(out, [Path(module.__file__ or ""), *logs])
    signals = (
        model.u_names,
        _named(outputs, model, "y") or model.y_names,
        _named(states, model, "x"),
    )
    sampling: dict[str, Any] = {"dt": dt, "max_gap": max_gap, "state_time": state_time}
    sampling["choice"] = Choice.of(keep, drop)
    sampling["uneven"] = bool(model.dt_range)
    loaded = load_runs(logs, Options(**reading), *signals, observer_dt=model.dt, **sampling)
    tell(loaded.notes)
    if out is not None:
        log_options.check_output(out, loaded.files)
    announce(f"Fitting {model.name}")
    # The report ends with the warnings.
    with warnings.catch_warnings(action="ignore", category=NloxWarning):
        fitted = identify(model, loaded.runs, residual=residual, seed=seed, seconds=seconds)
    assert fitted.fit is not None
    typer.echo(fitted.fit)
    if out is not None:
        fitted.fit.save(out)
        typer.echo(f"\nWrote {out}. Use it as the plant {split_fit(plant)[0]}@{out}")


def _named(listed: str | None, plant: Plant, key: str) -> list[str] | None:
    if listed is None:
        return None
    known, kind = getattr(plant, f"{key}_names"), {"x": "state", "y": "output"}[key]
    names = [name.strip() for name in listed.split(",")]
    for name in names:
        if name not in known:
            raise NloxError(f"--{kind}s takes the plant's names. {unknown_name(kind, name, known)}")
    return names
