"""Steps with further inputs and other outputs, and one step inside another, in every player."""

import ctypes
import enum
from dataclasses import dataclass

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.core.signals import Channels, Signals
from nlox_ctrl.export import as_estimator, c_source, compiler
from nlox_ctrl.export.check import reference
from nlox_ctrl.tape import program
from nlox_ctrl.tape.recorder import Port, Recorder
from tests.export.signals import needs

PAIR = Channels.between(("a", "b"), -1, 1, ("m", "s"))
ONE = Channels.between(("v",), 0, 2)
LAB = Port("lab", PAIR, "A lab result", optional=True)
GAIN = Port("gain", ONE, "A gain", idle=0.5, optional=True)
TARGET = Port("setpoints", ONE, "Where to go")
Y, GIVEN = np.random.default_rng(0).uniform(-1, 1, (2, 4, 6, 2))
GIVEN[:, ::2] = np.nan
U, GAINS = np.zeros((4, 6, 1)), np.full((4, 6, 1), 0.25)


class Smoother:
    """z moves by `gain` towards the lab result if there is one, and else towards y."""

    signals, dt = Signals(PAIR, ONE, PAIR), 0.5

    def record(self, level=0.9, *, plain=False):
        ops = Recorder(2, 1)
        z = ops.memory(2, 100.0)
        y, lab = ops.select(ops.finite(ops.y), ops.y, z), ops.input(LAB)
        z = ops.store(z, z + ops.input(GAIN) * (ops.select(ops.finite(lab), lab, y) - z))
        return ops.finish_restarting(x_hat=z, status=ops.restarted * float(nc.Status.RESTARTED))


def smoothed(y, lab, gain):
    z, rows = np.zeros_like(y[:, 0]), []
    for k in range(y.shape[1]):
        z = z + gain * (np.where(np.isnan(lab[:, k]), y[:, k], lab[:, k]) - z)
        rows.append(z)
    return np.stack(rows, axis=1)


@dataclass
class Regulator:
    """u is the set-point less the smoother's first state."""

    moves: list
    signals, dt = Smoother.signals, 0.5
    statuses = enum.IntEnum("Outcome", {"FINE": 0, "STUCK": 1})

    def record(self, level=0.9, *, plain=False):
        ops = Recorder(2, 1)
        target = ops.input(TARGET)
        inner = ops.inline(Smoother().record())
        ops.describe(Port("u", ONE, "The move"))
        u = ops.select(ops.finite(target), target, 0.0) - inner["x_hat"][:1]
        return ops.finish(u=u, x_hat=inner["x_hat"], status=inner["status"])

    def close_loop(self, what, export, double):
        state = export.initial_state()
        for y in Y[0]:
            u, state = export.step(state, y, [0.0], setpoints=[1.5])
            self.moves.append(u[0])
        return 0.0


@pytest.mark.parametrize("compiled", [True, False])
def test_the_runtime_takes_further_inputs_and_idles_the_others(compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(program, "_interpreter", None)
    tape = Smoother().record()
    assert tape.inputs == ("state", "y", "u_prev", "lab", "gain")
    found = reference(tape, Y, U, GIVEN, GAINS)["x_hat"]
    np.testing.assert_allclose(found, smoothed(Y, GIVEN, 0.25))
    np.testing.assert_allclose(reference(tape, Y, U)["x_hat"], smoothed(Y, Y, 0.5))
    out, _ = program.Interpreter(tape).step(np.zeros(2), Y[0, 0], U[0, 0], gain=np.array([0.1]))
    np.testing.assert_allclose(out[:2], 0.1 * Y[0, 0])
    with pytest.raises(ValueError, match="no input other"):
        program.Interpreter(tape).step(np.zeros(2), Y[0, 0], U[0, 0], other=np.ones(1))


@pytest.mark.parametrize(
    ("file", "options"), [("s.onnx", {}), ("s.onnx", {"variant": "trajectory"}), ("s.casadi", {})]
)
def test_an_export_takes_them_by_name(file, options, tmp_path):
    getattr(nc, f"to_{file[2:]}")(Smoother(), tmp_path / file, **options)
    export = as_estimator(tmp_path / file)
    np.testing.assert_allclose(export.run(Y, U), smoothed(Y, Y, 0.5), atol=1e-6)
    x_hat, _ = export.step(np.zeros(2), [1, 1], [0], lab=[np.nan, -1], gain=0.25)
    np.testing.assert_allclose(x_hat, [0.25, -0.25])
    with pytest.raises(nc.NloxError, match="lob"):
        export.step(np.zeros(2), [1, 1], [0], lob=[0, 0])


@needs("gcc")
@pytest.mark.parametrize("kind", ["c", "fmu"])
def test_compiled_exports_pass_their_checks(kind, tmp_path):
    assert getattr(nc, f"to_{kind}")(Smoother(), tmp_path / "s").is_file()


@pytest.mark.parametrize(
    "kind", ["casadi", *(pytest.param(kind, marks=needs("gcc")) for kind in ("c", "fmu"))]
)
def test_a_step_inside_another_gives_other_outputs(kind, tmp_path):
    regulator = Regulator([])
    getattr(nc, f"to_{kind}")(regulator, tmp_path / "r")
    # An FMU is checked through both of its interfaces.
    expected = np.tile(1.5 - smoothed(Y, Y, 0.5)[0, :, 0], 2 if kind == "fmu" else 1)
    np.testing.assert_allclose(regulator.moves, expected, atol=1e-6)


def test_a_controller_is_no_estimator():
    with pytest.raises(nc.NloxError, match="gives u, not the estimate"):
        as_estimator(nc.to_casadi(Regulator([])))


@needs("gcc")
@pytest.mark.parametrize("mixed", [False, True])
def test_c_step_leaves_out_what_is_optional(mixed):
    loop = Regulator([])
    sources = c_source.c_sources(loop, loop.record(), "loop", double=False, level=0.9, mixed=mixed)
    arguments = "const float *y, const float *u_prev, const float *setpoints, float *u"
    assert f"int loop_step(float *state, {arguments});" in sources["loop.h"]
    assert "#define LOOP_STUCK 1\n" in sources["loop.h"]
    state, y, u, target = (np.float32(row) for row in ([0] * 4, [1, 0], [0], [2]))
    with compiler.built(sources) as (library, _):
        assert library.loop_self_test() == 0
        library.loop_step(*(ctypes.c_void_p(row.ctypes.data) for row in (state, y, u, target, u)))
    assert u[0] == 1.5
