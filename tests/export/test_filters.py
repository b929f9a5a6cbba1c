"""Filters in every export."""

import re

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlox_ctrl as nc
from nlox_ctrl.core.arrays import delayed
from nlox_ctrl.export import as_estimator, check, onnx_file, onnx_math
from nlox_ctrl.export.estimators import OnnxEstimator, open_session
from nlox_ctrl.tape import symbolic
from nlox_ctrl.tape.recorder import Recorder, Routine
from plant_models import bioreactor
from tests.export.c_program import WARNINGS, play
from tests.export.signals import by_output, call, needs, step_rows
from tests.export.test_c import CORTEX_M4, SANITIZERS
from tests.filters import linear
from tests.filters.plants import AWKWARD

pytestmark = pytest.mark.filterwarnings("error::nlox_ctrl.core.errors.NloxWarning")


def signals(plant):
    run = nc.simulate(plant, 1, 60, seed=3)[0]
    y, u = run.y.copy(), run.u.copy()
    y[0, :1] = y[20:25] = u[30] = np.nan
    y[40] += 0.3 * np.ptp(run.y[::3], axis=0)
    return y, u


def assert_agrees(estimator, y, u, found, tolerance):
    expected, x = estimator.assess(y, u), estimator.signals.x
    for name in ("x_hat", "lower", "upper"):
        error = x.difference(np.reshape(found[name], (len(y), -1)), getattr(expected, name))
        assert (np.abs(error) / x.span).max() < tolerance, name
    assert np.ravel(found["status"]).tolist() == expected.status.tolist()


def played(export, y, u):
    return as_estimator(export).play(y[None], delayed(u)[None])


@pytest.mark.parametrize("kind", [nc.EKF, nc.UKF, nc.MHE])
def test_casadi_is_the_textbook_kalman_filter_and_has_its_derivatives(kind, tmp_path):
    estimator, run = kind(linear.plant, **linear.SETTINGS), nc.simulate(linear.plant, 1, 30)[0]
    nc.to_casadi(estimator, tmp_path / "f.casadi")
    found = as_estimator(tmp_path / "f.casadi").run(run.y, run.u)
    assert_allclose(found, linear.kalman(run.y, run.u), atol=1e-9)
    if kind is not nc.MHE:
        gain = nc.to_casadi(estimator, variant="plain").factory(
            "g", ["state", "y"], ["jac:x_hat:y"]
        )
        moved = [linear.kalman(y[None], run.u[:1])[0] for y in np.eye(3, 2)]
        assert_allclose(gain(0, [1, 2]), np.transpose(moved[:2] - moved[2]), atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "name", "options"),
    [
        *((nc.EKF, name, {}) for name in AWKWARD),
        (nc.UKF, "angle", {"double": True, "variant": "trajectory"}),
    ],
)
def test_onnx(kind, name, options, tmp_path):
    estimator, (y, u) = kind(AWKWARD[name], outlier_limit=5), signals(AWKWARD[name])
    found = played(nc.to_onnx(estimator, tmp_path / "f.onnx", **options), y, u)
    assert_agrees(estimator, y, u, found, 1e-8 if options else 1e-4)


@needs("gcc")
@pytest.mark.parametrize(
    ("kind", "name", "double"),
    [(nc.EKF, "room", False), (nc.UKF, "angle", False), (nc.MHE, "empty tank", True)],
)
def test_c_under_the_sanitizers(kind, name, double, tmp_path):
    settings = {"horizon": 2} if kind is nc.MHE else {}
    estimator, (y, u) = kind(AWKWARD[name], outlier_limit=5, **settings), signals(AWKWARD[name])
    source = nc.to_c(estimator, tmp_path, "f", double=double, compile=False)
    table = play(source, tmp_path, step_rows(y, u), *SANITIZERS, double=double)
    assert_agrees(estimator, y, u, by_output(estimator, table), 1e-8 if double else 1e-4)


@needs("gcc")
def test_an_fmu_in_fmpy(tmp_path):
    fmpy = pytest.importorskip("fmpy")
    from tests.export.test_fmu import Unit

    estimator, (y, u) = nc.EKF(linear.plant, **linear.SETTINGS), signals(linear.plant)
    u[30] = u[29]
    table = Unit(nc.to_fmu(estimator, tmp_path / "f.fmu")).play(step_rows(y, u), dt=estimator.dt)
    assert_allclose(by_output(estimator, table)["x_hat"], linear.kalman(y, u))
    assert "EKF" in fmpy.read_model_description(tmp_path / "f.fmu", validate=True).description


@pytest.mark.parametrize("target", ["onnx", pytest.param("c", marks=needs("gcc"))])
def test_a_filter_too_fine_for_float_computes_in_double(target, tmp_path):
    ukf = nc.UKF(bioreactor.plant, alpha=0.01, process_noise=0, measurement_noise=1e-6)
    run = nc.simulate(bioreactor.plant, 1, 60)[0]
    with pytest.warns(nc.NloxWarning, match="computes in double"):
        path = getattr(nc, f"to_{target}")(ukf, tmp_path / ("f.onnx" if target == "onnx" else "c"))
    if target == "onnx":
        found = played(path, run.y, run.u)
        assert found["x_hat"].dtype == np.float32
    else:
        found = by_output(ukf, play(path, tmp_path, step_rows(run.y, run.u), *SANITIZERS))
    assert_agrees(ukf, run.y, run.u, found, 1e-4)


@needs("g++")
def test_two_filters_link_into_one_cpp_program(tmp_path):
    nc.to_c(nc.EKF(AWKWARD["angle"]), tmp_path, "one", compile=False)
    nc.to_c(nc.UKF(linear.plant), tmp_path, "two__", double=True, compile=False)
    (tmp_path / "main.cpp").write_text(
        '#include "one.h"\n#include "two__.h"\n'
        "int main() { return one_self_test() + two___self_test(); }\n"
    )
    call("g++", *WARNINGS, "-x", "c++", "main.cpp", "one.c", "two__.c", "-o", "main", cwd=tmp_path)
    call(tmp_path / "main")
    call("gcc", "-c", "one.c", cwd=tmp_path)
    symbols = [line.split()[-2:] for line in call("nm", tmp_path / "one.o").decode().splitlines()]
    assert {name for kind, name in symbols if kind not in "Utr"} == {
        f"one_{function}" for function in ("step", "assess", "self_test")
    }


@needs("arm-none-eabi-gcc")
@pytest.mark.parametrize(("level", "double"), [("-O2", False), ("-Os", True)])
def test_fits_its_stated_flash_and_stack_on_a_cortex_m4(level, double, tmp_path):
    source = nc.to_c(nc.EKF(AWKWARD["angle"]), tmp_path, double=double, compile=False)
    flags = [*CORTEX_M4, level, "-std=c99", *WARNINGS, "-Wdouble-promotion", "-fstack-usage"]
    call("arm-none-eabi-gcc", *flags, "-c", source, cwd=tmp_path)
    linking = ["-nostartfiles", "-Wl,-e,observer_step", "observer.o", "-lm", "-o", "image"]
    call("arm-none-eabi-gcc", *CORTEX_M4, *linking, cwd=tmp_path)
    text = int(call("arm-none-eabi-size", tmp_path / "image").split()[6])
    lines = (tmp_path / "observer.su").read_text().splitlines()
    stack = sum(int(line.split()[-2]) for line in lines if "self_test" not in line)
    stated = dict(re.findall(r"OBSERVER_(\w+)_BYTES (\d+)", (tmp_path / "observer.h").read_text()))
    assert 0.3 * int(stated["FLASH"]) < text <= int(stated["FLASH"])
    assert 0.3 * int(stated["STACK"]) < stack <= int(stated["STACK"])


def graph_of(names, double):
    a, b = ca.vertsplit(argument := ca.SX.sym("a", 2))
    codes = [(name, getattr(ca, f"OP_{name.upper()}")) for name in names]
    rows = [ca.SX.unary(c, a) if n in symbolic.UNARY else ca.SX.binary(c, a, b) for n, c in codes]
    function, ops = ca.Function("f", [argument], [ca.vertcat(*rows)]), Recorder(2, 2)
    ops.store(ops.memory(1), ops.u_prev[:1])
    tape = ops.finish(x_hat=ops.call(Routine(function, 1), ops.y))
    return function, onnx_file._model(tape, "step", double, {})


@pytest.mark.parametrize("double", [False, True])
def test_each_of_casadis_operations_in_a_file_and_in_onnx(double):
    lacking = {"erfinv", "erf"} if double else {"erfinv"}
    names = [name for name in symbolic.UNARY + symbolic.BINARY if name not in lacking]
    values = [-2.75, -1, -0.5, -(2**-30), 0, 2**-30, 0.25, 1, 3.5]
    points = np.array([(a, b) for a in values for b in values if abs(b) != 2**-30])
    function, model = graph_of(names, double)
    expected = function(points.T).full()
    assert_allclose(symbolic.tabulate(function).function("again")(points.T), expected, rtol=0)
    session = OnnxEstimator(open_session(model.SerializeToString()))
    found = session.play(points[None], points[None])["x_hat"][0].T
    for name, row, wanted in zip(names, found, expected, strict=True):
        known = np.isfinite(wanted)
        assert_allclose(row[known], wanted[known], rtol=1e-13 if double else 2e-6, err_msg=name)


def test_what_a_target_lacks_is_named(tmp_path, monkeypatch):
    for name in ("erf", "erfinv"):
        with pytest.raises(nc.NloxError, match=f"operation '{name}'"):
            graph_of([name], double=True)
    with pytest.raises(nc.NloxError, match="quadratic program"):
        nc.to_onnx(nc.MHE(AWKWARD["empty tank"], horizon=2), tmp_path / "f")
    with pytest.raises(nc.NloxError, match="no plain ONNX variant"):
        nc.to_onnx(nc.EKF(linear.plant), tmp_path / "f", variant="plain")
    with pytest.raises(nc.NloxError, match="RiccatiEKF runs an integrator"):
        nc.to_casadi(nc.RiccatiEKF(bioreactor.plant))
    monkeypatch.setattr(check, "MAX_OPERATIONS", 100)
    for export in (nc.to_onnx, nc.to_c, nc.to_fmu):
        with pytest.raises(nc.NloxError, match="takes up to 100"):
            export(nc.UKF(linear.plant), tmp_path / "f")
    assert not list(tmp_path.iterdir())


def test_a_wrong_export_of_a_filter_is_not_handed_over(tmp_path, monkeypatch):
    monkeypatch.setitem(onnx_math.FUNCTIONS, "sqrt", lambda _, a: a)
    with pytest.raises(nc.NloxError, match="differs from the UKF"):
        nc.to_onnx(nc.UKF(linear.plant), tmp_path / "f.onnx")
    assert not list(tmp_path.iterdir())
