"""The committed files in exported/ reach the accuracy that is stated beside them."""

import functools
import json

import pytest

from exported.rebuild import FOLDER, PLANTS, accuracy, unseen_runs
from nlox_ctrl.export import as_estimator
from tests.export.c_program import play
from tests.export.signals import needs, step_rows

pytestmark = pytest.mark.parametrize("name", PLANTS)
runs_of = functools.cache(unseen_runs)


def assert_as_stated(name, x_hat):
    stated = json.loads((FOLDER / "accuracy.json").read_text())[name]
    found = accuracy(x_hat, runs_of(name)[2], stated.pop("ranges"))
    assert found == pytest.approx(stated, rel=0.01)
    assert (
        f"{stated['rsse']:.3g} | {stated['rsse_settled']:.3g}" in (FOLDER / "README.md").read_text()
    )


@pytest.mark.parametrize("ending", ["nlox", "onnx", "casadi"])
def test_file(name, ending):
    y, u, _ = runs_of(name)
    assert_as_stated(name, as_estimator(FOLDER / f"{name}.{ending}").run(y, u))


@needs("gcc")
def test_c(name, tmp_path):
    y, u, x = runs_of(name)
    assert_as_stated(name, play(FOLDER / f"{name}.c", tmp_path, step_rows(y, u))[..., : x.shape[2]])


def test_each_takes_under_half_of_3_mb(name):
    assert sum(file.stat().st_size for file in FOLDER.glob(f"{name}.*")) < 1.5e6
