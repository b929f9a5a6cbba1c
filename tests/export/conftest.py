"""Small observers of every shape that an export must handle."""

import dataclasses
import warnings

import pytest

import nlox_ctrl as nc
from tests.export.signals import ODD_NAMES, ODD_UNITS, SCALES

SHAPES = ["paper", "latent", "no_inputs", "no_outputs", "one_sensor", "scaled"]


def _recipe(shape, run):
    """Return the run as this shape sees it, and how to train on it."""
    y, u, x = run.y, run.u, run.x
    if shape == "scaled":
        y, u, x = y * SCALES["y"], u * SCALES["u"], x[:, :2] * SCALES["x"]
        return nc.Trajectory(y, u, x, run.dt, units=ODD_UNITS, **ODD_NAMES), {"structure": "linear"}
    if shape == "paper":
        return run, {"structure": "paper", "design": nc.PaperDesign(width=12, decoder="per_state")}
    signals = {
        "latent": (y, u, None),
        "no_inputs": (y, None, x),
        "no_outputs": (None, u, x),
        "one_sensor": (y[:, :1], u[:, :1], x[:, :1]),
    }
    return nc.Trajectory(*signals[shape], run.dt), {}


@pytest.fixture(scope="session")
def shaped(built_once, reactor_runs, reactor_tests):
    """Return an observer of the given shape, and a test run for it."""

    def train(shape):
        runs, options = zip(*(_recipe(shape, run) for run in reactor_runs[:12]), strict=True)
        with warnings.catch_warnings(action="ignore", category=nc.NloxWarning):
            return nc.train(runs, steps=20, **options[0])

    def get(shape):
        observer = built_once(f"export-{shape}", lambda: train(shape))
        if shape == "no_inputs":
            bare = dataclasses.replace(observer.model, bands=None)
            observer = nc.Observer(bare, observer.dt, observer.info)
        return observer, _recipe(shape, reactor_tests[0])[0]

    return get


@pytest.fixture(params=["default", *SHAPES])
def case(request, shaped, reactor_observer, reactor_tests):
    if request.param == "default":
        return reactor_observer, reactor_tests[0]
    return shaped(request.param)


@pytest.fixture
def small(shaped):
    """A linear observer whose signals have awkward sizes, names and units."""
    return shaped("scaled")[0]
