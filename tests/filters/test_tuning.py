import numpy as np
import pytest

import nlox_ctrl as nc
from plant_models import duffing

NOISY = duffing.plant.variant(noise={"position": 0.05})


@pytest.fixture(scope="module")
def validation():
    return nc.simulate(NOISY, 4, 200, seed=1)


@pytest.mark.parametrize("kind", [nc.EKF, "ukf", "MHE"])
def test_tuning_finds_noise_that_the_model_does_not_state(kind, validation):
    tuned = nc.tune(kind, duffing.plant, validation, trials=20)
    rivals = {"tuned": tuned, "untuned": type(tuned)(duffing.plant), "told": nc.EKF(NOISY)}
    results = nc.compare(rivals, nc.simulate(NOISY, 4, 200, seed=2)).results
    errors = {name: result.score.rsse_settled for name, result in results.items()}
    assert errors["tuned"] < min(errors["told"], errors["untuned"] / 5)


def test_tuning_repeats_and_keeps_the_settings_that_are_given(validation):
    first, second = (
        nc.tune(nc.MHE, duffing.uncertain, validation, trials=5, horizon=3, measurement_noise=0.07)
        for _ in range(2)
    )
    assert repr(first) == repr(second)
    assert (first.horizon, first.measurement_noise) == (3, 0.07)


def test_a_few_late_labels_of_one_state_will_do():
    run = nc.simulate(NOISY, 1, 1500, seed=1)[0]
    labels = np.full((len(run), 1), np.nan)
    labels[900::20, 0] = run.x[900::20, 1]
    sparse = nc.Trajectory(run.y, run.u, labels, run.dt, x_names=["velocity"])
    rivals = [nc.tune(nc.EKF, duffing.plant, sparse, samples=300), nc.EKF(duffing.plant)]
    tuned, untuned = (np.std(rival.run(run.y, run.u)[50:] - run.x[50:]) for rival in rivals)
    assert tuned < untuned / 5


def test_bad_input_is_refused(validation):
    run = validation[0]
    for arguments, options, message in [
        (("kalman", NOISY, run), {}, "ekf, ukf, mhe"),
        ((nc.EKF, NOISY, run), {"horizon": 3}, "Unknown setting"),
        ((nc.EKF, NOISY, nc.Trajectory(run.y, run.u, run.x, 0.5)), {}, "dt = 0.1"),
        ((nc.EKF, NOISY, nc.Trajectory(run.y, run.u, None, run.dt)), {}, "no true states"),
    ]:
        with pytest.raises(nc.NloxError, match=message):
            nc.tune(*arguments, **options)
