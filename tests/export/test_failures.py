"""Exports that cannot be made, or would be wrong, get a clear error and leave no file."""

import dataclasses
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.export import c_statements, onnx_graph
from nlox_ctrl.tape import symbolic
from tests.export.signals import needs

EXPORTS = {"onnx": nc.to_onnx, "casadi": nc.to_casadi, "c": nc.to_c, "fmu": nc.to_fmu}
COMPILED = [pytest.param(kind, marks=needs("gcc")) for kind in ("c", "fmu")]


@pytest.mark.parametrize("kind", ["onnx", "casadi", *COMPILED])
def test_a_wrong_export_is_not_handed_over(small, kind, tmp_path, monkeypatch):
    monkeypatch.setitem(c_statements._EXPRESSIONS, "sub", "({0} + {1})")
    monkeypatch.setitem(symbolic._CASADI, "sub", lambda _, a, b: a + b)
    monkeypatch.setattr(onnx_graph._Builder, "_select", lambda _self, _node, _a, b, _c: b)
    old = tmp_path / "o.old"
    old.write_text("old")
    with pytest.raises(nc.NloxError, match="differs from the observer"):
        EXPORTS[kind](small, tmp_path / "new" if kind == "c" else old)
    assert list(tmp_path.iterdir()) == [old] and old.read_text() == "old"


def shifted(observer, ranges):
    """Return the observer with its states this many ranges from zero."""
    x = observer.signals.x
    moved = {key: getattr(x, key) + ranges * x.span for key in ("low", "high", "mean")}
    model = dataclasses.replace(observer.model, x=dataclasses.replace(x, **moved))
    return nc.Observer(model, observer.dt, {})


@pytest.mark.parametrize("kind", ["onnx", COMPILED[0]])
def test_signals_too_fine_for_float_are_pointed_to_double(small, kind, tmp_path):
    with pytest.warns(nc.NloxWarning, match="double=True"):
        EXPORTS[kind](shifted(small, 2e4), tmp_path / "o")
    with pytest.raises(nc.NloxError, match="double=True"):
        EXPORTS[kind](shifted(small, 1e6), tmp_path / "o")
    assert EXPORTS[kind](shifted(small, 1e6), tmp_path / "o", double=True).exists()


@pytest.mark.parametrize("name", ["", "2x", "a-b", "é", "int", "math", "_x", "../a", "a\n", 3])
def test_an_invalid_c_name_is_refused(small, name, tmp_path):
    with pytest.raises(nc.NloxError, match="not a valid C name"):
        nc.to_c(small, tmp_path, name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", ["c", "fmu"])
@pytest.mark.parametrize("compiler", ["", "no-such-compiler", shutil.which("false")])
def test_a_missing_compiler_is_named_and_can_be_done_without(
    small, kind, compiler, tmp_path, monkeypatch
):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CC", compiler)
    with pytest.raises(nc.NloxError, match=r"(?s)C compiler.*compile=False"):
        EXPORTS[kind](small, tmp_path / "o")
    assert not list(tmp_path.iterdir())
    assert EXPORTS[kind](small, tmp_path / "o", compile=False).is_file()


@pytest.mark.parametrize(
    ("kind", "package"), [("onnx", "onnx"), ("onnx", "onnxruntime"), ("c", "jinja2")]
)
def test_a_missing_package_is_named(small, kind, package, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(nc.NloxError, match=f"pip install {package}"):
        EXPORTS[kind](small, tmp_path / "o")
    assert not list(tmp_path.iterdir())


def test_both_c_files_are_written_or_neither(small, tmp_path, monkeypatch):
    write_bytes = Path.write_bytes

    def full_disk(path, content):
        if path.suffix == ".c":
            raise OSError(28, "No space left on device")
        write_bytes(path, content)

    monkeypatch.setattr(Path, "write_bytes", full_disk)
    with pytest.raises(nc.NloxError, match="No space left"):
        nc.to_c(small, tmp_path, compile=False)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", EXPORTS)
def test_bad_arguments_are_refused(small, kind, tmp_path):
    with pytest.raises(nc.NloxError, match="learned observer"):
        EXPORTS[kind]("o.nlox", tmp_path / "o")
    with pytest.raises(nc.NloxError, match="level"):
        EXPORTS[kind](small, tmp_path / "o", level=90)
    (tmp_path / "file").touch()
    with pytest.raises(nc.NloxError, match="Cannot write"):
        EXPORTS[kind](small, tmp_path / "file" if kind == "c" else tmp_path / "file" / "o")


def test_the_level_sets_the_width_of_the_bands(reactor_observer, reactor_tests):
    run = reactor_tests[0][:1]
    function = nc.to_casadi(reactor_observer, level=0.6)
    upper = function(state=0, y=run.y[0], u_prev=0)["upper"].full().T
    np.testing.assert_allclose(upper, reactor_observer.assess(run.y, run.u, level=0.6).upper)
