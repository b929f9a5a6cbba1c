"""`nlox paper`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from nlox_ctrl.cli.messages import announce
from nlox_ctrl.cli.plants import find_plant
from nlox_ctrl.core.errors import whole
from nlox_ctrl.core.files import check_writable, write_json
from nlox_ctrl.core.text import aligned

CASE_HELP = "bioreactor, williams-otto, or either with -disturbed."


def command(
    case: Annotated[str, typer.Argument(help=CASE_HELP)],
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="The output folder. [default: paper-CASE]")
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Take about a minute. This is not the full result.")
    ] = False,
    seed: Annotated[int, typer.Option(help="Fixes the data and the first weights.")] = 0,
) -> None:
    """Repeat a case study of the NLOX paper, and show its published figures beside ours.

    A full run takes a few minutes. If it is stopped, the same command resumes the training.

    \b
    Examples:
      nlox paper bioreactor --out bioreactor --quick
      nlox paper williams-otto-disturbed --out reactor
    """
    from nlox_ctrl.paper.cases import find_case

    find_case(case)
    whole("--seed", seed, 0)
    out = Path(f"paper-{case}") if out is None else out
    check_writable(out / "results.json")

    from nlox_ctrl.paper.experiment import compare_case, prepare, train_nlox
    from nlox_ctrl.paper.report import write_paper_report
    from plant_models import bioreactor, bioreactor_kkl

    plant, module = find_plant(case)
    kkl = (bioreactor_kkl.transform, bioreactor_kkl.A, bioreactor_kkl.B)
    announce("Simulating")
    experiment = prepare(case, plant, module.paper_inputs, quick, seed)
    nlox = train_nlox(experiment, out / "checkpoints")
    nlox.save(out / "observer.nlox")
    comparison = compare_case(experiment, nlox, kkl if module is bioreactor else None, announce)
    results = comparison.to_dict()
    write_json(out / "results.json", results)
    write_paper_report(out / "report.html", comparison)
    typer.echo(f"{results['note']}\n\n{_table(results['estimators'])}\n")
    typer.echo(f"Open {out / 'report.html'}. Beside it: results.json, observer.nlox.")


def _table(estimators: dict[str, Any]) -> str:
    rows = [["RSSE", "published", "whole", "by run", "settled"]]
    for name, row in estimators.items():
        published = str(row.get("published", {}).get("rsse", "-"))
        by_run = "{mean:.4f} +- {std:.4f}".format(**row["rsse_by_run"])
        rows.append([name, published, f"{row['rsse']:.4f}", by_run, f"{row['rsse_settled']:.5f}"])
    return aligned(rows)
