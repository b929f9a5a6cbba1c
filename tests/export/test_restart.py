"""A damaged state restarts cold, with a flag, in every export."""

import ctypes
import json
import re
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.export import compiler
from nlox_ctrl.export.estimators import open_session
from tests.core.observers import random_observer
from tests.filters import linear

RELEASED = Path(__file__).parents[1] / "compatibility" / "format_1" / "linear.nlox"


def in_python(estimator, _folder):
    def step(state, y, u):
        result, following = estimator.assess_step(state, y, u)
        return result.x_hat, following, result.status

    return step


def in_casadi(estimator, folder):
    nc.to_casadi(estimator, folder / "e.casadi")
    function = ca.Function.load(str(folder / "e.casadi"))

    def step(state, y, u):
        out = function(state=state, y=y, u_prev=u)
        return out["x_hat"].full().ravel(), out["next_state"].full().ravel(), int(out["status"])

    return step


def in_onnx(estimator, folder):
    nc.to_onnx(estimator, folder / "e.onnx")
    session = open_session(str(folder / "e.onnx"))

    def step(*arrays):
        feed = dict(zip(["state", "y", "u_prev"], (np.float32([a]) for a in arrays), strict=True))
        x_hat, following, status = session.run(["x_hat", "next_state", "status"], feed)
        return x_hat[0], following[0], status.item()

    return step


def in_c(estimator, folder):
    nc.to_c(estimator, folder, name="e", compile=False)
    with compiler.built({n: (folder / n).read_text() for n in ("e.c", "e.h")}) as (library, _):
        function = library.e_step

    def step(*arrays):
        state, y, u = (np.array(a, np.float32) for a in arrays)
        x_hat = np.empty(len(estimator.x_names), np.float32)
        status = function(*(ctypes.c_void_p(a.ctypes.data) for a in (state, y, u, x_hat)))
        return x_hat, state, status

    return step


@pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
@pytest.mark.parametrize("export", [in_python, in_casadi, in_onnx, in_c])
@pytest.mark.parametrize("kind", ["trained", "released", "unguarded", "filter"])
def test_a_damaged_state_restarts_cold(kind, export, request, tmp_path):
    estimator = {
        "trained": lambda: request.getfixturevalue("reactor_observer"),
        "released": lambda: nc.load(RELEASED),
        "unguarded": lambda: random_observer("paper"),
        "filter": lambda: nc.EKF(linear.plant, **linear.SETTINGS),
    }[kind]()
    step, (y, u, _) = export(estimator, tmp_path), (group.mean for group in estimator.signals)
    cold, fresh, status = step(0 * estimator.initial_state(), y, u)
    _, warm, later = step(fresh, 1.01 * y, u)
    assert not (status | later) & nc.Status.RESTARTED
    for entry, damage in ((0, 1e20), (len(warm) // 2, np.nan), (-1, -np.inf)):
        state = warm.copy()
        state[entry] = damage
        x_hat, following, status = step(state, y, u)
        assert status == nc.Status.RESTARTED | nc.Status.WARMING_UP
        np.testing.assert_array_equal(x_hat, cold)
        np.testing.assert_array_equal(step(following, y, u)[0], step(fresh, y, u)[0])


def test_exports_say_where_the_status_of_each_signal_lies(reactor_observer, tmp_path):
    steps = in_c(reactor_observer, tmp_path), in_onnx(reactor_observer, tmp_path)
    [index] = re.findall(r"E_BY_SIGNAL (\d+)", (tmp_path / "e.h").read_text())
    metadata = open_session(str(tmp_path / "e.onnx")).get_modelmeta().custom_metadata_map
    assert json.loads(metadata["by_signal"]) == int(index)
    for step in steps:
        state = step(reactor_observer.initial_state(), [np.nan, -9999], [5, 90])[1]
        assert state[int(index) :].tolist() == [2, 4] + [0] * 8
