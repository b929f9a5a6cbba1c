import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import nlox_ctrl as nc
from plant_models import bioreactor, williams_otto


def contois(_t, x, u):
    growth = x[1] / (x[0] + x[1])
    return [growth * x[0] - u * x[0], -growth * x[0] + u * (0.1 - x[1])]


def reactor(_t, x, feed, celsius):
    a, b, c, _, _, p = x
    kelvin = celsius + 273.15
    r1 = 1.6599e6 * math.exp(-6666.67 / kelvin) * a * b
    r2 = 7.2117e8 * math.exp(-8333.33 / kelvin) * b * c
    r3 = 2.6745e12 * math.exp(-11111 / kelvin) * c * p
    made = [-r1, -r1 - r2, 2 * r1 - 2 * r2 - r3, 2 * r2, 1.5 * r3, r2 - 0.5 * r3]
    return 263.2 * (made + (np.array([3.5, feed, 0, 0, 0, 0]) - (3.5 + feed) * x) / 2500)


@pytest.mark.parametrize(
    ("module", "equations", "measured"),
    [(bioreactor, contois, [0]), (williams_otto, reactor, [3, 5])],
)
def test_the_case_studies_follow_the_papers_equations_as_radau_solves_them(
    module, equations, measured
):
    (run,) = nc.simulate(module.plant, 1, 12, inputs=nc.MixedSteps(longest_hold=2))
    x = run.x[0]
    for u, following in zip(run.u[:-1], run.x[1:], strict=True):
        x = solve_ivp(equations, (0, 0.1), x, "Radau", args=tuple(u), rtol=1e-8, atol=1e-10).y[
            :, -1
        ]
        np.testing.assert_allclose(following, x, atol=1e-6 * x.max())
    np.testing.assert_array_equal(run.y, run.x[:, measured])


def test_the_reactor_starts_with_a_and_b_alone_and_keeps_its_mass():
    for run in nc.simulate(williams_otto.plant, 3, 60, inputs=williams_otto.paper_inputs):
        assert 0.2 <= run.x[0, 0] <= 0.6 and not run.x[0, 2:].any()
        np.testing.assert_allclose(run.x.sum(axis=1), 1, atol=1e-7)
        assert np.flatnonzero(np.diff(run.u[:, 1])).tolist() == [49]


def lag(dynamics=lambda x, u, p: p.a * x.x + u.u, **changes):
    arguments = {
        "states": [nc.State("x", (1, 2))],
        "inputs": [nc.Input("u", (-1, 1))],
        "outputs": ["x"],
        "parameters": [nc.Parameter("a", 0.5)],
        "discrete": True,
    }
    return nc.Plant(dynamics=dynamics, dt=0.5, **arguments | changes)


def test_row_k_holds_the_input_that_acts_until_the_next_row():
    (run,) = nc.simulate(lag(outputs=[]), 1, 50)
    np.testing.assert_allclose(run.x[1:], 0.5 * run.x[:-1] + run.u[:-1], atol=1e-15)
    assert run.y.shape == (50, 0)


def test_each_run_draws_its_own_parameters_and_needs_no_inputs():
    plant = lag(lambda x, u, p: -p.a * x.x, inputs=[], discrete=False)
    rates = []
    for run in nc.simulate(plant.variant(parameters={"a": (0.2, 0.4)}), 8, 6):
        by_sample = -np.diff(np.log(run.x[:, 0])) / run.dt
        np.testing.assert_allclose(by_sample, by_sample[0], rtol=1e-5)
        rates.append(by_sample[0])
    assert 0.2 <= min(rates) < max(rates) - 0.05 and max(rates) <= 0.4


def test_noise_reaches_y_alone_and_a_disturbance_is_not_recorded():
    (run,) = nc.simulate(lag().variant(noise={"x": 0.1}, disturbance={"u": 0.3}), 1, 3000)
    assert np.std(run.y - run.x) == pytest.approx(0.1, rel=0.05)
    assert np.std(run.x[1:] - 0.5 * run.x[:-1] - run.u[:-1]) == pytest.approx(0.3, rel=0.05)


def test_a_run_depends_on_its_seed_and_number_alone():
    few, many, other = (nc.simulate(lag(), n, 20, seed=s) for n, s in [(2, 1), (5, 1), (2, 2)])
    np.testing.assert_array_equal([run.x for run in few], [run.x for run in many[:2]])
    assert len({run.x[0, 0] for run in many + other}) == 7


@pytest.mark.parametrize("discrete", [False, True])
def test_divergence_is_an_error_and_the_solver_stays_quiet(discrete, capfd):
    with pytest.raises(nc.NloxError, match=r"diverged in run 1 \(from x=1"):
        nc.simulate(lag(lambda x, u, p: 2 * x.x**2, discrete=discrete), 2, 50)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 0}, "runs must be"),
        ({"samples": 2.5}, "samples must be"),
        ({"seed": -1}, "seed must be"),
        ({"runs": 10**6, "samples": 10**6}, "limit"),
        ({"inputs": {"U": nc.MixedSteps()}}, "Did you mean 'u'"),
        ({"inputs": {"u": 0.5}}, "must be one such as"),
        ({"inputs": lambda rng, samples, bounds: [1.0]}, "500 finite values"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(nc.NloxError, match=message):
        nc.simulate(lag(), **options)


@pytest.mark.parametrize("kind", [nc.NormalSteps, nc.LogNormalSteps])
def test_steps_have_the_mean_spread_and_hold_asked_for(kind):
    values = kind(0.4, 0.2, hold=3)(np.random.default_rng(0), 60_001, (0, 0.1))
    assert (len(values), len(set(values))) == (60_001, 20_001)
    assert (values.mean(), values.std()) == pytest.approx((0.4, 0.2), rel=0.03)
    assert (values.min() > 0) == (kind is nc.LogNormalSteps)
    with pytest.raises(nc.NloxError, match="mean"):
        kind(math.nan, 0.2)


def test_mixed_steps_cover_the_range_with_short_and_long_holds():
    values = nc.MixedSteps()(np.random.default_rng(0), 20_000, (3.0, 9.0))
    assert (values.min(), values.max()) == (3, 9)
    assert np.histogram(values, 10)[0].min() > 0.04 * len(values)
    holds = np.diff(np.flatnonzero(np.diff(values)))
    assert holds.min() == 1 and holds.max() > 80


@pytest.mark.parametrize("module", [bioreactor, williams_otto])
def test_a_tolerance_gives_the_same_runs_to_about_that_share_of_the_range(module):
    exact, quick = (nc.simulate(module.disturbed, 3, 80, tolerance=t) for t in (None, 1e-6))
    x, near = (np.array([run.x for run in runs]) for runs in (exact, quick))
    assert 0 < (np.abs(near - x) / np.ptp(x, axis=(0, 1))).max() < 1e-4
    np.testing.assert_array_equal(quick[2].u, exact[2].u)


def test_a_tolerance_out_of_reach_leaves_the_work_to_cvodes():
    plant = nc.Plant(
        states=[nc.State("a", (1, 2))], outputs=["a"], dynamics=lambda x, u, p: [-x.a], dt=0.1
    )
    exact, asked = (nc.simulate(plant, 1, 20, tolerance=t)[0] for t in (None, 1e-15))
    np.testing.assert_array_equal(asked.x, exact.x)
    with pytest.raises(nc.NloxError, match="tolerance"):
        nc.simulate(plant, tolerance=0)
