import zipfile

import onnx
import pytest


@pytest.fixture
def saved(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small.save("my-tank.nlox", excerpt=False)
    return "my-tank.nlox"


def test_each_format_is_written(nlox, saved, tmp_path):
    assert nlox("export", saved, "--to", "onnx", "--double", "-o", "o.onnx") == (0, "o.onnx\n", "")
    assert onnx.load("o.onnx").graph.input[0].type.tensor_type.elem_type == onnx.TensorProto.DOUBLE
    assert nlox("export", saved, "--to", "casadi", "-o", "o.casadi")[0] == 0
    assert nlox("export", saved, "--to", "fmu", "--no-compile", "-o", "o.fmu")[0] == 0
    assert "sources/o.c" in zipfile.ZipFile("o.fmu").namelist()
    printed = nlox("export", saved, "--to", "c", "--no-compile", "-o", "c")[1]
    assert printed.split() == ["c/my_tank.h", "c/my_tank.c"]
    assert "int my_tank_step(" in (tmp_path / "c" / "my_tank.h").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--to onx -o o", "Did you mean 'onnx'"),
        ("--to onnx --variant plane -o o", "Did you mean 'plain'"),
        ("--to onnx --name a -o o", "--name does not apply"),
        ("--to c --name 1a -o o", "not a valid C name"),
        ("--to onnx -o my-tank.nlox", "the observer itself"),
        ("--to onnx -o .", "it is a folder"),
    ],
)
def test_bad_options_exit_with_2(nlox, saved, tmp_path, options, message):
    status, _, error = nlox("export", saved, *options.split())
    assert status == 2 and message in error
    assert [path.name for path in tmp_path.iterdir()] == [saved]
