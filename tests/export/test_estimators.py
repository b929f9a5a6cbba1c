import casadi as ca
import numpy as np
import onnxruntime
import pytest

import nlox_ctrl as nc
from nlox_ctrl.export import as_estimator


@pytest.fixture(scope="module")
def folder(reactor_observer, tmp_path_factory):
    folder = tmp_path_factory.mktemp("estimators")
    reactor_observer.save(folder / "o.nlox")
    nc.to_casadi(reactor_observer, folder / "o.casadi")
    for variant in ("step", "trajectory", "plain"):
        nc.to_onnx(reactor_observer, folder / f"{variant}.onnx", variant=variant)
    return folder


@pytest.mark.parametrize(
    "file", ["o.nlox", "o.casadi", "step.onnx", "trajectory.onnx", "plain.onnx"]
)
def test_step_and_run_give_the_observers_estimates(folder, reactor_observer, reactor_tests, file):
    estimator, run = as_estimator(folder / file), reactor_tests[0][:10]
    expected, state = reactor_observer.run(run.y, run.u), estimator.initial_state()
    for k, y in enumerate(run.y):
        x_hat, state = estimator.step(state, y, run.u[k - 1] if k else None)
        np.testing.assert_allclose(x_hat, expected[k], atol=1e-5)
    np.testing.assert_allclose(estimator.run([run.y] * 2, [run.u] * 2)[1], expected, atol=1e-5)
    with pytest.raises(nc.NloxError, match="y must hold 2 values"):
        estimator.step(state, [1.0], run.u[0])
    with pytest.raises(nc.NloxError, match="state must be"):
        estimator.step(state[1:], run.y[0], run.u[0])


def test_sessions_functions_and_estimators_are_taken(folder, reactor_observer):
    assert as_estimator(reactor_observer) is reactor_observer
    estimator = as_estimator(onnxruntime.InferenceSession(folder / "step.onnx"))
    for name in ("dt", "x_names", "y_names", "u_names", "units"):
        assert getattr(estimator, name) == getattr(reactor_observer, name)
    assert not hasattr(as_estimator(ca.Function.load(str(folder / "o.casadi"))), "dt")


def test_the_plain_variant_does_not_hand_on_nan(folder):
    estimator = as_estimator(folder / "plain.onnx")
    with pytest.raises(nc.NloxError, match="cannot take missing values"):
        estimator.step(estimator.initial_state(), [np.nan, 0.1])


def test_other_things_are_refused(folder, tmp_path):
    x = ca.SX.sym("x")
    for file in ("step.onnx", "o.casadi"):
        (tmp_path / file).write_bytes((folder / file).read_bytes()[:5000])
    for source, message in [
        (3, "An estimator is"),
        (ca.Function("f", [x], [x]), "not an exported observer"),
        (tmp_path / "absent.onnx", "no file"),
        (tmp_path / "step.onnx", "damaged"),
        (tmp_path / "o.casadi", "damaged"),
    ]:
        with pytest.raises(nc.NloxError, match=message):
            as_estimator(source)
