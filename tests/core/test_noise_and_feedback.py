import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import nlox_ctrl as nc
from nlox_ctrl.plants.sampled import sampled


def laplace(rng, clean):
    return rng.laplace(0, 0.1, clean.shape)


def walk(pole=0.5, state=0.0, disturbance=0.0, sensor=0.0, bounds=(-np.inf, np.inf)):
    return nc.Plant(
        states=[nc.State("x", (0.1, 0.2), bounds=bounds, noise=state)],
        inputs=[
            nc.Input("u", (-1, 1), disturbance=disturbance),
            nc.Input("wind", (-0.1, 0.1), manipulated=False),
        ],
        outputs=[nc.Output("x", noise=sensor)],
        dynamics=lambda x, u, p: [pole * x.x + u.u + u.wind],
        discrete=True,
        dt=0.5,
    )


@pytest.mark.parametrize("controller", [None, lambda now: [0.0]])
@pytest.mark.parametrize("where", ["state", "disturbance", "sensor"])
@pytest.mark.parametrize(("noise", "law"), [(0.1, stats.norm), (laplace, stats.laplace)])
def test_noise_has_the_distribution_asked_for(noise, law, where, controller):
    plant = walk(**{where: noise})
    [run] = nc.simulate(plant, 1, 1000, controller=controller)
    gained = run.x[1:, 0] - 0.5 * run.x[:-1, 0] - run.u[:-1].sum(axis=1)
    found = {False: gained, True: (run.y - run.x)[:, 0]}
    assert stats.kstest(found[where == "sensor"], law(0, 0.1).cdf).pvalue > 0.01
    assert_allclose(found[where != "sensor"], 0, atol=1e-12)
    model = sampled(plant)
    told = model.state_noise + model.input_noise[0] + model.output_noise
    assert told == pytest.approx(law(0, 0.1).std(), rel=0.03)


def test_a_noise_function_sees_the_clean_value_and_repeats_with_the_seed():
    def clutter(rng, clean):
        return np.where(rng.uniform(size=clean.shape) < 0.5, 7 - clean, 0)

    first, again = (nc.simulate(walk(sensor=clutter), 2, 400)[1] for _ in range(2))
    assert_array_equal(first.y, again.y)
    assert np.isclose(first.y, 7).mean() == pytest.approx(0.5, abs=0.1)
    assert (np.isclose(first.y, 7) | (first.y == first.x)).all()


@pytest.mark.parametrize("noise", [0.3, laplace])
def test_noise_does_not_carry_a_state_past_its_bounds(noise):
    [run] = nc.simulate(walk(state=noise, bounds=(0, 1)), 1, 500)
    assert (run.x.min(), run.x.max()) == (0, 1)
    assert run.bounds == run[5:9].bounds == {"x": (0, 1)}


def test_a_controller_holds_an_unstable_plant_and_leaves_known_inputs_alone():
    plant = walk(pole=1.5)
    with pytest.raises(nc.NloxError, match="pass controller="):
        nc.simulate(plant, 1, 500)

    def controller(now):
        assert (now.t, now.memory.get("k", -1)) == (0.5 * now.k, now.k - 1)
        now.memory["k"] = now.k
        return {"u": -1.5 * now.x.x - now.u.wind + 0.1 * now.u.u}

    runs, drawn = nc.simulate(plant, 2, 200, controller=controller), nc.simulate(walk(), 2, 200)
    for run, other in zip(runs, drawn, strict=True):
        assert_array_equal(run.u[:, 1], other.u[:, 1])
        assert_allclose(run.x[1:, 0], 0.1 * other.u[:-1, 0], atol=1e-12)
    assert nc.simulate(walk(), 1, 5, controller=lambda now: 9)[0].u[:, 0].tolist() == [1] * 5


def test_an_mpc_holds_it_too_at_set_points_that_move():
    plant = walk(pole=1.5)
    mpc = nc.MPC(plant, nc.Task({"x": (-0.4, 0.4)}, rate_limits={"u": 0.8}), nc.MPCSettings(5))
    [run] = nc.simulate(plant, 1, 300, controller=mpc)
    assert np.abs(run.x).max() < 0.9 and np.ptp(run.x) > 0.3
    assert np.abs(np.diff(run.u[:, 0])).max() <= 0.8 + 1e-12
    assert_array_equal(run.u[:, 1], nc.simulate(walk(), 1, 300)[0].u[:, 1])


@pytest.mark.parametrize(
    ("plant", "controller", "message"),
    [
        (walk(sensor=lambda rng: 0), None, r"'x' failed.*takes \(rng, clean\)"),
        (walk(state=lambda rng, clean: clean * np.nan), None, "finite values"),
        (walk(sensor=lambda rng, clean: rng.normal()), None, "did not return 5"),
        (walk(), lambda x, y: [0], "function of one argument"),
        (walk(), lambda now: [0, 0], r"one finite value for each of \['u'\]"),
        (walk(), lambda now: [np.nan], "at sample 0"),
        (walk(), lambda now: {"u": 0, "wind": 0}, "known but not manipulated"),
        (walk(), lambda now: [now.x.X], "Did you mean 'x'"),
        (walk(), "pid", "is a str"),
    ],
)
def test_functions_that_do_not_fit_are_refused(plant, controller, message):
    with pytest.raises(nc.NloxError, match=message):
        nc.simulate(plant, 1, 5, controller=controller)
