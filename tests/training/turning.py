"""A body that tumbles and rests, with a gyroscope, an accelerometer and a magnetometer."""

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

import nlox_ctrl as nc

DT, REST = 0.02, 400
GRAVITY, FIELD = np.array([0.0, 0.0, 9.8]), np.array([12.0, 16.0, -40.0])


def tumbling(seed, samples=2000, bias=0.0):
    """Return the nine readings, and the rotations from the body to the world."""
    rng = np.random.default_rng(seed)
    rates = lfilter([0.05], [1, -0.95], rng.normal(0, 8, (samples, 3)), axis=0)
    rates[:REST] = 0
    poses = [Rotation.random(random_state=rng)]
    for step in Rotation.from_rotvec(rates[1:] * DT):
        poses.append(poses[-1] * step)
    poses = Rotation.concatenate(poses)
    clean = np.hstack([rates + bias, poses.inv().apply(GRAVITY), poses.inv().apply(FIELD)])
    return clean + rng.normal(size=clean.shape) * np.repeat([0.003, 1.0, 8.0], 3), poses


def direction_run(seed, **settings):
    y, poses = tumbling(seed, **settings)
    return nc.Trajectory(y[:, :6], x=poses.inv().apply([0, 0, 1.0]), dt=DT, x_names=[*"ijk"])


def degrees(a, b):
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b), axis=1), (a * b).sum(axis=1)))


def rms(values):
    return np.sqrt(np.mean(values**2))
