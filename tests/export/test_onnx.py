import json
import os
import sys
import warnings
from contextlib import nullcontext

import casadi as ca
import numpy as np
import onnx
import onnxruntime
import pytest

import nlox_ctrl as nc
from nlox_ctrl.core.arrays import delayed
from nlox_ctrl.export import as_estimator
from tests.export.signals import EXTRAS, ODD_NAMES, ODD_UNITS, assert_agrees, call, faulty, needs

OLD_RUNTIME = EXTRAS / "onnxruntime-1.15"
WEB = EXTRAS / "web" / "node_modules"


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("variant", ["step", "trajectory"])
def test_agrees_with_the_observer_on_faulty_signals(case, variant, double, tmp_path):
    observer, run = case
    y, u = faulty(run)
    path = nc.to_onnx(observer, tmp_path / "o.onnx", variant=variant, double=double)
    found = as_estimator(path).play(y[None], delayed(u)[None])
    assert_agrees(observer, y, u, {name: out[0] for name, out in found.items()}, double=double)


@pytest.mark.parametrize("batch", [1, 5])
def test_ports_take_any_batch(reactor_observer, reactor_tests, batch, tmp_path):
    session = onnxruntime.InferenceSession(nc.to_onnx(reactor_observer, tmp_path / "o.onnx"))
    names = [port.name for port in session.get_outputs()]
    assert names == ["x_hat", "next_state", "lower", "upper", "status"]
    y = np.float32([run.y[0] for run in reactor_tests[:batch]])
    state = np.zeros((batch, reactor_observer.initial_state().size), np.float32)
    x_hat, following, *_, status = session.run(None, {"state": state, "y": y, "u_prev": y})
    np.testing.assert_allclose(x_hat, reactor_observer.run(y[:, None], y[:, None])[:, 0], atol=1e-5)
    assert following.shape == state.shape
    assert status.shape == (batch, 1) and (status & nc.Status.WARMING_UP).all()


def test_a_trajectory_can_be_played_in_pieces(reactor_observer, reactor_tests, tmp_path):
    path = nc.to_onnx(reactor_observer, tmp_path / "o.onnx", variant="trajectory", double=True)
    session, run = onnxruntime.InferenceSession(path), reactor_tests[0]
    state = reactor_observer.initial_state()[None]
    for piece in (slice(0, 7), slice(7, 30)):
        feed = {"state": state, "y": run.y[None, piece], "u_prev": delayed(run.u)[None, piece]}
        x_hat, state = session.run(["x_hat", "next_state"], feed)
    np.testing.assert_allclose(x_hat[0], reactor_observer.run(run.y, run.u)[7:30], atol=1e-12)


def test_metadata_keeps_any_text(small, tmp_path):
    model = onnx.load(nc.to_onnx(small, tmp_path / "o.onnx"))
    metadata = {entry.key: json.loads(entry.value) for entry in model.metadata_props}
    assert {key: metadata[key] for key in ODD_NAMES} == ODD_NAMES
    assert (metadata["units"], metadata["dt"]) == (ODD_UNITS, 0.1)
    assert metadata["status_bits"]["MEASUREMENT_MISSING"] == 2


def test_plain_variant_runs_in_do_mpc_and_casadi(case, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        sysid = pytest.importorskip("do_mpc.sysid")
    observer, run = case
    path = nc.to_onnx(observer, tmp_path / "o.onnx", variant="plain", double=True)
    builder = ca.GraphBuilder(str(path))
    builder.bind_dim("batch", 1)
    imported = builder.create("observer", {"symbolic": True})
    converter = sysid.ONNXConversion(onnx.load(path))

    def converted(state, y, u_prev):
        converter.convert(state=state, y=y, u_prev=u_prev)
        return converter["x_hat"], converter["next_state"]

    run = run[:5]
    assert not (observer.assess(run.y, run.u).status & nc.Status.MEASUREMENT_REJECTED).any()
    for step in (imported, converted):
        state = ca.DM.zeros(imported.size_in(0))
        for k, expected in enumerate(observer.run(run.y, run.u)):
            x_hat, state = step(state, ca.DM(run.y[k]).T, ca.DM(run.u[k - 1]).T)
            assert (np.abs(x_hat.full()[0] - expected) < 1e-9 * observer.signals.x.span).all()


@pytest.mark.skipif(not OLD_RUNTIME.is_dir(), reason="run .ci/extras to get onnxruntime 1.15")
def test_every_variant_runs_in_onnxruntime_1_15(reactor_observer, reactor_tests, tmp_path):
    script = """if True:
        import glob, numpy as np, onnxruntime
        assert onnxruntime.__version__.startswith("1.15")
        for path in glob.glob("*.onnx"):
            session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
            feed = dict(np.load(path + ".npz"))
            expected = feed.pop("x_hat")
            np.testing.assert_allclose(session.run(None, feed)[0], expected, atol=1e-5)
            print(path)
    """
    y, u = (table[None, :20] for table in faulty(reactor_tests[0]))
    for variant in ("step", "trajectory", "plain"):
        for real in (np.float32, np.float64):
            path = tmp_path / f"{variant}-{real.__name__}.onnx"
            nc.to_onnx(reactor_observer, path, variant=variant, double=real is np.float64)
            first = reactor_tests[0].y[None, :1] if variant == "plain" else y
            given = {"y": first, "u_prev": delayed(u), "x_hat": reactor_observer.run(y, u)}
            if variant != "trajectory":
                x_hat = reactor_observer.run(first[:, :1], u[:, :1])[0]
                given = {"y": first[:, 0], "u_prev": u[:, 0], "x_hat": x_hat}
            given["state"] = as_estimator(path).initial_state()[None]
            np.savez(f"{path}.npz", **{name: table.astype(real) for name, table in given.items()})
    environment = os.environ | {"PYTHONPATH": str(OLD_RUNTIME)}
    assert len(call(sys.executable, "-c", script, cwd=tmp_path, env=environment).split()) == 6


@needs("node")
@pytest.mark.skipif(not WEB.is_dir(), reason="run .ci/extras to get onnxruntime-web")
def test_runs_in_javascript(reactor_observer, reactor_tests, tmp_path):
    script = """
        const fs = require("fs"), ort = require("onnxruntime-web");
        ort.env.wasm.numThreads = 1;
        const row = (v) => new ort.Tensor("float32", Float32Array.from(v), [1, v.length]);
        ort.InferenceSession.create(fs.readFileSync("o.onnx")).then(async (session) => {
            const given = eval(`(${fs.readFileSync(0)})`);
            const found = {x_hat: [], lower: [], upper: [], status: []};
            let state = row(given.state);
            for (const [k, y] of given.y.entries()) {
                const out = await session.run({state, y: row(y), u_prev: row(given.u_prev[k])});
                for (const name in found) found[name].push([...out[name].data]);
                state = out.next_state;
            }
            console.log(JSON.stringify(found));
        });
    """
    nc.to_onnx(reactor_observer, tmp_path / "o.onnx")
    (tmp_path / "run.js").write_text(script)
    y, u = faulty(reactor_tests[0])
    given = {"state": reactor_observer.initial_state(), "y": y, "u_prev": delayed(u)}
    printed = call(
        *("node", "--liftoff-only", "run.js"),  # optimising the runtime takes longer than the test
        input=json.dumps({name: table.tolist() for name, table in given.items()}).encode(),
        cwd=tmp_path,
        env=os.environ | {"NODE_PATH": str(WEB)},
    )
    found = {name: np.array(rows) for name, rows in json.loads(printed).items()}
    assert_agrees(reactor_observer, y, u, found, double=False)


@pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
@pytest.mark.parametrize(
    ("missing", "is_slow"), [(slice(1, None, 2), True), (slice(40, 70), False)]
)
def test_the_plain_variant_refuses_a_slow_sensor(missing, is_slow, tmp_path):
    y = np.random.default_rng(0).normal(size=(301, 2))
    x, y[missing, 1] = y.sum(axis=1), np.nan
    observer = nc.train(nc.Trajectory(y, x=x), structure="linear", steps=10)
    with pytest.raises(nc.NloxError, match="but y2 had gaps") if is_slow else nullcontext():
        nc.to_onnx(observer, tmp_path / "a.onnx", variant="plain")
    assert (tmp_path / "a.onnx").exists() != is_slow
