import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytest

import nlox_ctrl as nc
from tests.export.c_program import WARNINGS
from tests.export.signals import assert_agrees, by_output, call, faulty, needs, step_rows

fmpy = pytest.importorskip("fmpy")
validation = pytest.importorskip("fmpy.validation")
pytestmark = needs("gcc")


class Unit:
    """An FMU, instantiated by FMPy."""

    def __init__(self, path, start=0.0):
        folder = fmpy.extract(path, tempfile.mkdtemp(dir=path.parent))
        description = fmpy.read_model_description(folder)
        self.variables = description.modelVariables
        self.fmu = fmpy.instantiate_fmu(folder, description)
        self.fmu.setupExperiment(startTime=start)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def _reals(self, causality):
        return [v.valueReference for v in self.variables[:-1] if v.causality == causality]

    def set(self, row):
        self.fmu.setReal(self._reals("input"), row)

    def get(self):
        return self.fmu.getReal(self._reals("output")) + self.fmu.getInteger([0])

    def play(self, rows, start=0.0, substeps=1, dt=0.1):
        """Return the outputs after each sample time's last substep."""
        found, step = [], dt / substeps
        for row in rows:
            self.set(row)
            for _ in range(substeps):
                self.fmu.doStep(start, step)
                start += step
            found.append(self.get())
        return np.array(found)


@pytest.fixture(scope="module")
def path(reactor_observer, tmp_path_factory):
    return nc.to_fmu(reactor_observer, tmp_path_factory.mktemp("fmu") / "my reactor.fmu")


@pytest.mark.parametrize(("start", "substeps"), [(0.0, 1), (1000.05, 3)])
def test_agrees_with_the_observer(path, reactor_observer, reactor_tests, start, substeps):
    y, u = faulty(reactor_tests[0])
    table = Unit(path, start).play(step_rows(y, u), start, substeps)
    assert_agrees(reactor_observer, y, u, by_output(reactor_observer, table), double=True)


def test_agrees_with_no_inputs_and_no_bands(shaped, tmp_path):
    observer, run = shaped("no_inputs")
    y, u = faulty(run)
    table = Unit(nc.to_fmu(observer, tmp_path / "o.fmu")).play(step_rows(y, u))
    assert_agrees(observer, y, u, by_output(observer, table), double=True)


def test_fmpy_simulates_it_by_name(path, reactor_observer):
    starts = {"y.E": 0.3, "y.P": 0.08, "u_prev.F_B": 5.0, "u_prev.T_R": 90.0}
    result = fmpy.simulate_fmu(path, stop_time=2.0, output_interval=0.2, start_values=starts)
    expected = reactor_observer.run([[0.3, 0.08]] * 20, [[5.0, 90.0]] * 20)[:, 0]
    np.testing.assert_allclose(result["x_hat.A"], expected[[0, *range(1, 20, 2)]], atol=1e-12)


def test_outputs_answer_before_the_step_and_the_state_can_be_restored(path, reactor_tests):
    unit, rows = Unit(path), step_rows(reactor_tests[0].y, reactor_tests[0].u)
    unit.play(rows[:10])
    saved = unit.fmu.getFMUstate()
    unit.set(rows[10])
    early = unit.get()
    first = unit.play(rows[10:20], 1.0)
    unit.fmu.setFMUstate(saved)
    unit.fmu.freeFMUstate(saved)
    np.testing.assert_array_equal(unit.play(rows[10:20], 1.0), first)
    np.testing.assert_array_equal(early, first[0])


def test_misuse_is_an_error(path):
    fmu = Unit(path).fmu
    for misuse in (
        lambda: fmu.setReal([4], [1.0]),
        lambda: fmu.getReal([999]),
        lambda: fmu.doStep(0.0, np.inf),
        lambda: fmu.doStep(50.0, 0.1),
    ):
        with pytest.raises(fmpy.fmi1.FMICallException):
            misuse()


def test_description_is_valid_and_its_sources_fit_the_standard_headers(case, tmp_path):
    path = nc.to_fmu(case[0], tmp_path / "o.fmu", compile=False)
    assert validation.validate_fmu(path) == []
    zipfile.ZipFile(path).extractall(tmp_path)
    headers = Path(fmpy.__file__).parent / "c-code"
    flags = ["-std=c99", *WARNINGS, "-fsyntax-only"]
    call("gcc", *flags, f"-I{headers}", tmp_path / "sources" / "o_fmi2.c")


def test_names_and_units_stay_text(small, tmp_path):
    description = fmpy.read_model_description(nc.to_fmu(small, tmp_path / "o.fmu", compile=False))
    units = {variable.name: variable.unit for variable in description.modelVariables}
    assert units["y.<T&P>'"] == 'µ"<m>*/'
    assert units["x_hat.{{ x }} %s @1"] == "°C"
    assert {"u_prev.Füllstand 温度 ??/", "u_prev.line\\nbreak\\x01\\"} < units.keys()


def test_units_are_given_in_base_units(tmp_path):
    plant = nc.Plant(
        states=[nc.State("T", (0, 90), "°C"), nc.State("n", (0, 900), "rpm")],
        inputs=[nc.Input("feed", (0, 1), "m3/h")],
        outputs=[nc.Output("T", "°C", noise=0.1), nc.Output("n", "rpm", noise=1)],
        dynamics=lambda x, u, p: [u.feed - x.T, -x.n],
        dt=0.1,
    )
    path = nc.to_fmu(nc.EKF(plant), tmp_path / "o.fmu", compile=False)
    base = {unit.name: unit.baseUnit for unit in fmpy.read_model_description(path).unitDefinitions}
    assert (base["°C"].K, base["°C"].factor, base["°C"].offset) == (1, 1, 273.15)
    assert (base["rpm"].rad, base["rpm"].s) == (1, -1)
    assert (base["m3/h"].m, base["m3/h"].s) == (3, -1)
    assert (base["rpm"].factor, base["m3/h"].factor) == pytest.approx((np.pi / 30, 1 / 3600))


def test_an_input_with_no_value_starts_at_a_number(tmp_path):
    observer = nc.load(Path(__file__).parents[1] / "compatibility/format_2/lab.nlox")
    unit = Unit(nc.to_fmu(observer, tmp_path / "o.fmu"))
    starts = {v.name: float(v.start) for v in unit.variables if v.causality == "input"}
    assert np.isfinite(list(starts.values())).all() and starts["lab.purity"] == -1e30
    y, u = np.array([[0.1], [np.nan], [0.3]]), np.full((3, 1), 0.2)
    for k, wanted in enumerate(observer.run(y, u)):
        unit.fmu.setReal([0, 1], [np.nan_to_num(y[k, 0], nan=-1e30), 0.2])
        unit.fmu.doStep(k * observer.dt, observer.dt)
        np.testing.assert_allclose(unit.get()[:2], wanted, atol=1e-9)
