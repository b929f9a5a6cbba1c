"""Single operations of the tape, in every player, against the math module and numpy."""

import math

import numpy as np
import onnx
import pytest

from nlox_ctrl.core.signals import Channels
from nlox_ctrl.export import c_files, c_source, compiler, onnx_file
from nlox_ctrl.export.check import reference
from nlox_ctrl.export.estimators import CasadiEstimator, OnnxEstimator, open_session
from nlox_ctrl.tape import program
from nlox_ctrl.tape.recorder import Port, Recorder
from nlox_ctrl.tape.symbolic import casadi_function
from tests.core.observers import random_observer
from tests.export.signals import needs

VALUES = [-40.5, -2.5, -1, -0.375, 0, 2**-20, 0.5, 1, 3.5, 1000]
POINTS = np.array([[(a, b) for a in VALUES for b in VALUES]])
EXPECTED = [
    (math.floor(a) + math.sqrt(abs(b)) / 32, math.sin(a) + 2 * math.cos(b), math.atan2(a, b))
    for a, b in POINTS[0]
]


@pytest.fixture
def tape():
    ops = Recorder(2, 2)
    a, b, kept = ops.y[:1], ops.y[1:], ops.memory(1)
    ops.store(kept, ops.u_prev[:1])
    parts = [ops.floor(a) + ops.sqrt(ops.abs(b)) / 32, ops.sin(a) + 2 * ops.cos(b), ops.atan2(a, b)]
    return ops.finish(x_hat=ops.concat(parts), status=kept * 0)


def assert_right(found, double):
    tolerance = 1e-14 if double else 1e-6
    np.testing.assert_allclose(found["x_hat"][0], EXPECTED, rtol=tolerance, atol=tolerance)


def test_the_interpreter_numpy_and_casadi(tape, monkeypatch):
    assert_right(reference(tape, POINTS, POINTS), True)
    assert_right(CasadiEstimator(casadi_function(tape, "f")).play(POINTS, POINTS), True)
    monkeypatch.setattr(program, "_interpreter", None)
    assert_right(reference(tape, POINTS, POINTS), True)


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("variant", ["step", "trajectory", "plain"])
def test_onnx(tape, variant, double):
    model = onnx_file._model(tape, variant, double, {})
    onnx.checker.check_model(model, full_check=True)
    session = open_session(model.SerializeToString())
    assert_right(OnnxEstimator(session).play(POINTS, POINTS), double)


@needs("gcc")
@pytest.mark.parametrize("double", [False, True])
def test_c(tape, double):
    sources = c_source.c_sources(random_observer("linear"), tape, "f", double=double, level=0.9)
    with compiler.built(sources) as (library, _):
        play = c_files.CompiledObserver(library, tape, "f", double).play
        assert_right(play(POINTS, POINTS), double)


@needs("gcc")
def test_an_optimiser_builds_a_choice_by_the_greater_of_two_comparisons():
    """GCC 12.2 crashed on this."""
    ops = Recorder(2, 2)
    age = ops.input(Port("age", Channels.between("ab", -1, 1), "an age", optional=True))
    known = ops.maximum(ops.less(age, 1.0), ops.less(0.0, age))
    kept = ops.store(ops.memory(2), ops.clip(ops.select(known, age, 5.0), -1.0, 101.0))
    tape = ops.finish(x_hat=ops.concat([kept, ops.y[:1]]), status=ops.y[:1] * 0)
    sources = c_source.c_sources(random_observer("linear"), tape, "f", double=True, level=0.9)
    ages = np.where(POINTS == 0.5, np.nan, POINTS)
    with compiler.built(sources, "-O2") as (library, _):
        found = c_files.CompiledObserver(library, tape, "f", True).play(POINTS, POINTS, ages)
    assert np.array_equal(found["x_hat"][..., :2], np.nan_to_num(ages, nan=5).clip(-1, 101))
