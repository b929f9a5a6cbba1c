"""Models in the forms that people already have, and numerics at their edges."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.integrate import solve_ivp

import nlox_ctrl as nc
from nlox_ctrl.plants.rewriting import operations, solve
from nlox_ctrl.plants.sampled import sampled


def held(value):
    return lambda rng, samples, bounds: np.full(samples, value)


def pair(dynamics, **changes):
    arguments = {
        "states": [nc.State("h_0", 0.2), nc.State("h_1", 0.4)],
        "inputs": [nc.Input("feed", (0, 1))],
        "outputs": ["h_1"],
        "dt": 0.1,
    }
    return nc.Plant(dynamics=dynamics, **arguments | changes)


def with_mass(h, feed, *method):
    mass = ca.blockcat([[2 + h[0] ** 2, 0.1], [0.3, 1]])
    return ca.solve(mass, ca.vertcat(feed - h[0], h[0] - h[1]), *method)


def forms():
    for kind in (ca.SX, ca.MX):
        h, feed = kind.sym("h", 2), kind.sym("feed")
        yield with_mass(h, feed)
        yield {"h": with_mass(h, feed)}
        yield ca.Function("f", [h, feed], [with_mass(h, feed)])
    yield lambda x, u, p: {"h": with_mass(x.h, u.feed, "qr")}


@pytest.mark.parametrize("dynamics", list(forms()))
def test_expressions_functions_and_vectors_with_a_linear_solve_are_the_same_plant(dynamics):
    expected = np.linalg.solve([[2.25, 0.1], [0.3, 1]], [0.7 - 0.5, 0.5 - 2])
    plant = pair(dynamics)
    assert_allclose(plant.f([0.5, 2], 0.7, []).full().ravel(), expected)
    assert plant.f.is_a("SXFunction") and ca.OP_CALL not in operations(plant.f)


def test_the_plain_solve_pivots():
    matrix, right = ca.SX.sym("A", 4, 4), ca.SX.sym("b", 4, 2)
    a, b = np.random.default_rng(0).normal(size=(4, 4)), np.arange(8.0).reshape(4, 2)
    np.fill_diagonal(a, 0)
    found = ca.Function("solve", [matrix, right], [solve(matrix, right)])(a, b)
    assert_allclose(found, np.linalg.solve(a, b))


X, U = ca.MX.sym("h", 2), ca.MX.sym("feed")


@pytest.mark.parametrize(
    ("measure", "value"),
    [
        (ca.Function("h", [X], [X[0]]), 3),
        (ca.Function("h", [X, U], [X[0] + U]), 8),
        (X[0] + U, 8),
        (X[0], 3),
        (lambda x, p, gain=2: [gain * x[0]], 6),
        (lambda x, u, p=None: [x[0] + u.feed], 8),
    ],
)
def test_a_measurement_may_read_the_input_or_not(measure, value):
    plant = pair(lambda x, u, p: [0, 0], outputs=["y"], measure=measure)
    assert float(plant.output([3, 4], 5, [])) == value
    assert plant.feedthrough == (value == 8) and plant.h.n_in() == 2 + plant.feedthrough


def test_the_name_of_a_function_s_second_argument_tells_an_input_from_a_parameter():
    for second, value in (("u", 3 + 5), ("p", 3 + 7)):
        measure = ca.Function("h", [X, U], [X[0] + U], ["x", second], ["y"])
        parameters = [nc.Parameter("p", 7)]
        plant = pair(lambda x, u, p: [0, 0], measure=measure, parameters=parameters)
        assert float(plant.output([3, 4], 5, 7)) == value


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dynamics": lambda t, x: [0, 0]}, r"takes \(t, x\). Write it as lambda x, u, p"),
        ({"measure": lambda x: [0]}, r"takes \(x\).*\(x, p\) serves too"),
        ({"measure": lambda x, u: [u.feed]}, "To read an input, write measure=lambda x, u, p"),
        ({"dynamics": lambda x, u, p: [{}["k"], 0]}, "KeyError: 'k'"),
        ({"initial": lambda: [0, 0]}, "lambda rng"),
        ({"dynamics": ca.SX.sym("level", 2)}, "Name the variables as the symbols"),
        ({"dynamics": ca.MX.sym("h", 3)[:2]}, "'h' has another size"),
    ],
)
def test_a_wrong_signature_gets_advice_that_fits_it(changes, message):
    with pytest.raises(nc.NloxError, match=message) as caught:
        pair(**{"dynamics": lambda x, u, p: [0, 0]} | changes)
    assert "numpy" not in str(caught.value)


@pytest.mark.parametrize("method", ["linear", "bspline"])
@pytest.mark.parametrize("axes", [1, 2])
def test_a_lookup_table_becomes_plain_operations_with_the_same_values(method, axes):
    rng = np.random.default_rng(0)
    grids = [[-1, 0, 0.3, 0.5, 1.1, 2], [-1, 0.2, 0.4, 1, 2]][:axes]
    table = ca.interpolant("table", method, grids, rng.uniform(size=(6, 30)[axes - 1]))
    plant = pair(
        lambda x, u, p: [u.feed - x[0], table(x[:axes]) - x[1]],
        outputs=["y"],
        measure=lambda x, p: [table(x[:axes])],
    )
    model, points = sampled(plant), rng.uniform(-1.5, 2.5, (2, 50))
    assert ca.OP_CALL not in operations(model.step) | operations(model.measure)
    assert_allclose(model.measure(points, []), table(points[:axes]), atol=1e-12)
    [run] = nc.simulate(plant, 1, 20)
    reached = model.step.mapaccum(19)(run.x[0], run.u[:-1].T, 0, []).full().T
    assert_allclose(reached, run.x[1:], atol=1e-4)


def dae(residuals, algebraic, rate=lambda x, u: u.u - x.z, **changes):
    arguments = {"states": [nc.State("x", 0.5)], "inputs": [nc.Input("u", (0, 2))], "dt": 0.5}
    return nc.Plant(
        algebraic=algebraic,
        residuals=residuals,
        dynamics=lambda x, u, p: [rate(x, u)],
        **arguments | {"outputs": ["z"]} | changes,
    )


@pytest.mark.parametrize(
    ("residual", "state", "bracket"),
    [
        (lambda z, x: z + z**3 - x, nc.State("z", 0.0), (-9, 9)),
        # A diode, where a plain Newton step overshoots by far.
        (lambda z, x: 1e-9 * ca.exp(z / 0.05) + 0.01 * z - x, nc.State("z", 0.0), (-9, 9)),
        (lambda z, x: ca.log(z) + z - x, nc.State("z", 20, bounds=(0, np.inf)), (1e-9, 99)),
    ],
)
def test_a_dae_follows_a_root_finder_inside_scipy_s_integrator(residual, state, bracket):
    def root(x):
        return optimize.brentq(lambda z: float(residual(z, x)), *bracket, xtol=1e-14)

    plant = dae(lambda x, u, p: [residual(x.z, x.x)], [state])
    [run] = nc.simulate(plant, 1, 8, inputs=held(1.5))
    exact = solve_ivp(lambda t, x: 1.5 - root(x[0]), (0, 3.5), [0.5], t_eval=run.t, rtol=1e-10)
    assert_allclose(run.x[:, 0], exact.y[0], rtol=1e-5)
    assert_allclose(run.y[:, 0], [root(x) for x in run.x[:, 0]], rtol=1e-9)
    model = sampled(plant)
    assert ca.OP_CALL not in operations(model.step)
    assert_allclose(model.step(run.x[:-1].T, 1.5, 0, []).full().T, run.x[1:], rtol=1e-4)
    jacobian = plant.z.factory("jacobian", ["i0", "i1", "i2"], ["jac:o0:i0"])(1.0, 0, [])
    assert float(jacobian) == pytest.approx((root(1.0001) - root(0.9999)) / 2e-4, rel=1e-6)


def test_coupled_algebraic_states_in_any_order_may_read_the_input():
    def residuals(x, u, p):
        return [x.z - x.a * x.b, x.a + x.b**3 - x.x, x.b - u.u + 0.5 * x.a * 0.1]

    plant = dae(residuals, [nc.State(name, 0.5) for name in "zab"])
    z, a, b = plant.z(0.8, 0.6, []).elements()
    assert_allclose([z - a * b, a + b**3 - 0.8, b - 0.6 + 0.05 * a], 0, atol=1e-12)
    assert plant.feedthrough


@pytest.mark.parametrize(
    ("residuals", "names", "message"),
    [
        (lambda x, u, p: [x.x - u.u], "z", r"\['z'\].*index above 1"),
        (lambda x, u, p: [x.z + x.w - x.x, 2 * x.z + 2 * x.w - u.u], "zw", "index above 1"),
        (lambda x, u, p: [(x.z + x.w) ** 3 - x.x, x.z + x.w - u.u], "zw", "index above 1"),
        (lambda x, u, p: [x.z**2 + 1 + x.x**2], "z", "residuals may have no solution"),
        (lambda x, u, p: [x.z], "zw", "Return 2"),
        (None, "z", "go together"),
    ],
)
def test_a_dae_that_cannot_be_solved_is_refused(residuals, names, message):
    with pytest.raises(nc.NloxError, match=message):
        dae(residuals, [nc.State(name, 0.5) for name in names])


@pytest.mark.parametrize("size", [1.0, 1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("start", [0.0, 0.5])
def test_a_tiny_state_is_integrated_as_well_as_a_large_one(size, start):
    lag = nc.Plant(
        states=[nc.State("c", start * size), nc.State("large", 300.0)],
        inputs=[nc.Input("feed", (0, size))],
        dynamics=lambda x, u, p: [5 * (u.feed - x.c), 0],
        dt=0.5,
    )
    [run] = nc.simulate(lag, runs=1, samples=60)
    c, feed = run.x[:, 0], run.u[:-1, 0]
    assert np.abs(c[1:] - feed - (c[:-1] - feed) * np.exp(-2.5)).max() < 1e-6 * size


def tanks(outflow=lambda h: ca.sqrt(ca.fmax(h, 0)), sensor_rate=1.0):
    return nc.Plant(
        states=[
            nc.State("upper", (0, 1), bounds=(0, 5)),
            nc.State("lower", (0, 1), bounds=(0, 5)),
            nc.State("probe", 0.0),
        ],
        inputs=[nc.Input("pump", (0, 1))],
        outputs=[nc.Output("lower", noise=0.01)],
        dynamics=lambda x, u, p: [
            u.pump - outflow(x.upper),
            outflow(x.upper) - outflow(x.lower),
            sensor_rate * (x.lower - x.probe),
        ],
        dt=0.1,
    )


def drained(plant):
    pump = np.repeat([0.8, 0.0, 0.6], [40, 60, 60])
    return nc.simulate(plant, 1, 160, inputs=lambda rng, samples, bounds: pump)[0]


@pytest.mark.parametrize("kind", [nc.EKF, nc.MHE])
def test_filters_follow_a_tank_that_runs_empty(kind):
    plant = tanks()
    run = drained(plant)
    assert run.x[99, :2].max() < 1e-6
    assert np.sqrt(np.mean((kind(plant).run(run.y, run.u) - run.x)[20:] ** 2)) < 0.01


@pytest.mark.parametrize("power", [0.5, 0.7, 1.5])
def test_a_loop_starts_from_empty_tanks(power):
    plant = tanks(lambda h: ca.fmax(h, 0) ** power)
    loop = nc.closed_loop(plant, nc.MPC(plant, nc.Task({"lower": 0.5}, samples=60)), x0=[0, 0, 0])
    assert loop.failures == 0
    assert loop.signals["lower"][-1] == pytest.approx(0.5, abs=0.01)


def test_a_stiff_plant_can_run_empty_too():
    assert_allclose(drained(tanks(sensor_rate=1e7)).x[:, :2], drained(tanks()).x[:, :2], atol=1e-4)
