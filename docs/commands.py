"""Writes commands.md from the command line's own help. Run it from the repository root."""

import inspect
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import typer.main

from nlox_ctrl.cli import app

PAGE = Path(__file__).with_suffix(".md")
HEAD = """<!-- Written by commands.py. Change the help in nlox_ctrl/cli, and run that again. -->

# Commands

`nlox COMMAND --help` prints the same as this page. A command exits with status 0 when it worked,
and with 2 on bad input.
"""
SHARED = """## Flags for reading logs

Most files need none of these. [Reading logs](reading.md) says when one does.
"""


def cell(text: str) -> str:
    return text.replace("|", "\\|").replace("<", "&lt;")


def row(parameter: Any) -> str:
    meaning, _, default = (parameter.help or "").partition(" [default: ")
    default, flag = default.removesuffix("]"), getattr(parameter, "is_flag", False)
    if parameter.required:
        default = "required"
    elif parameter.default is not None and (parameter.default or not flag):
        default = "on" if flag else str(parameter.default)
    value = parameter.metavar or ("" if flag else parameter.name.upper())
    names = [name for name in parameter.opts + parameter.secondary_opts if name.startswith("-")]
    usage = f"{', '.join(names)} {value}".strip().replace("|", " or ")
    return f"| `{usage}` | {cell(meaning.strip())} | {cell(default)} |"


def table(rows: Iterable[str]) -> str:
    return "\n".join(["| | meaning | default |", "|---|---|---|", *rows]) + "\n"


def commands(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{prefix} {name}")
        else:
            yield f"{prefix} {name}", command


def page() -> str:
    found = dict(commands(typer.main.get_command(app), "nlox"))
    rows = {name: [row(p) for p in command.params] for name, command in found.items()}
    shared = [each for each in rows["nlox inspect"] if each in rows["nlox estimate"]]
    shared = [each for each in shared if each.startswith("| `--")]
    parts = [HEAD]
    for name, command in found.items():
        text, _, examples = inspect.cleandoc(command.help).partition("\b\n")
        parts += [f"## {name}\n", cell(text.strip()) + "\n"]
        if examples:
            lines = inspect.cleandoc(examples).splitlines()[1:]
            parts.append("\n".join(["```console", *lines, "```\n"]))
        reads = set(shared) <= set(rows[name])
        parts.append(table(each for each in rows[name] if not (reads and each in shared)))
        parts += ["It also takes the [flags for reading logs](#flags-for-reading-logs).\n"] * reads
    return "\n".join([*parts, SHARED, table(shared)])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
