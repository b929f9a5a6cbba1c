"""The ways to pass lab results, and the rest of the package with an observer that takes them."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import nlox_ctrl as nc
from nlox_ctrl.export.estimators import as_estimator
from tests.export.signals import needs
from tests.lab.conftest import DELAY, rms, sampled, tank, trained


@pytest.fixture(scope="module")
def given(service):
    return (
        service.y[:200],
        service.u[:200],
        sampled(service.x[:200] + np.array([0.1, -0.05]), 7, 12),
    )


def stepped(step, state, y, u, lab, **options):
    estimates, arrived = [], np.vstack([np.full((DELAY, 2), np.nan), lab])
    for k in range(len(y)):
        x_hat, state = step(state, y[k], u[k - 1], lab=arrived[k], **options)
        estimates.append(getattr(x_hat, "x_hat", x_hat))
    return np.array(estimates)


def test_step_run_and_assess_agree(soft_sensor, given):
    (y, u, lab), cold = given, soft_sensor.initial_state()
    expected = soft_sensor.run(y, u, lab=lab)
    assert np.array_equal(stepped(soft_sensor.step, cold, *given, lab_age=DELAY), expected)
    assert np.array_equal(stepped(soft_sensor.assess_step, cold, *given, level=0.6), expected)
    batch = soft_sensor.assess([y, y], [u, u], lab=[lab * np.nan, lab])
    assert np.allclose(batch.x_hat, [soft_sensor.run(y, u), expected], rtol=1e-12)


def test_results_on_their_way_go_on_with_the_state(soft_sensor, given):
    (y, u, lab), state, parts = given, soft_sensor.initial_state(), []
    for a, b in pairwise([0, 13, 14, 14, 16, 97]):
        rows = slice(a, b)
        x_hat, state = soft_sensor.run(
            y[rows], u[rows], lab=lab[rows], state=state, u_prev=u[a - 1]
        )
        parts.append(x_hat)
    pair = soft_sensor.run([y[97:103]] * 2, [u[97:103]] * 2, state=state, u_prev=u[96])[0]
    for k in range(97, 103):
        x_hat, state = soft_sensor.step(state, y[k], u[k - 1])
        parts.append([x_hat])
    expected = soft_sensor.run(y, u, lab=lab)[:103]
    assert np.array_equal(np.concatenate(parts), expected)
    assert np.allclose(pair, expected[97:], rtol=1e-12)
    assert len(soft_sensor.fingerprint) == 32
    assert state.shape == soft_sensor.initial_state().shape


def test_a_waiting_result_gives_way_for_one_sample_and_keeps_its_age(soft_sensor, given):
    (y, u, lab), cold = given, soft_sensor.initial_state()
    _, state = soft_sensor.run(y[:17], u[:17], lab=lab[:17], state=cold)
    _, state = soft_sensor.step(state, y[17], u[16], lab={"purity": lab[19, 0]}, lab_age=0)
    arrivals, ages = np.full((2, 19, 2), np.nan)
    arrivals[17], arrivals[18, 0], ages[17:, 0] = (lab[19, 0], lab[12, 1]), lab[12, 0], (0, 6)
    expected = soft_sensor.run(y[:19], u[:19], lab=arrivals, lab_age=ages)[18]
    assert np.array_equal(soft_sensor.step(state, y[18], u[17])[0], expected)


def test_a_table_of_results_is_matched_by_name_and_time(soft_sensor, given):
    y, u, lab = given
    times = pd.date_range("2025-01-01", periods=200, freq="min", tz="UTC")
    log = pd.DataFrame({"feed": u[:, 0], "level": y[:, 0], "colour": lab[:, 1]}, times)
    expected = soft_sensor.run(y, u, lab=lab * [np.nan, 1])
    sheet = log[["colour"]].dropna().iloc[::-1].shift(freq="-20s").tz_convert("Asia/Tokyo")
    for form in (log, log["colour"], sheet, sheet["colour"], {"colour": lab[:, 1]}):
        assert np.array_equal(soft_sensor.run(log, lab=form), expected)
    both = {"purity": pd.Series(lab[:, 0], times).dropna(), "colour": sheet["colour"]}
    assert np.array_equal(soft_sensor.run(log, lab=both), soft_sensor.run(y, u, lab=lab))
    assert np.array_equal(soft_sensor.run(log, lab={}), soft_sensor.run(log))
    assert np.array_equal(soft_sensor.run(log[:1], lab=sheet[:0]), expected[:1])
    with pytest.warns(nc.NloxWarning, match="sampled at no row"):
        assert np.array_equal(soft_sensor.run(log[:100], lab=sheet), expected[:100])
    with pytest.raises(nc.NloxError, match="time zone"):
        soft_sensor.run(log, lab=sheet.tz_localize(None))


def test_an_age_may_be_given_for_each_row_or_state(soft_sensor, given):
    y, u, lab = given
    expected = soft_sensor.run(y, u, lab=lab, lab_age=np.tile([DELAY, 2], (200, 1)))
    for ages in ({"colour": 2}, [DELAY, 2]):
        assert np.array_equal(soft_sensor.run(y, u, lab=lab, lab_age=ages), expected)
    by_row = soft_sensor.run(y, u, lab=lab, lab_age=np.full(200, 2))
    assert np.array_equal(by_row[:, 1], expected[:, 1])
    assert not np.array_equal(by_row[:, 0], expected[:, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lab": np.ones(200)}, r"shape \(200, 2\)"),
        ({"lab": np.ones((20, 2))}, r"shape \(200, 2\)"),
        ({"lab": {"purty": np.ones(200)}}, "purity"),
        ({"lab": pd.DataFrame({"a": [1.0] * 200, "b": 2.0})}, "none is one of the states"),
        ({"lab": [["<0.1", "2"]] * 200}, "real numbers"),
        ({"lab": np.ones((200, 2)), "lab_age": np.ones(7)}, "lab_age must be"),
        ({"lab": np.ones((200, 2)), "lab_age": 150 - np.arange(200)}, "row 151.*in the future"),
    ],
)
def test_bad_results_are_refused(soft_sensor, given, options, message):
    with pytest.raises(nc.NloxError, match=message):
        soft_sensor.run(*given[:2], **options)


def test_what_cannot_take_results_says_so(soft_sensor, given):
    y, u, lab = given
    plain = nc.Observer(soft_sensor.model, 60.0, {})
    with pytest.raises(nc.NloxError, match="lab_delay="):
        plain.run(y, u, lab=lab)
    with pytest.raises(nc.NloxError, match="lab_delay="):
        plain.step(plain.initial_state(), y[0], lab=[1, 2])
    with pytest.raises(nc.NloxError, match="in the future"):
        soft_sensor.step(soft_sensor.initial_state(), y[0], lab=[1, 2], lab_age=-1)
    for delay in (-1, 2.5, True, 10**6):
        with pytest.raises(nc.NloxError, match="lab_delay"):
            nc.train(tank(500, 0), lab_delay=delay)
    with pytest.raises(nc.NloxError, match="runs with states"):
        nc.train(nc.Trajectory(y, u, dt=1.0), lab_delay=3)


@pytest.mark.parametrize("target", ["onnx", "casadi"])
def test_exports_take_results(soft_sensor, given, tmp_path, target):
    getattr(nc, f"to_{target}")(soft_sensor, path := tmp_path / f"sensor.{target}")
    export = as_estimator(path)
    found = stepped(export.step, export.initial_state(), *given, lab_age=DELAY)
    assert np.allclose(found, soft_sensor.run(*given[:2], lab=given[2]), atol=1e-4)
    assert path.stat().st_size < 1e6


def test_long_temporaries_share_the_stack(soft_sensor, tmp_path):
    header = nc.to_c(soft_sensor, tmp_path, compile=False).with_suffix(".h").read_text()
    stack = int(re.search(r"STACK_BYTES (\d+)", header)[1])
    assert stack < 5 * 4 * len(soft_sensor.initial_state())


@needs("gcc")
def test_the_fmu_and_its_c_take_results(soft_sensor, given, tmp_path):
    fmpy = pytest.importorskip("fmpy")
    y, u, lab = given
    path = nc.to_fmu(soft_sensor, tmp_path / "sensor.fmu")
    folder = fmpy.extract(path, tmp_path / "unpacked")
    description = fmpy.read_model_description(folder)
    places = {v.name: v.valueReference for v in description.modelVariables}
    fmu = fmpy.instantiate_fmu(folder, description)
    fmu.setupExperiment(startTime=0.0)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    found = []
    for k, arrived in enumerate(np.vstack([np.full((DELAY, 2), np.nan), lab])[: len(y)]):
        inputs = [places[name] for name in ("y.level", "u_prev.feed", "lab.purity", "lab.colour")]
        fmu.setReal(inputs, [*y[k], *u[k - 1], *arrived])
        found.append(fmu.getReal([places["x_hat.purity"], places["upper.colour"]]))
        fmu.doStep(60.0 * k, 60.0)
    fmu.freeInstance()
    expected = soft_sensor.assess(y, u, lab=lab)
    assert np.allclose(found, np.column_stack([expected.x_hat[:, 0], expected.upper[:, 1]]), 1e-9)


def test_retraining_and_pytorch_keep_the_feedback(soft_sensor, service):
    module, x = nc.to_torch(soft_sensor), service.x + np.array([0.4, 0])
    assert np.allclose(module(service.y, service.u).detach(), soft_sensor.run(service.y, service.u))
    with pytest.warns(nc.NloxWarning):
        returned = module.to_observer(tank(1000, 3))
    for observer in (returned, trained(tank(1500, 3), start=soft_sensor, structure="default")):
        assert observer.lab_delay == DELAY
        assert rms((observer.run(service.y, service.u, lab=sampled(x)) - x)[300:, 0]) < 0.08
    assert (
        trained(tank(1500, 3), start=soft_sensor, structure="default", lab_delay=9).lab_delay == 9
    )


def test_it_is_compared_and_diagnosed_as_without_results(soft_sensor, service):
    plain = nc.Observer(soft_sensor.model, 60.0, soft_sensor.info)
    scores = nc.compare({"lab": soft_sensor, "plain": plain}, [service[:300]])
    assert scores["lab"].score.rsse == scores["plain"].score.rsse
    assert str(nc.diagnose(soft_sensor, runs=[service])) == str(nc.diagnose(plain, runs=[service]))
