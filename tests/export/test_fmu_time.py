"""When an FMU's outputs answer, in the call orders that FMI 2 allows, as FMPy makes them."""

import ctypes

import numpy as np
import pytest

import nlox_ctrl as nc
from tests.export.signals import needs, step_rows

fmpy = pytest.importorskip("fmpy")
pytestmark = needs("gcc")
INPUTS, X_HAT, DT = [0, 1], [2], 0.1
KINDS = ["ModelExchange", "CoSimulation"]


@pytest.fixture(scope="module")
def case(shaped, tmp_path_factory):
    """An unpacked FMU, the rows of its inputs, and the observer's estimate for each."""
    observer, run = shaped("one_sensor")
    folder = tmp_path_factory.mktemp("fmu")
    fmpy.extract(nc.to_fmu(observer, folder / "o.fmu"), unpacked := folder / "o")
    return unpacked, step_rows(run.y, run.u)[:30], observer.run(run.y, run.u)[:30, 0]


def started(case, kind):
    """Return an instance at time 0, and the list of what it logs."""
    logged = []
    callbacks = fmpy.fmi2.fmi2CallbackFunctions()
    callbacks.logger = fmpy.fmi2.fmi2CallbackLoggerTYPE(lambda *said: logged.append(said[2:]))
    description = fmpy.read_model_description(case[0])
    kind = {"ModelExchange": fmpy.fmi2.FMU2Model, "CoSimulation": fmpy.fmi2.FMU2Slave}[kind]
    fmu = kind(guid=description.guid, unzipDirectory=case[0], modelIdentifier="o")
    fmu.instantiate(callbacks=callbacks)
    fmu.setupExperiment(startTime=0.0)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    return fmu, logged


def event(fmu, time, *rows):
    """Pass through an event in which the inputs take each row in turn."""
    if time:
        fmu.setTime(time)
        fmu.enterEventMode()
    for row in rows:
        fmu.setReal(INPUTS, row)
        following = fmu.newDiscreteStates()[-1]
        [x_hat] = fmu.getReal(X_HAT)
    fmu.enterContinuousTimeMode()
    return x_hat, following


def simulated(case, kind, interval):
    unpacked, rows, _ = case
    names = [v.name for v in fmpy.read_model_description(unpacked).modelVariables]
    times = DT * np.arange(len(rows))
    table = np.rec.fromarrays([times, *rows.T], names=["time", *names[: len(INPUTS)]])
    options = {"stop_time": times[-1], "output_interval": interval, "record_events": False}
    return fmpy.simulate_fmu(unpacked, fmi_type=kind, input=table, **options)[names[X_HAT[0]]]


def test_model_exchange_answers_at_the_instant_of_the_sample(case):
    np.testing.assert_allclose(simulated(case, "ModelExchange", DT), case[2], atol=1e-12)


@pytest.mark.parametrize("parts", [1, 4])
def test_co_simulation_is_one_communication_step_late(case, parts):
    found = simulated(case, "CoSimulation", DT / parts)
    np.testing.assert_allclose(found[1::parts], case[2][:-1], atol=1e-12)
    assert "one communication step late" in fmpy.read_model_description(case[0]).description


def test_iterations_and_other_events_take_no_sample(case):
    (fmu, logged), (_, rows, expected), time = started(case, "ModelExchange"), case, 0.0
    for row, x_hat in zip(rows, expected, strict=True):
        found, following = event(fmu, time, row + 1, row - 1, row)
        assert (found, following) == pytest.approx((x_hat, time + DT), abs=1e-12)
        if time:
            event(fmu, time, row + 2)
            assert event(fmu, time, row) == (found, following)
        assert event(fmu, time + DT / 2, row + 3) == (found, following)
        time = following
    assert not logged


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("step", "words"), [(DT, None), (DT / 4, None), (2 * DT, b"longer than"), (0.07, b"not divide")]
)
def test_a_step_that_misses_samples_gets_one_warning(case, kind, step, words):
    fmu, logged = started(case, kind)
    for k in range(12):
        if kind == "CoSimulation":
            fmu.doStep(k * step, step)
        else:
            event(fmu, k * step, case[1][0])
    assert [said[:2] for said in logged] == [(1, b"logStatusWarning")] * bool(words)
    assert all(words in message and b"0.1" in message for *_, message in logged)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("damage", [np.nan, 1e20])
def test_a_damaged_state_restarts_cold(case, kind, damage):
    (fmu, _), (_, rows, expected) = started(case, kind), case

    def sample(k, row):
        if kind == "ModelExchange":
            return event(fmu, k * DT, row)[0], *fmu.getInteger([0])
        fmu.setReal(INPUTS, row)
        fmu.doStep(k * DT, DT)
        return *fmu.getReal(X_HAT), *fmu.getInteger([0])

    assert not any(sample(k, rows[k + 9])[1] & nc.Status.RESTARTED for k in range(5))
    saved = fmu.getFMUstate()
    # What is saved begins with the observer's state, before and after the latest sample.
    size = int((case[0] / "sources" / "o.h").read_text().split("STATE_SIZE ")[1].split()[0])
    numbers = ctypes.cast(saved, ctypes.POINTER(ctypes.c_double))
    numbers[4] = numbers[size + 4] = damage
    fmu.setFMUstate(saved)
    fmu.freeFMUstate(saved)
    x_hat, status = zip(*(sample(5 + k, rows[k]) for k in range(3)), strict=True)
    assert [bool(bits & nc.Status.RESTARTED) for bits in status] == [True, False, False]
    np.testing.assert_allclose(x_hat, expected[:3], atol=1e-12)


def test_between_samples_an_output_stays_the_last_estimate(case):
    (fmu, _), (_, rows, expected) = started(case, "CoSimulation"), case
    for k in range(50):
        fmu.setReal(INPUTS, rows[k // 5])
        fmu.doStep(k * DT / 5, DT / 5)
        assert fmu.getReal(X_HAT)[0] == pytest.approx(expected[k // 5], abs=1e-12)
