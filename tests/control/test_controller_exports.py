import ctypes
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import nlox_ctrl as nc
from benchmarks import cortex_m4
from nlox_ctrl.export.c_files import CompiledObserver
from nlox_ctrl.export.compiler import built
from nlox_ctrl.export.estimators import CasadiEstimator
from tests.control.plants import lags, room
from tests.export.c_program import WARNINGS
from tests.export.signals import call, needs

QUIETLY = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")


@pytest.fixture(scope="module")
def played(thermostat):
    """Rows of y, u_prev and the set-point, with faults; then Python's inputs and status."""
    run = nc.closed_loop(room(), thermostat, seed=5).run
    y, u_prev, wanted = run.y.copy(), np.vstack([[10, 3], run.u[:-1]]), np.full((len(run), 1), 21.5)
    y[[0, 7, 8]], y[12], y[15], u_prev[20], u_prev[24, 1] = np.nan, 1e6, np.inf, np.nan, 50
    state, moves = thermostat.initial_state(), []
    for row in zip(y, u_prev, wanted, strict=True):
        move, state = thermostat.step(state, *row[:2], {"air": row[2]})
        moves.append(move)
    return (y, u_prev, wanted), np.array([m.u for m in moves]), [m.status for m in moves]


@pytest.fixture(autouse=True)
def unoptimised(monkeypatch):
    """The host's optimiser would take most of these tests' time."""
    for name in ("_LONG", "_VERY_LONG"):
        monkeypatch.setattr(f"nlox_ctrl.export.compiler.{name}", 0)


@needs("gcc")
def test_the_c_step_has_its_signature_and_needs_libm_alone(thermostat, played, tmp_path):
    source = nc.to_c(thermostat, tmp_path, name="loop", double=True, compile=False)
    signature = "double *state, const double *y, const double *u_prev, const double *setpoints"
    assert f"int loop_step({signature}, double *u);" in source.with_suffix(".h").read_text()
    call("gcc", "-std=c99", *WARNINGS, "-fPIC", "-c", source, cwd=tmp_path)
    symbols = call("nm", "loop.o", cwd=tmp_path).decode().splitlines()
    assert not [line for line in symbols if line.split()[-2] in "bBC"]
    needed = {line.split()[-1] for line in symbols if line.split()[-2] == "U"}
    libm = {"fabs", "floor", "fmax", "fmin", "fmod", "sqrt", "pow"}
    assert needed <= libm | {"memcpy", "memset", "_GLOBAL_OFFSET_TABLE_", "__stack_chk_fail"}

    call("gcc", "-shared", "loop.o", "-o", "loop.so", "-lm", cwd=tmp_path)
    step, (tables, expected, status) = ctypes.CDLL(tmp_path / "loop.so").loop_step, played
    state, u = np.zeros_like(thermostat.initial_state()), np.empty(2)
    assert status[11:13] == [0, 3]
    for k, row in enumerate(zip(*tables, strict=True)):
        assert step(state.ctypes, *(values.ctypes for values in row), u.ctypes) == status[k]
        np.testing.assert_allclose(u, expected[k], atol=1e-8)

    # Whatever it is given, the input stays within its limits.
    rng, wild = np.random.default_rng(0), [np.nan, np.inf, -np.inf, 1e300, -1e30, 1e6, 0, 20]
    for _ in range(300):
        row, before = [rng.choice(wild, size) for size in (1, 2, 1)], u[1]
        row[1][1] = before
        step(state.ctypes, *(values.ctypes for values in row), u.ctypes)
        assert max(0, before - 2) <= u[1] <= min(12, before + 2)


@pytest.mark.skipif(not cortex_m4.available(), reason="needs arm-none-eabi-gcc and QEMU")
def test_it_runs_on_a_cortex_m4_within_its_stated_memory(thermostat, played, tmp_path):
    single, (tables, expected, status) = nc.to_c(thermostat, tmp_path, name="loop"), played
    run = cortex_m4.emulate(single, tables, [2], level="-Os")
    np.testing.assert_allclose(run.results, expected, atol=5e-3)
    np.testing.assert_array_equal(run.status, status)
    header = single.with_suffix(".h").read_text()
    flash, stack = (int(header.split(f"_{k}_BYTES")[1].split()[0]) for k in ("FLASH", "STACK"))
    assert run.self_test == 0
    assert flash / 3 < run.flash <= flash and stack / 3 < run.stack <= stack
    assert run.instructions.min() > 10_000 and run.instructions.max() < 20_000_000


@pytest.mark.skipif(not cortex_m4.available(), reason="needs arm-none-eabi-gcc and QEMU")
def test_an_observer_runs_on_a_cortex_m4(bioreactor_observer, bioreactor_runs, tmp_path):
    y, u = bioreactor_runs[0].y[:40], bioreactor_runs[0].u[:40]
    source = nc.to_c(bioreactor_observer, tmp_path, compile=False)
    run = cortex_m4.emulate(source, [y, np.roll(u, 1, axis=0)], [2], level="-Os")
    np.testing.assert_allclose(run.results, bioreactor_observer.run(y, u), atol=1e-5)
    assert run.self_test == 0


@needs("gcc")
def test_single_precision_solves_at_soft_limits_that_contradict_each_other(tmp_path):
    """Many constraints bind at once, which makes the interior-point method's matrix stiff."""
    limits = {"inner": (0.7, 0.8), "outer": (0.9, 1.0)}
    task = nc.Task(
        {"outer": (1.5, 0.2, 1.2)}, samples=45, limits=limits, rate_limits={"drive": 0.2}
    )
    controller = nc.Controller(nc.EKF(lags()), nc.MPC(lags(), task, nc.MPCSettings(moves=6)))
    source = nc.to_c(controller, tmp_path, name="loop", compile=False)
    with built({file.name: file.read_text() for file in source.parent.iterdir()}) as (library, _):
        export = CompiledObserver(library, controller.record(), "loop", double=False)
        status = export.play(*controller.probe(1, 45, faults=True))["status"]
    assert (status == controller.statuses.LIMIT_PASSED).all()


def test_the_saved_casadi_function_takes_previews(thermostat, tmp_path):
    nc.to_casadi(thermostat, tmp_path / "loop.casadi")
    function, cold = ca.Function.load(str(tmp_path / "loop.casadi")), thermostat.initial_state()
    given = {"state": 0 * cold, "y": 20, "u_prev": [10, 5], "setpoints": 20}
    # Six samples: five moves and the dead time. NaN holds the value before it.
    ahead = {"preview": [np.nan, 22, *[np.nan] * 3], "forecast": [9, 7, *[np.nan] * 4]}
    told = {"setpoints": {"air": [20, 20, 22]}, "forecast": {"outside": [9, 7]}}
    found = [function(**given, **more)["u"].full().ravel() for more in ({}, ahead)]
    for u, more in zip(found, ({"setpoints": {"air": 20}}, told), strict=True):
        np.testing.assert_allclose(u, thermostat.step(cold, [20], [10, 5], **more)[0].u)
    assert found[1][1] > found[0][1] + 0.5


@needs("gcc")
def test_the_fmu_gives_the_same_inputs(thermostat, played, tmp_path):
    fmpy = pytest.importorskip("fmpy")
    path, (tables, expected, _) = nc.to_fmu(thermostat, tmp_path / "loop.fmu"), played
    described = fmpy.read_model_description(path)
    places = {variable.name: variable.valueReference for variable in described.modelVariables}
    given = [places[name] for name in ("y.air", "u_prev.outside", "u_prev.heat", "setpoints.air")]
    unit = fmpy.instantiate_fmu(fmpy.extract(path, tmp_path / "open"), described, "CoSimulation")
    unit.setupExperiment(startTime=0)
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    for k, row in enumerate(np.hstack(tables)):
        unit.setReal(given, row)
        unit.doStep(k, 1)
        assert unit.getReal([places["u.heat"]]) == pytest.approx([expected[k, 1]], abs=1e-8)
    unit.freeInstance()


def test_what_c_or_onnx_cannot_hold_is_refused_with_the_remedy(thermostat, tmp_path):
    def changed(**settings):
        mpc = nc.MPC(room(), thermostat.mpc.task, replace(thermostat.mpc.settings, **settings))
        return nc.Controller(thermostat.estimator, mpc)

    with pytest.raises(nc.NloxError, match="CasADi"):
        nc.to_onnx(thermostat, tmp_path / "loop.onnx")
    with pytest.raises(nc.NloxError, match="Leave `solver` out"):
        nc.to_c(changed(solver="ipopt"), tmp_path)
    with pytest.raises(nc.NloxError, match=r"on the stack.*`horizon`"):
        nc.to_c(changed(horizon=150, moves=20), tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_solver_that_controls_badly_is_not_exported(tmp_path):
    """With one move, the input is constant over a horizon that is far longer than the lags."""
    task, plant = nc.Task({"twice": (1.0, 2.0)}, samples=30, move_weight=0.01), lags()
    mpc = nc.MPC(plant, task, nc.MPCSettings(moves=1))
    with pytest.raises(nc.NloxError, match=r"worse than IPOPT.*`moves`"):
        nc.to_c(nc.Controller(nc.EKF(plant), mpc), tmp_path, compile=False)
    assert not list(tmp_path.iterdir())


def test_an_export_that_differs_from_python_is_noticed(thermostat):
    export = CasadiEstimator(nc.to_casadi(thermostat))
    right = export.advance
    export.advance = lambda state, y, *rest: right(state, y + 0.01, *rest)
    assert 1e-4 < thermostat.close_loop("export", export, True) < 0.1


@QUIETLY
@needs("gcc")
def test_the_command_exports_a_controller_learned_from_logs(nlox, tmp_path):
    logs = [replace(run, x=None, x_names=None) for run in nc.simulate(lags(), 8, 100)]
    nc.train(logs, steps=100, progress=False).save(tmp_path / "learned.nlox")
    (tmp_path / "loop.py").write_text(
        "import nlox_ctrl as nc\ntask = nc.Task({'twice': 2.0}, samples=10, move_weight=30)"
    )
    command = ["export", tmp_path / "learned.nlox", "--to", "c", "-o", tmp_path, "--double"]
    status, _, error = nlox(*command, "--control", tmp_path / "loop.py")
    assert status == 0, error
    assert "const double *setpoints" in (tmp_path / "learned.h").read_text()
    for flags, cause in [
        (["--back-off", "0.9"], "--control"),
        (["--control", f"{tmp_path / 'loop.py'}:mpc"], "task"),
        (["--control", tmp_path / "loop.py", "--hold-on", "warm"], "warming_up"),
        (["--control", "bioreactor"], "dt"),
    ]:
        status, _, error = nlox(*command, *flags)
        assert status and cause in error


@QUIETLY
@pytest.mark.parametrize("options", [{"lab_delay": 2}, {"plant": lags()}])
def test_an_observer_with_lab_results_or_with_a_filter_exports_in_a_controller(options):
    runs = nc.simulate(lags(), 6, 100)
    estimator = nc.train(runs, structure="linear", steps=20, progress=False, **options)
    mpc = nc.MPC(lags(), nc.Task({"outer": 1.0}, samples=10), nc.MPCSettings(horizon=4))
    controller = nc.Controller(estimator, mpc)
    function, state = nc.to_casadi(controller), controller.initial_state()
    for k, (y, u) in enumerate(zip(runs[0].y[:30], runs[0].u, strict=False)):
        lab = {"lab": runs[0].x[k - 2] + 0.01} if "lab_delay" in options and k % 5 == 4 else {}
        out = function(state=state, y=y, u_prev=u, setpoints=1.0, **lab)
        move, state = controller.step(state, y, u, **lab)
        np.testing.assert_allclose(out["x_hat"].full().ravel(), move.estimate.x_hat, atol=1e-9)
        np.testing.assert_allclose(out["u"].full().ravel(), move.u, atol=1e-8)


@needs("gcc")
def test_the_solver_leaves_its_usual_names_free(thermostat, tmp_path):
    source = nc.to_c(thermostat, tmp_path, name="loop", compile=False)
    own = "enum { QP_SUCCESS, QP_MAX_ITER };\nstruct casadi_qp_data { int n; };\n"
    (tmp_path / "both.c").write_text(f'{own}#include "{source.name}"\n')
    call("gcc", "-std=c99", "-fsyntax-only", "both.c", cwd=tmp_path)
