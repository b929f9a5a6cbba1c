import itertools
import json
import math

import casadi as ca
import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.diagnostics.lie import PRIME, LieTest, residue
from nlox_ctrl.diagnostics.plant import input_affine, observability
from nlox_ctrl.diagnostics.stability import NominalRuns, incremental_stability
from plant_models import bioreactor, distillation, williams_otto


def plant(names, dynamics, measure=lambda x, p: [x[0]], inputs="", initial=(0.2, 0.8), **options):
    """A discrete-time plant unless told otherwise, since those are the quickest to simulate."""
    return nc.Plant(
        states=[nc.State(name, initial) for name in names],
        inputs=[nc.Input(name, (-1, 1)) for name in inputs],
        dynamics=dynamics,
        measure=measure,
        **{"outputs": ["y"], "dt": 0.5, "discrete": True} | options,
    )


def rank(model, u=()):
    x = np.random.default_rng(0).uniform(0.2, 0.8, len(model.states))
    return LieTest(model).rank_at(x, np.array(u))


def test_williams_otto_hides_g_but_is_detectable_and_is_not_affine_in_temperature(nlox):
    status, out, err = nlox("diagnose", "williams-otto", "--json")
    found = json.loads(out)["findings"]
    assert (status, err) == (0, "")
    assert found["observable"]["values"]["hidden_states"] == ["G"]
    assert found["observable"]["values"]["rank"] == 5
    assert found["input_affine"]["values"] == {"nonlinear_inputs": ["T_R"]}
    assert {name: (entry["holds"], entry["basis"]) for name, entry in found.items()} == {
        "observable": (False, "proved"),
        "detectable": (True, "estimated"),
        "visibility": (True, "estimated"),
        "input_affine": (False, "proved"),
        "incremental_stability": (True, "estimated"),
    }


def test_series_gradients_are_those_of_the_symbolic_lie_derivatives():
    model = plant("ab", lambda x, u, p: [x.a * x.b - 1, x.a**3 / (x.b + 1)], discrete=False)
    x = ca.SX.sym("x", 2)
    derivative = model.h(x, [])
    for k, (rows, _) in enumerate(LieTest(model).gradients(np.array([0.5, 3.0]), np.empty(0))):
        gradient = ca.evalf(ca.substitute(ca.jacobian(derivative, x), x, ca.DM([0.5, 3]))).full()
        assert (rows[0] * math.factorial(k) % PRIME).tolist() == list(map(residue, gradient[0]))
        derivative = ca.jtimes(derivative, x, model.f(x, [], []))
    assert k == 2


UNARY = "exp expm1 log log1p sqrt sin cos tan sinh cosh tanh asin acos atan asinh erf fabs"
FUNCTIONS = {name: getattr(ca, name) for name in UNARY.split()} | {
    "power": lambda a: a**1.7,
    "exponent": lambda a: 1.7**a,
    "atan2": lambda a: ca.atan2(a, 2),
    "hypot": lambda a: ca.hypot(a, 2),
    "branches": lambda a: ca.if_else(a > 0, ca.fmin(ca.fmax(a, -1), 9) ** 2, ca.sqrt(-a)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_has_the_derivative_that_casadi_gives_it(name):
    """With da/dt = 1 / g'(a), the output g(a) - b is constant only if g' is right."""
    function, a = FUNCTIONS[name], ca.SX.sym("a")
    slope = ca.Function("slope", [a], [ca.gradient(function(a), a)])
    model = plant(
        "ab",
        lambda x, u, p: [1 / slope(x.a), 1],
        lambda x, p: [function(x.a) - x.b],
        discrete=False,
    )
    assert rank(model).rank == 1


def test_the_rank_is_exact_where_floating_point_loses_it():
    rates = np.linspace(1, 2, 30)
    assert np.linalg.matrix_rank(np.vander(-rates)) < 30
    for discrete, twins in itertools.product([False, True], [False, True]):
        rates[7] = rates[20] if twins else 1.5
        model = plant(
            [f"x{i}" for i in range(30)],
            lambda x, u, p: -ca.DM(rates) * x[:],
            lambda x, p: [ca.sum1(x[:])],
            discrete=discrete,
        )
        found = rank(model)
        assert found.rank == 30 - twins
        assert np.flatnonzero(found.hidden).tolist() == [7, 20] * twins


def test_the_case_studies_and_a_column_of_32_states_have_their_known_ranks():
    assert rank(bioreactor.plant, [0.4]).rank == 2
    assert rank(williams_otto.plant, [6, 100]).rank == 5
    assert rank(distillation.plant, [e.bounds[1] for e in distillation.plant.inputs]).rank == 32


def test_units_do_not_change_the_rank():
    model = plant("ab", lambda x, u, p: [-x.a + 1e-13 * x.b, -1e9 * x.b], discrete=False)
    assert rank(model).rank == 2


def test_a_rotation_that_no_sensor_sees_is_found_through_sines_and_roots():
    def unicycle(x, u, p):
        return [ca.cos(x.heading), ca.sin(x.heading), 0.3]

    def distance(x, p):
        return [ca.sqrt(x.east**2 + x.north**2)]

    found = rank(plant(["east", "north", "heading"], unicycle, distance, discrete=False))
    assert (found.rank, found.hidden.all(), found.rational) == (2, True, False)


@pytest.mark.parametrize(
    ("dynamics", "measure", "hidden", "detectable"),
    [
        (lambda x, u, p: [0.5 * x.a, 0.9 * x.b + x.a], None, ["b"], True),
        (lambda x, u, p: [0.5 * x.a, x.b + x.a], None, ["b"], False),
        (lambda x, u, p: [0.5 * x.a, 0.9999 * x.b], None, ["b"], None),
        (lambda x, u, p: [0.9 * x.a, 0.9 * x.b], lambda x, p: x.a + x.b, ["a", "b"], True),
        (lambda x, u, p: [x.a, x.b], lambda x, p: x.a + x.b, ["a", "b"], False),
    ],
)
def test_hidden_states_are_detectable_only_if_they_decay(dynamics, measure, hidden, detectable):
    model = plant("ab", dynamics, measure or (lambda x, p: x.a))
    observable, found, _ = observability(NominalRuns(model, 0))
    assert (observable.holds, observable.values["hidden_states"]) == (False, hidden)
    assert observable.basis == ("estimated" if measure else "proved")
    assert found.holds is detectable


def test_a_state_that_is_observable_but_faint_is_named():
    model = plant("ab", lambda x, u, p: [0.5 * x.a + 1e-8 * x.b, 0.8 * x.b])
    observable, _, visibility = observability(NominalRuns(model, 0))
    assert observable.holds and visibility.values["faint_states"] == ["b"]


def test_a_saturating_sensor_is_observable_in_places_only():
    model = plant("a", lambda x, u, p: x.a, lambda x, p: ca.fmin(x.a, 0.5))
    observable = observability(NominalRuns(model, 0))[0]
    assert observable.basis == "estimated" and "the rank was lower" in observable.verdict


def test_a_lookup_table_falls_back_on_sensitivities():
    table = ca.interpolant("table", "linear", [[-9, 0, 9]], [-2, 0, 4])
    x, none = ca.MX.sym("x", 3), [ca.MX.sym(name, 0) for name in "up"]
    step = ca.Function("step", [x, *none], [ca.vertcat(table(x[1]), 0.5 * x[1], 0.5 * x[2])])
    observable = nc.diagnose(plant("abc", step))["observable"]
    assert observable.values == {"rank": 2, "states": 3, "hidden_states": ["c"], "order": None}


@pytest.mark.parametrize(
    ("drive", "holds", "basis", "names"),
    [
        (lambda x, u: ca.sin(x.a) * u.v + u.w, True, "proved", []),
        (lambda x, u: u.v + ca.fmax(u.w, -5), True, "estimated", []),
        (lambda x, u: u.v + ca.sign(u.w), False, "proved", ["w"]),
        (lambda x, u: u.v * u.w, False, "proved", []),
    ],
)
def test_input_affinity(drive, holds, basis, names):
    found = input_affine(NominalRuns(plant("a", lambda x, u, p: drive(x, u), inputs="vw"), 0))
    assert (found.holds, found.basis, found.values["nonlinear_inputs"]) == (holds, basis, names)


def test_a_double_well_is_not_stable_though_it_starts_in_one_well_and_inputs_can_empty_the_other():
    well = plant("a", lambda x, u, p: x.a - x.a**3 + 3 * u.v, inputs="v", discrete=False)
    found = incremental_stability(NominalRuns(well, 0))
    assert (found.holds, found.values["outcome"], found.values["inputs"]) == (
        False,
        "apart",
        "v = 0",
    )


def test_a_lag_is_stable_with_the_pace_and_gain_of_its_closed_form():
    survey = NominalRuns(plant("a", lambda x, u, p: 0.9 * x.a + 0.3 * u.v, inputs="v"), 0)
    found = incremental_stability(survey)
    assert found.holds and found.values["left"] == pytest.approx(
        0.9 ** (found.values["samples"] - 49)
    )
    assert found.values["input_gain"] == pytest.approx(3 * 2 / survey.x_range[0], rel=0.02)


def test_an_unstable_plant_is_still_diagnosed(capfd):
    found = nc.diagnose(plant("ab", lambda x, u, p: [x.b, x.a + x.b**2], discrete=False))
    assert found["observable"].holds and found["incremental_stability"].holds is False
    assert found["input_affine"].basis == found["visibility"].basis == "not applicable"
    assert "incremental stability: NO [estimated]" in str(found)
    assert capfd.readouterr() == ("", "")


def test_too_many_states_are_refused():
    with pytest.raises(nc.NloxError, match="up to 200"):
        nc.diagnose(plant([f"x{i}" for i in range(201)], lambda x, u, p: x[:]))


def test_a_stable_plant_with_no_outputs_is_detectable():
    model = plant("a", lambda x, u, p: 0.5 * x.a + u.v, None, inputs="v", outputs=[])
    found = nc.diagnose(model)
    assert (found["observable"].holds, found["detectable"].holds) == (False, True)
    with pytest.raises(nc.NloxError, match="Did you mean 'observable'"):
        found["observability"]
