import warnings

import casadi as ca
import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.plants.integration import flow

with warnings.catch_warnings(action="ignore"):
    do_mpc = pytest.importorskip("do_mpc")


def tanks(kind="continuous", symbols="SX", feedthrough=False):
    """A model with a vector state, a parameter, a time-varying one and a measured input."""
    model = do_mpc.model.Model(kind, symbols)
    h = model.set_variable("_x", "h", (2, 1))
    pump, leak = model.set_variable("_u", "pump"), model.set_variable("_p", "leak")
    rain = model.set_variable("_tvp", "rain")
    model.set_rhs("h", ca.vertcat(pump - leak * h[0] ** 2, leak * h[0] - 0.5 * h[1] + rain))
    model.set_meas("pump_meas", pump, meas_noise=False)
    model.set_meas("level", 2 * h[1] + (pump if feedthrough else 0))
    model.setup()
    return model


SIGNALS = {
    "dt": 0.5,
    "states": [nc.State("h_1", (0, 1)), nc.State("h_0", (0, 1), unit="m")],
    "inputs": [nc.Input("pump", (0, 1))],
    "parameters": [nc.Parameter("rain", 0.1), nc.Parameter("leak", 0.3)],
}


ONE_STATE = {"states": [nc.State("x", 1)], "inputs": [], "parameters": []}


def simulator_of(model, dt, x0, **constants):
    simulator = do_mpc.simulator.Simulator(model)
    simulator.settings.t_step = dt
    simulator.settings.integration_tool = "idas" if model.n_z else "cvodes"
    p, tvp = simulator.get_p_template(), simulator.get_tvp_template()
    for name, value in constants.items():
        (p if name in model.p.keys() else tvp)[name] = value  # noqa: SIM118 (not a dict)
    simulator.set_p_fun(lambda _: p)
    simulator.set_tvp_fun(lambda _: tvp)
    simulator.setup()
    simulator.x0 = np.array(x0)
    return simulator


@pytest.mark.parametrize(("kind", "symbols"), [("continuous", "MX"), ("discrete", "SX")])
def test_the_plant_moves_as_do_mpcs_simulator_does(kind, symbols):
    model = tanks(kind, symbols)
    plant = nc.from_do_mpc(model, **SIGNALS)
    assert (plant.x_names, plant.y_names, plant.units) == (("h_0", "h_1"), ("level",), {"h_0": "m"})
    (run,) = nc.simulate(plant, 1, 10)
    simulator = simulator_of(model, 0.5, run.x[0], leak=0.3, rain=0.1)
    measured = [simulator.make_step(u[:, None])[1] for u in run.u[:-1]]
    np.testing.assert_allclose(measured, run.y[1:], rtol=1e-6)
    np.testing.assert_allclose(simulator.data["_x"], run.x[:-1], rtol=1e-6)


def test_a_time_varying_parameter_can_be_an_input():
    inputs = [nc.Input("rain", (0, 1)), *SIGNALS["inputs"]]
    changes = {"inputs": inputs, "parameters": SIGNALS["parameters"][1:]}
    plant = nc.from_do_mpc(tanks("discrete"), **SIGNALS | changes)
    assert plant.u_names == ("pump", "rain")
    np.testing.assert_allclose(flow(plant)([1, 2], [3, 4], 0.3).full().ravel(), [2.7, 3.3])


def test_models_that_do_not_fit_are_refused():
    implicit = do_mpc.model.Model("continuous")
    x, z = implicit.set_variable("_x", "x"), implicit.set_variable("_z", "z")
    implicit.set_rhs("x", z)
    implicit.set_alg("z", x - 1)
    with pytest.raises(nc.NloxError, match="setup"):
        nc.from_do_mpc(implicit, **SIGNALS)
    implicit.setup()
    for model, changes, message in [
        (implicit, ONE_STATE, "algebraic states .'z'.*index above 1"),
        (tanks(), {"parameters": []}, r"\['leak', 'rain'\]"),
        (tanks(), {"outputs": ["levl"]}, "Did you mean 'level'"),
        (tanks(), {"states": {"h": 1}}, "list of nc.State"),
    ]:
        with pytest.raises(nc.NloxError, match=message):
            nc.from_do_mpc(model, **SIGNALS | changes)


@pytest.fixture(scope="module")
def backwards(reactor):
    """The reactor with every group of signals in reverse order, and its inputs measured."""
    model = do_mpc.model.Model("continuous")
    x = {name: model.set_variable("_x", name) for name in reversed(reactor.x_names)}
    u = {name: model.set_variable("_u", name) for name in reversed(reactor.u_names)}
    columns = (ca.vertcat(*reversed(group.values())) for group in (x, u))
    rates = ca.vertsplit(reactor.f(*columns, reactor.nominal_parameters))
    for name, rate in zip(reactor.x_names, rates, strict=True):
        model.set_rhs(name, rate)
    for name, signal in {"P": x["P"], "E": x["E"], "T": u["T_R"], "F": u["F_B"]}.items():
        model.set_meas(name, signal)
    model.setup()
    return model


def test_the_estimator_follows_do_mpcs_simulator(backwards, reactor_observer, reactor_tests):
    run = reactor_tests[0][:60]
    simulator = simulator_of(backwards, run.dt, run.x[0, ::-1])
    told, reading = (nc.to_do_mpc(reactor_observer, backwards) for _ in range(2))
    unwired = nc.to_do_mpc(nc.to_casadi(reactor_observer))
    for u0 in run.u[:-1, ::-1, None]:
        y_next = simulator.make_step(u0)
        x0 = told.make_step(y_next, u0)
        np.testing.assert_array_equal(reading.make_step(y_next), x0)
        np.testing.assert_allclose(unwired.make_step(y_next[1::-1], u0[::-1]), x0[::-1], atol=1e-12)
    y = simulator.data["_y"][:, 1::-1]
    expected = reactor_observer.run(y, run.u[1:])
    np.testing.assert_allclose(x0[::-1, 0], expected[-1], atol=1e-12)
    np.testing.assert_allclose(x0, simulator.x0.cat.full(), atol=0.03)
    told.reset()
    np.testing.assert_allclose(told.make_step(simulator.data["_y"][0])[::-1, 0], expected[0])


def test_the_estimator_refuses_what_it_would_misread(reactor_observer):
    with pytest.raises(nc.NloxError, match="Unknown state of the estimator 'h_0'"):
        nc.to_do_mpc(reactor_observer, tanks())
    estimator = nc.to_do_mpc(reactor_observer)
    with pytest.raises(AttributeError):
        estimator.x0 = np.zeros(6)
    estimator.make_step([0.2, 0.1])
    with pytest.raises(nc.NloxError, match="u_prev must hold 2 values"):
        estimator.make_step([0.2, 0.1])


def test_a_time_varying_parameter_is_known_and_never_moved():
    changes = {"inputs": [nc.Input("rain", (0, 1)), *SIGNALS["inputs"]]}
    plant = nc.from_do_mpc(tanks(), **SIGNALS | changes | {"parameters": SIGNALS["parameters"][1:]})
    task = nc.Task({"level": 1.6}, 60, initial_inputs={"rain": 0.1})
    applied = nc.closed_loop(plant, nc.MPC(plant, task)).run.u
    # At rest h_1 = 0.8, so 0.3 h_0 = 0.4 - 0.1, and the pump gives 0.3 h_0².
    np.testing.assert_allclose(applied[-1], [0.3, 0.1], atol=1e-3)
    assert (applied[:, 1] == 0.1).all()


@pytest.mark.parametrize("symbols", ["SX", "MX"])
def test_a_dae_with_a_mass_matrix_and_a_direct_term_moves_as_do_mpcs_simulator_does(symbols):
    model = do_mpc.model.Model("continuous", symbols)
    x, z = model.set_variable("_x", "x", (2, 1)), model.set_variable("_z", "z")
    u = model.set_variable("_u", "u")
    mass = ca.blockcat([[2 + x[0] ** 2, 0.1], [0.1, 1]])
    model.set_rhs("x", ca.solve(mass, ca.vertcat(u - z, x[0] - x[1])))
    model.set_alg("balance", z + z**3 - x[0])
    model.set_meas("y", x[1] + z + 2 * u)
    model.setup()
    states = [nc.State("x_0", 0.2), nc.State("x_1", 0.4)]
    plant = nc.from_do_mpc(model, dt=0.3, states=states, inputs=[nc.Input("u", (0, 1))])
    (run,) = nc.simulate(plant, 1, 15, inputs=nc.MixedSteps(2))
    simulator = simulator_of(model, 0.3, run.x[0])
    measured = [simulator.make_step(u[:, None])[0] for u in run.u[:-1]]
    np.testing.assert_allclose(measured, run.y[1:], atol=1e-6)
    np.testing.assert_allclose(simulator.data["_x"], run.x[:-1], atol=1e-6)
