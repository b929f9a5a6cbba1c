import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import nlox_ctrl as nc
from plant_models import cstr, distillation, duffing, quadruple_tank, rossler, van_der_pol


def rate(plant, x, u=()):
    return plant.f(x, u, plant.nominal_parameters).full().ravel()


def rest(plant, guess, u=()):
    return optimize.fsolve(lambda x: rate(plant, x, u), guess)


@pytest.mark.parametrize(
    "module", [cstr, distillation, duffing, quadruple_tank, rossler, van_der_pol]
)
def test_stays_within_its_bounds_whatever_its_uncertain_parameters(module):
    plant = module.uncertain
    x = np.vstack([run.x for run in nc.simulate(plant, 8, 200)])
    low, high = np.clip([state.bounds for state in plant.states], -1e3, 1e3).T
    assert ((low <= x) & (x <= high)).all()
    assert (np.ptp(x, axis=0) > 0.1).all()
    for parameter in plant.parameters:
        expected = (0.75 * parameter.value, 1.25 * parameter.value)
        assert parameter.bounds is None or parameter.bounds == pytest.approx(expected)


def test_the_tanks_rest_at_the_published_operating_point():
    # The published levels are measured ones, which the model meets to a few millimetres.
    assert_allclose(
        rest(quadruple_tank.plant, [10, 10, 1, 1], [3, 3]), [12.4, 12.7, 1.8, 1.4], atol=0.2
    )


def test_the_cstr_has_its_textbook_steady_state():
    assert_allclose(rest(cstr.plant, [0.5, 350], [300]), [0.5, 350], rtol=1e-3)


def test_duffings_energy_falls_by_its_damping_alone():
    position, velocity = x = np.array([0.7, -0.4])
    power = np.array([position + position**3, velocity]) @ rate(duffing.plant, x, [0])
    assert power == pytest.approx(-0.3 * velocity**2)


def test_van_der_pols_limit_cycle_has_its_known_amplitude_and_period():
    position = nc.simulate(van_der_pol.plant, 1, 1000)[0].x[300:, 0]
    upward = np.flatnonzero((position[:-1] < 0) & (position[1:] >= 0))
    assert position.max() == pytest.approx(2.0086, abs=2e-3)
    assert np.diff(upward).mean() * 0.1 == pytest.approx(6.663, abs=0.02)


def test_rosslers_inner_fixed_point():
    root = (5.7 - np.sqrt(5.7**2 - 4 * 0.2 * 0.2)) / 2
    assert_allclose(rest(rossler.plant, [0, 0, 0]), [root, -root / 0.2, root / 0.2], rtol=1e-6)


def test_the_column_conserves_the_light_component_and_separates_it():
    x = np.random.default_rng(0).uniform(size=32)
    gained = distillation.HOLDUPS @ rate(distillation.plant, x, [3, 0.45])
    assert gained == pytest.approx(0.45 * 0.5 - 0.2 * x[0] - 0.25 * x[-1])
    steady = rest(distillation.plant, np.linspace(0.9, 0.1, 32), [3, 0.4])
    assert_allclose(steady[[0, -1]], [0.935, 0.065], atol=1e-3)


def test_the_cstr_does_not_ignite_in_its_hottest_corner():
    hottest = cstr.plant.variant(parameters={"k0": 9e10, "flow": 125.0})
    runs = nc.simulate(hottest, 10, 100, inputs=lambda rng, n, bounds: np.full(n, bounds[1]))
    assert max(run.x[:, 1].max() for run in runs) < 335
