"""A plant's directions and rotations keep their length."""

import casadi as ca
import numpy as np
import pytest

import nlox_ctrl as nc

Q = ("qw", "qx", "qy", "qz")


def turning(x, u, p):
    w, v = x[0], x[:][1:]
    return ca.vertcat(-ca.dot(v, u[:]), w * u[:] + ca.cross(v, u[:])) / 2


def seen(x, p):
    """Up and north, as the body sees them."""
    w, v = x[0], x[:][1:]
    world = ca.DM([0, 0, 1]), ca.DM([1, 0, 0])
    return ca.vertcat(*(a + 2 * ca.cross(v, ca.cross(v, a) - w * a) for a in world))


BODY = nc.Plant(
    states=[nc.State(name, (-1, 1), noise=0.003) for name in Q],
    inputs=[nc.Input(f"rate_{i}", (-2, 2), disturbance=0.1) for i in range(3)],
    outputs=[nc.Output(f"seen_{i}", noise=0.1) for i in range(6)],
    dynamics=turning,
    measure=seen,
    dt=0.05,
    rotations=[Q],
)


def degrees(q, others):
    return np.degrees(2 * np.arccos(np.abs((q * others).sum(axis=-1)).clip(0, 1)))


@pytest.mark.parametrize("controller", [None, lambda now: [1, 0, -1]])
def test_simulation_keeps_the_length(controller):
    [run] = nc.simulate(BODY, 1, 300, controller=controller)
    np.testing.assert_allclose(np.linalg.norm(run.x, axis=1), 1)
    assert run.rotations == (Q,)


@pytest.mark.parametrize("kind", [nc.EKF, nc.UKF, nc.MHE, nc.ParticleFilter])
def test_filters_find_any_attitude_and_their_bands_are_angles(kind):
    runs = nc.simulate(BODY, 4, 150, tolerance=1e-6)
    estimator = kind(BODY, particles=2000) if kind is nc.ParticleFilter else kind(BODY)
    y, u, x = (np.array([getattr(run, key) for run in runs]) for key in "yux")
    found = estimator.assess(y, u)
    np.testing.assert_allclose(np.linalg.norm(found.x_hat, axis=-1), 1)
    errors, half = degrees(found.x_hat, x)[:, 75:], (found.upper - found.x_hat)[:, 75:]
    assert np.sqrt(np.mean(errors**2)) < 4
    np.testing.assert_allclose(half, half[..., :1] + 0 * half)
    assert np.mean(errors < np.degrees(2 * half[..., 0])) > 0.8 and np.median(half) < 0.05
    if kind is nc.EKF:
        smooth = estimator.smooth(y, u)
        np.testing.assert_allclose(np.linalg.norm(smooth, axis=-1), 1)
        assert degrees(smooth, x)[:, 75:].mean() < 0.85 * errors.mean()


def test_a_hybrid_keeps_the_length_and_is_as_good_as_its_better_part():
    runs = nc.simulate(BODY, 24, 250, tolerance=1e-6)
    hybrid = nc.train(runs[4:], plant=BODY, steps=400)
    parts = {"hybrid": hybrid, "observer": hybrid.observer, "filter": hybrid.filter}
    found = nc.compare(parts, runs[:4])
    ours, *others = (found[name].score.rsse_settled for name in parts)
    assert ours < 1.05 * min(others)
    np.testing.assert_allclose(np.linalg.norm(hybrid.run(runs[0].y, runs[0].u), axis=1), 1)


def test_a_learned_direction_turns_by_the_real_interval():
    plant = nc.Plant(
        states=[nc.State(f"up_{i}", (-1, 1)) for i in range(3)],
        inputs=[nc.Input(f"rate_{i}", (-4, 4), disturbance=0.02) for i in range(3)],
        outputs=[nc.Output(f"up_{i}", noise=0.3) for i in range(3)],
        dynamics=lambda x, u, p: ca.cross(x[:], u[:]),
        dt=0.05,
        dt_range=(0.01, 0.15),
        directions=[("up_0", "up_1", "up_2")],
    )
    runs = nc.simulate(plant, 24, 400, tolerance=1e-6)
    observer = nc.train(runs[4:], structure="linear")
    found = nc.compare({"learned": observer, "ekf": nc.EKF(plant)}, runs[:4])
    assert found["learned"].score.rsse_settled < 1.5 * found["ekf"].score.rsse_settled
