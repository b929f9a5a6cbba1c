"""Runs the code in the README, the manual and the examples, with short trainings."""

import doctest
import re
import runpy
import shlex
from pathlib import Path

import pytest
from pythonfmu import FmuBuilder

import nlox_ctrl as nc
from nlox_ctrl.training.budget import Budget
from nlox_ctrl.training.plan import resolve
from nlox_ctrl.training.stages import prepare

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(p.read_text())
]

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")


@pytest.fixture(autouse=True)
def short_trainings_in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        prepare, "Budget", lambda _=None, steps=None: Budget(steps=min(steps or 150, 150))
    )
    # The plan is that of a training of one second, which prepares and calibrates on fewer rows.
    monkeypatch.setattr(
        prepare,
        "resolve",
        lambda chosen, profile, steps, _, tuning: resolve(chosen, profile, steps, 1.0, tuning),
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, nlox):
    namespace = {"__name__": "__main__"}
    if page.name in ("fmu.md", "api.md"):
        FmuBuilder.build_FMU(ROOT / "examples/models/two_tanks.py", dest="tanks.fmu")
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            assert program == "nlox"
            status, _, errors = nlox(*arguments)
            assert status == 0, errors
    for name in sorted(set(nc.__all__) - {"__version__"}) if page.name == "api.md" else ():
        examples = doctest.DocTestParser().get_examples(getattr(nc, name).__doc__)
        assert examples, f"{name} has no example"
        exec(compile("".join(each.source for each in examples), name, "exec"), dict(namespace))


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(script, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert not re.search(r"\bnan\b", printed)


def test_the_page_of_commands_is_that_of_the_help():
    written = runpy.run_path(str(ROOT / "docs/commands.py"))
    assert written["PAGE"].read_text("utf-8") == written["page"](), "Run docs/commands.py."
