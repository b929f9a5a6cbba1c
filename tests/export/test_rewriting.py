"""The simplified tape and the layered ONNX graph, against the tape as it was recorded."""

import numpy as np
import onnx
import onnx.reference
import pytest

import nlox_ctrl as nc
from nlox_ctrl.export import onnx_file, rules
from nlox_ctrl.export.estimators import OnnxEstimator, open_session
from nlox_ctrl.export.merging import merged
from nlox_ctrl.tape.program import evaluate
from nlox_ctrl.tape.recorder import Recorder
from nlox_ctrl.tape.simplify import simplified

WIDTH, ROWS = 3, 200


def random_step(seed):
    """Return a step of random operations, and signals for it with gaps, spikes and damage."""
    rng, ops = np.random.default_rng(seed), Recorder(WIDTH, WIDTH)
    cell, present = ops.memory(WIDTH), ops.finite(ops.y)
    y = ops.clip(ops.select(present, ops.y, 0.3), -4.1, 5.2)
    numbers, flags = [cell, y, ops.clip(ops.u_prev, -2.3, 2.4)], [present]

    def pick(values):
        return values[-1 - min(rng.geometric(0.3), len(values)) + 1]

    def limit():
        return rng.choice([0.0, 1.0, 4.0, 3.0, -0.7, 0.6, -40.0])

    to_number = [
        lambda a, b: a + b * rng.normal(),
        lambda a, b: ops.tanh(a * b),
        lambda a, b: ops.concat([a, b]) @ rng.normal(size=(2 * WIDTH, WIDTH)),
        lambda a, b: ops.concat([a[1:], b[:1]]) * 1.0 + 0.0,
        lambda a, b: ops.abs(a),
        lambda a, b: ops.maximum(a, b),
        lambda a, b: ops.minimum(a, b),
        lambda a, b: ops.maximum(a, limit()),
        lambda a, b: ops.minimum(ops.abs(a), limit()),
        lambda a, b: ops.select(pick(flags), a, b),
        lambda a, b: a * pick(flags),
        lambda a, b: ops.sigmoid(a) * 0.9 * b,
        lambda a, b: a - ops.least(b),
        lambda a, b: a / (1.5 + ops.sin(b)),
    ]
    to_flag = [
        lambda a, b: ops.less(a + rng.normal(), b),
        lambda a, b: ops.less(rng.random(), ops.abs(a)),
        lambda a, b: pick(flags) * (1 - pick(flags)),
        lambda a, b: ops.minimum(pick(flags) + pick(flags), 1.0),
        lambda a, b: ops.less(0.0, (a - rng.normal()) * pick(flags)),
    ]
    for _ in range(30):
        made, choices = (flags, to_flag) if rng.random() < 0.3 else (numbers, to_number)
        made.append(choices[rng.integers(len(choices))](pick(numbers), pick(numbers)))
    ops.store(cell, numbers[-1])
    tape = ops.finish(x_hat=ops.concat(numbers[3::2] + flags[::2]), status=flags[-1][:1])
    state, y, u = rng.normal(0, 2, (3, ROWS, WIDTH))
    y[:20, 0], y[20:30], y[30:35], state[40:45, 1] = np.nan, 1e30, -np.inf, np.nan
    # An input that may be NaN stays out of every Gemm, so some steps get one that cannot be.
    if seed % 4:
        outer = Recorder(WIDTH, WIDTH)
        given = outer.select(outer.finite(outer.u_prev), outer.u_prev, 0.0)
        tape = outer.finish(**outer.inline(tape, u_prev=given))
    outer = Recorder(WIDTH, WIDTH)
    cell = outer.memory(WIDTH, 50.0)
    found = outer.inline(tape, state=cell)
    outer.store(cell, found.pop("next_state"))
    found["status"] += outer.restarted * float(nc.Status.RESTARTED)
    return outer.finish_restarting(**found), (state, y, u)


@pytest.mark.parametrize("seed", range(12))
def test_random_steps_keep_their_results(seed):
    tape, signals = random_step(seed)
    expected, shorter = evaluate(tape, *signals), simplified(tape)
    assert len(shorter.nodes) < len(tape.nodes)
    model = onnx_file._model(merged(tape), "step", True, {})
    layered = OnnxEstimator(open_session(model.SerializeToString())).advance(*signals)
    for name, values in evaluate(shorter, *signals).items():
        np.testing.assert_array_equal(values, expected[name])
        np.testing.assert_allclose(layered[name], expected[name], atol=1e-9)


@pytest.mark.parametrize("shape", ["latent", "scaled"])
def test_an_observer_needs_under_half_the_nodes(shaped, shape, tmp_path):
    observer, _ = shaped(shape)
    direct = onnx_file._model(observer.record(), "step", False, {}).graph.node
    written = onnx.load(nc.to_onnx(observer, tmp_path / "o.onnx")).graph.node
    assert len(written) < 0.5 * len(direct)


def test_layers_that_fail_the_check_are_not_used(small, tmp_path, monkeypatch):
    monkeypatch.setitem(rules.RULES, "abs", lambda _, a: a)
    graph = onnx.load(nc.to_onnx(small, tmp_path / "o.onnx")).graph
    assert "Sign" not in {node.op_type for node in graph.node}


def in_openvino(path, monkeypatch):
    monkeypatch.setenv("OPENVINO_TELEMETRY_OPTOUT", "1")
    core = pytest.importorskip("openvino").Core()
    compiled = core.compile_model(path, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})
    return lambda feed: compiled(feed).to_tuple()


def in_the_reference_evaluator(path, _):
    evaluator = onnx.reference.ReferenceEvaluator(str(path))
    return np.errstate(all="ignore")(lambda feed: evaluator.run(None, feed))


@pytest.mark.parametrize("runtime", [in_openvino, in_the_reference_evaluator])
def test_other_runtimes_agree(reactor_observer, reactor_tests, runtime, tmp_path, monkeypatch):
    step = runtime(nc.to_onnx(reactor_observer, tmp_path / "o.onnx"), monkeypatch)
    y, u = (table[:60].astype(np.float32) for table in (reactor_tests[0].y, reactor_tests[0].u))
    y[20:25, 0], y[30, 1], u[40] = np.nan, -9999, np.inf
    expected, state = reactor_observer.assess(y, u), reactor_observer.initial_state()[None]
    for k in range(len(y)):
        feed = {"state": state.astype(np.float32), "y": y[k, None], "u_prev": u[k - 1, None]}
        x_hat, state, lower, upper, status = step(feed)
        assert status == expected.status[k]
        wanted = expected.x_hat[k], expected.lower[k], expected.upper[k]
        errors = np.vstack([x_hat, lower, upper]) - wanted
        assert np.abs(errors / reactor_observer.signals.x.span).max() < 1e-4


def test_half_precision_holds_every_constant(reactor_observer, tmp_path):
    graph = onnx.load(nc.to_onnx(reactor_observer, tmp_path / "o.onnx")).graph
    values = np.concatenate([onnx.numpy_helper.to_array(t).ravel() for t in graph.initializer])
    assert np.abs(values[np.isfinite(values)]).max() <= np.finfo(np.float16).max
