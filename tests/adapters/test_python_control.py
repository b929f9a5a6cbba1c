import sys

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.plants.sampled import discretise

control = pytest.importorskip("control")


def test_its_response_is_the_observers_run(reactor_observer, reactor_tests):
    system, run = nc.to_control(reactor_observer), reactor_tests[0][:60]
    assert system.input_labels == ["E", "P", "F_B", "T_R"] and system.dt == 0.1
    signals = np.hstack([run.y, run.u]).T
    response = control.input_output_response(system, 0.1 * np.arange(60), signals)
    np.testing.assert_allclose(response.outputs.T, reactor_observer.run(run.y, run.u), atol=1e-9)


def test_a_filter_starts_cold_from_zeros_too(reactor, reactor_tests):
    ekf, run = nc.EKF(reactor), reactor_tests[0][:10]
    signals = np.hstack([run.y, run.u]).T
    response = control.input_output_response(nc.to_control(ekf), 0.1 * np.arange(10), signals)
    np.testing.assert_allclose(response.outputs.T, ekf.run(run.y, run.u), atol=1e-9)


def test_it_closes_a_loop_by_signal_names(reactor, reactor_observer):
    advance = discretise(reactor)
    plant = control.nlsys(
        lambda _t, x, u, _p: advance(x, u, reactor.nominal_parameters).full().ravel(),
        lambda _t, x, _u, _p: x[[3, 5]],
        inputs=["F_B", "T_R"],
        outputs=["E", "P"],
        states=6,
        dt=0.1,
    )
    feedback = control.nlsys(
        None, lambda _t, _x, b, _p: 6 + 5 * (0.35 - b), inputs="B_hat", outputs="F_B", dt=0.1
    )
    outputs = ["E", "P", "F_B", "B_hat"]
    loop = control.interconnect(
        [plant, nc.to_control(reactor_observer), feedback],
        inputs="T_R",
        outputs=outputs,
        check_unused=False,
    )
    start = np.pad([0.4, 0.6], (0, loop.nstates - 2))
    table = control.input_output_response(loop, 0.1 * np.arange(30), 90.0, start).outputs.T
    u = np.column_stack([table[:, 2], np.full(30, 90.0)])
    np.testing.assert_allclose(table[:, 3], reactor_observer.run(table[:, :2], u)[:, 1], atol=1e-9)


def test_errors_name_the_fix(reactor_observer, monkeypatch):
    with pytest.raises(nc.NloxError, match="learned observer"):
        nc.to_control("reactor.nlox")
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(nc.NloxError, match="pip install control"):
        nc.to_control(reactor_observer)


@pytest.mark.parametrize("delay_inputs", [True, False])
def test_missing_signals_pass_through_an_interconnection(
    reactor_observer, reactor_tests, delay_inputs
):
    system = nc.to_control(reactor_observer, missing=True, delay_inputs=delay_inputs)
    loop = control.interconnect([system], inputs=system.input_labels, outputs=system.output_labels)
    y, u = reactor_tests[0].y[:30].copy(), reactor_tests[0].u[:30].copy()
    y[10:13, 0] = u[20, 1] = np.nan
    given = np.hstack([y, u if delay_inputs else np.roll(u, 1, axis=0)])
    signals = np.hstack([np.nan_to_num(given), np.isnan(given)]).T
    response = control.input_output_response(loop, 0.1 * np.arange(30), signals)
    np.testing.assert_allclose(response.outputs.T, reactor_observer.run(y, u), atol=1e-9)
    assert system.input_labels[-1] == ("T_R_missing" if delay_inputs else "T_R_prev_missing")
