"""The `nlox` command. Each subcommand is the function `command` in the file of its name.

Those files import the heavy packages inside their functions, so that `nlox --help` is quick.
"""

from __future__ import annotations

import importlib
import sys
import warnings
from typing import Annotated, Any

import typer

from nlox_ctrl.cli.messages import tolerate_any_text
from nlox_ctrl.core.errors import NloxError, NloxWarning
from nlox_ctrl.core.version import VERSION

COMMANDS = (
    "demo simulate inspect identify train train-controller tune calibrate estimate compare export "
    "diagnose paper sweep"
).split()
BAD_INPUT = 2

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _name in COMMANDS:
    app.command(_name)(importlib.import_module(f"{__name__}.{_name.replace('-', '_')}").command)


def _print_version(asked: bool) -> None:
    if asked:
        from nlox_ctrl.tape.program import describe

        typer.echo(f"nlox {VERSION}")
        typer.echo(f"Observers run in {describe()}.", err=True)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Learn an observer for the states that you cannot measure, judge it, and export it.

    \b
    Example:
      nlox demo --out demo
    """


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    label = "Warning" if issubclass(category, NloxWarning) else category.__name__
    typer.echo(f"{label}: {message}", err=True)


def main(arguments: list[str] | None = None) -> None:
    """Run the command line, and exit: 0 when it worked, 2 on bad input."""
    tolerate_any_text()
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="nlox")
        except NloxError as error:
            typer.echo(f"Error: {error}", err=True)
            sys.exit(BAD_INPUT)
