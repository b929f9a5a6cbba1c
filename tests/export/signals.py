"""Faulty signals, and the comparison that every export must pass."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from nlox_ctrl.core.arrays import delayed

EXTRAS = Path(__file__).parents[2] / "build" / "extras"
SCALES = {"y": [5e5, 1e-5], "u": [1e-7, 1e3], "x": [1e-5, 3e5]}
ODD_NAMES = {
    "y_names": ['a "b" */ #error x /*', "<T&P>'"],
    "u_names": ["Füllstand 温度 ??/", "line\nbreak\x01\\"],
    "x_names": ["{{ x }} %s @1", "\u202eright to left"],
}
ODD_UNITS = {"<T&P>'": 'µ"<m>*/', "{{ x }} %s @1": "°C"}


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, timeout=120, **options)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def faulty(run):
    """Return y and u with gaps from the first sample on, spikes, a stuck sensor and wild values."""
    y, u = run.y.copy(), run.u.copy()
    y[[70, 95], :1] += 2 * np.ptp(y[:, :1], axis=0)
    y[0, :1] = y[20:35, -1:] = y[50] = u[[10, 11, 60], :1] = np.nan
    y[110], u[120], u[125] = np.inf, 1e6, -np.inf
    y[150:, :1] = y[150, :1]
    return y, u


def assert_agrees(observer, y, u, found, *, double):
    """`found` holds each output as (samples, size)."""
    expected = observer.assess(y, u)
    estimates = ["x_hat", "lower", "upper"] if observer.has_bands else ["x_hat"]
    assert list(found) == [*estimates, "status"]
    for name in estimates:
        values = getattr(expected, name)
        scale = np.maximum(observer.signals.x.span, np.abs(values - expected.x_hat))
        assert (np.abs(found[name] - values) / scale).max() < (1e-9 if double else 1e-4), name
    np.testing.assert_array_equal(np.ravel(found["status"]), expected.status)


def by_output(observer, table):
    """Split rows of x_hat, the bands (if any) and the status."""
    names = ["x_hat", "lower", "upper"] if observer.has_bands else ["x_hat"]
    estimates = dict(zip(names, np.split(table[:, :-1], len(names), axis=1), strict=True))
    return estimates | {"status": table[:, -1]}


def step_rows(y, u):
    """Return a row of y and u_prev for each step."""
    return np.concatenate([y, delayed(u)], axis=-1)
