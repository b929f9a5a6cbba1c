"""The public names, arguments and flags. Lines may be added to surface.txt.

A line may go only with its upgrade step in CHANGELOG.md.

`python -m tests.compatibility.test_surface` prints today's surface.
"""

import ast
import dataclasses
import enum
import inspect
import re
from pathlib import Path

import pytest
import typer

import nlox_ctrl as nc
from nlox_ctrl.cli import COMMANDS, app

# What the package's own layers ask of an estimator. The reference leaves these out.
INTERNAL = (
    "record tape trace identity signals model probe close_loop check_embeddable statuses".split()
)


def arguments(name, function):
    yield name
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD) else position
        default = "" if p.default is p.empty else f" = {p.default!r}"
        if p.name != "self":
            yield f"{name}({place}: {p.name}{default})"


def members(name, value):
    if inspect.isfunction(value):
        yield from arguments(name, value)
    elif isinstance(value, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    elif inspect.ismodule(value):
        for key, member in inspect.getmembers(value, inspect.isfunction):
            if member.__module__ == value.__name__ and not key.startswith("_"):
                yield from arguments(f"{name}.{key}", member)
    elif issubclass(value, Exception):
        yield f"{name} is a {value.__base__.__name__}"
    else:
        if value not in (nc.Observer, nc.Log, nc.Assessment, nc.Estimator):
            yield from arguments(name, value)
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        yield from (f"{name}.{field.name}" for field in fields if field.name[0] != "_")
        for key, member in inspect.getmembers(value):
            if key.startswith("_") or key in INTERNAL:
                continue
            if inspect.isfunction(member) and not member.__module__.startswith("sklearn"):
                yield from arguments(f"{name}.{key}", member)
            elif isinstance(member, property):
                yield f"{name}.{key}"


def surface():
    for name in nc.__all__:
        yield from members(name, getattr(nc, name))
    for name, command in typer.main.get_command(app).commands.items():
        yield from (
            f"nlox {name} {flag}" for p in command.params for flag in p.opts + p.secondary_opts
        )


def test_the_surface_is_the_promised_one():
    assert set(surface()) == set(Path(__file__).with_name("surface.txt").read_text().splitlines())


def test_the_stub_and_the_reference_list_every_name():
    stub = ast.parse(Path(nc.__file__).with_suffix(".pyi").read_text())
    imports = [node for node in stub.body if isinstance(node, ast.ImportFrom)]
    assert sorted(alias.asname for node in imports for alias in node.names) == nc.__all__
    lines = (Path(__file__).parents[2] / "docs/api.md").read_text().splitlines()
    assert sorted(line.split(".")[-1] for line in lines if line.startswith(":::")) == nc.__all__


@pytest.mark.parametrize("name", [name for name in nc.__all__ if name != "plots"])
def test_the_reference_describes_each_argument_that_exists_and_no_other(name):
    value = getattr(nc, name)
    assert value.__doc__
    section = re.search(r"^Args:\n((?: .*\n?)+)", inspect.cleandoc(value.__doc__), re.MULTILINE)
    if section:
        described = set(re.findall(r"^    \**(\w+):", section[1], re.MULTILINE))
        # A class may leave the settings of its base to that one's reference.
        inherited = inspect.signature(value.__base__).parameters if name in ("MHE", "UKF") else ()
        assert described == set(inspect.signature(value).parameters) - set(inherited)


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_an_example_in_its_help(nlox, command):
    status, out, _ = nlox(command, "--help")
    assert status == 0
    assert f"nlox {command} " in out.partition("Example")[2]


if __name__ == "__main__":
    print(*dict.fromkeys(surface()), sep="\n")
