"""Learning with no state labels."""

import numpy as np
import pytest

import nlox_ctrl as nc
from tests.training.linear_plant import A, B, C, kalman_error, run, settled_error

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
RUNS = [run(seed) for seed in range(30)]
TEST = run(100)


@pytest.fixture(scope="module")
def latent(built_once):
    return built_once(
        "latent", lambda: nc.train([nc.Trajectory(r.y, r.u, dt=0.5) for r in RUNS], steps=300)
    )


def state_after(observer, last):
    state = observer.initial_state()
    for k in range(last + 1):
        estimate, state = observer.step(state, TEST.y[k], TEST.u[k - 1])
    return estimate, state


def test_the_predicted_step_response_is_the_true_one(latent):
    state = state_after(latent, 100)[1]
    up, down = (latent.predict(state, np.full((20, 1), level)) for level in (0.5, -0.5))
    response = np.cumsum([C @ np.linalg.matrix_power(A, j) @ B for j in range(20)])
    np.testing.assert_allclose((up - down)[:, 0], response, atol=0.12 * response.max())


def test_row_j_depends_on_the_inputs_up_to_j(latent):
    state, inputs = state_after(latent, 60)[1], np.zeros((6, 1))
    before = latent.predict(state, inputs)
    inputs[3] = 1
    assert (latent.predict(state, inputs) != before)[:, 0].tolist() == [False] * 3 + [True] * 3


def test_the_model_is_a_discrete_plant(latent):
    plant, (x, state) = latent.as_plant(), state_after(latent, 60)
    assert plant.discrete
    assert plant.x_names == latent.x_names
    for u, predicted in zip(TEST.u[60:70], latent.predict(state, TEST.u[60:70]), strict=True):
        x = plant.f(x, u, [])
        assert float(plant.h(x, [])) == pytest.approx(predicted[0], abs=1e-10)


def test_it_says_that_it_has_no_bands(latent):
    assert latent.is_latent
    assert not latent.has_bands
    assert np.isinf(latent.assess(TEST.y, TEST.u).upper).all()


def test_a_few_labels_attach_a_physical_state(latent):
    # Out of step with the input, which moves every 15 samples.
    sampled = (np.arange(300) % 29 == 28)[:, None]
    labs = [nc.Trajectory(r.y, r.u, np.where(sampled, r.x, np.nan), 0.5) for r in RUNS[:6]]
    attached = nc.train(labs, start=latent, steps=200)
    assert attached.x_names == ("x1",)
    assert settled_error(attached, [TEST]) < 1.5 * kalman_error()
    predictions = [o.predict(state_after(o, 60)[1], TEST.u[60:65]) for o in (latent, attached)]
    np.testing.assert_allclose(*predictions)


def test_only_a_latent_observer_predicts(reactor_observer):
    with pytest.raises(nc.NloxError, match="no latent model"):
        reactor_observer.predict(reactor_observer.initial_state(), np.zeros((3, 2)))


def test_a_latent_observer_can_go_on_training(latent):
    more = nc.train([nc.Trajectory(r.y, r.u, dt=0.5) for r in RUNS], start=latent, steps=3)
    errors = [observer.info["prediction"]["nrmse"]["y1"] for observer in (latent, more)]
    assert errors[1] < 1.2 * errors[0]
