import numpy as np
import pytest

import nlox_ctrl as nc
from tests.control.plants import A, B, lags, linear


def test_unknown_constants_become_states():
    plant = lags().variant(parameters={"gain": (0.5, 1.5)})
    model = nc.augment(plant, {"drive": (-0.1, 0.1), "twice": (-1, 1)})
    assert model.x_names == ("inner", "outer", "gain", "drive_offset", "twice_offset")
    x = [0.2, 0.3, 1.4, 0.05, 0.7]
    np.testing.assert_allclose(
        model.f(x, 1.0, []).full().ravel(), [2 * (1.4 * 1.05 - 0.2), -0.1, 0, 0, 0]
    )
    assert float(model.h(x, [])) == pytest.approx(1.3)
    gains = np.array([run.x[:, 2] for run in nc.simulate(model, 20, 5)])
    assert np.ptp(gains, axis=1).max() == 0
    assert 0.5 <= gains.min() < 0.8 < 1.2 < gains.max() <= 1.5


def test_a_discrete_plant_keeps_its_constants():
    following = nc.augment(linear(), {"w": (-1, 1)}).f([1, 2, 0.5], [3, 4], []).full().ravel()
    np.testing.assert_allclose(following, [*(A @ [1, 2] + B @ [3, 4.5]), 0.5])


@pytest.mark.parametrize("unknown", ["gain", "drive"])
def test_estimating_the_unknown_removes_the_offset(unknown):
    task = nc.Task({"outer": 1.0}, samples=80, move_weight=30, disturbances={unknown: -0.2})
    if unknown == "gain":
        model = nc.augment(lags().variant(parameters={"gain": (0.5, 1.5)}))
    else:
        model = nc.augment(lags(), {"drive": (-0.5, 0.5)})
    controller = nc.MPC(model, task)
    nominal = nc.closed_loop(lags(), nc.MPC(lags(), task))
    assert abs(nominal.signals["outer"][-1] - 1) > 0.02
    for estimator in (None, nc.EKF(model)):
        loop = nc.closed_loop(lags(), controller, estimator)
        assert loop.signals["outer"][-1] == pytest.approx(1, abs=1e-3)


def test_there_must_be_something_to_estimate():
    with pytest.raises(nc.NloxError, match="no unknown constant"):
        nc.augment(lags())
    with pytest.raises(nc.NloxError, match="Did you mean 'drive'"):
        nc.augment(lags(), {"driv": (0, 1)})
