import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlox_ctrl as nc
from nlox_ctrl.plants import sampled
from nlox_ctrl.plants.integration import flow
from nlox_ctrl.plants.sampled import discretise, survey
from plant_models import bioreactor, duffing, williams_otto
from tests.filters import linear


def scalar(rate, dt=1.0, initial=(0.5, 1.0)):
    return nc.Plant(
        states=[nc.State("x", initial)],
        inputs=[nc.Input("u", (0, 1))],
        outputs=["x"],
        dynamics=lambda x, u, p: [rate(x.x, u.u)],
        dt=dt,
    )


@pytest.mark.parametrize("module", [bioreactor, williams_otto])
def test_follows_cvodes_on_the_papers_inputs(module):
    plant = module.plant
    run = nc.simulate(plant, 1, 300, seed=3, inputs=module.paper_inputs)[0]
    reached = discretise(plant).mapaccum(299)(run.x[0], run.u[:-1].T, plant.nominal_parameters)
    assert (np.abs(reached.full().T - run.x[1:]) / np.ptp(run.x, axis=0)).max() < 2e-4


def test_its_slopes_match_differences_of_cvodes():
    plant, seen = williams_otto.plant, survey(williams_otto.plant)
    x, u, p = seen.x[:, 40], seen.u[:, 40], seen.p[:, 40]
    slope = discretise(plant).factory("slope", ["x", "u", "p"], ["jac:x_next:x"])(x, u, p)
    exact = flow(plant)
    differences = [(exact(x + d, u, p) - exact(x - d, u, p)) / 2e-4 for d in 1e-4 * np.eye(6)]
    assert_allclose(slope, ca.horzcat(*differences), atol=1e-3)


@pytest.mark.parametrize("method", [sampled._rosenbrock, sampled.runge_kutta])
def test_both_methods_are_of_order_four(method):
    point = ([1.0, 0.5], 0.3, duffing.plant.nominal_parameters)
    plant = nc.Plant(
        states=duffing.plant.states,
        inputs=duffing.plant.inputs,
        parameters=duffing.plant.parameters,
        dynamics=duffing.plant.f,
        dt=2.0,
    )
    exact = flow(plant)(*point)
    coarse, fine = (ca.norm_2(sampled._compose(plant, method, n)(*point) - exact) for n in (12, 24))
    assert np.log2(float(coarse / fine)) == pytest.approx(4, abs=0.4)


def test_a_very_stiff_plant_costs_little():
    sample = discretise(scalar(lambda x, u: 1e7 * (u - x)))
    assert float(sample(50.0, 0.25, [])) == pytest.approx(0.25, abs=1e-4)
    assert sample.n_instructions() < 500


def test_a_plant_that_runs_away_is_surveyed_where_it_starts():
    plant = scalar(lambda x, u: x + u, dt=0.3)
    assert survey(plant).sizes[0] < 1e4
    assert float(discretise(plant)(1.0, 0.0, [])) == pytest.approx(np.exp(0.3), rel=1e-4)


def test_a_discrete_plant_keeps_its_own_map():
    assert discretise(linear.plant) is linear.plant.f


def test_a_map_that_stays_inaccurate_is_announced(monkeypatch):
    monkeypatch.setattr(sampled, "_SUBSTEPS", (1,))
    with pytest.warns(nc.NloxWarning, match="shorter dt"):
        discretise(scalar(lambda x, u: u - x**3, dt=5.0))


def test_a_plant_that_cannot_be_integrated_is_refused():
    with pytest.raises(nc.NloxError, match="cannot be integrated"):
        discretise(scalar(lambda x, u: ca.sqrt(-x)))
