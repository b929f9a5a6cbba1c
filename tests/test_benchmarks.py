"""The command that runs all benchmarks. Their figures are no tests."""

import importlib
import sys
from pathlib import Path

import pytest

from benchmarks import __main__ as runner

JOBS = runner.ERRORS | runner.TIMES


@pytest.mark.parametrize(
    "module", {line.split()[0]: 0 for line in JOBS.values() if "paper" not in line}
)
def test_each_benchmark_still_imports(module):
    assert importlib.import_module(f"benchmarks.{module}").__doc__


def test_a_finished_benchmark_is_kept_and_a_failed_one_leaves_its_log(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(Path(runner.__file__).parents[1])
    (tmp_path / "records.md").write_text("as before")
    words = [tmp_path, "--out", tmp_path, "--only", "records", "real_logs"]
    monkeypatch.setattr(sys, "argv", ["benchmarks", *map(str, words)])
    assert runner.main() == 1 and "real_logs: FAILED" in capsys.readouterr().out
    assert (tmp_path / "records.md").read_text() == "as before"
    assert "no such file" in (tmp_path / "real_logs.log").read_text()
    assert not (tmp_path / "real_logs.md").exists()
