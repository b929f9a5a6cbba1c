"""Every kind of estimator, export and loop gives what release 0.1.0 gave."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nlox_ctrl as nc
from tests.compatibility import recorded
from tests.compatibility.recorded import KEPT_BITS, key

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")


@pytest.fixture(scope="module")
def expected():
    with np.load(recorded.FOLDER / "recorded.npz") as stored:
        return dict(stored)


@pytest.mark.parametrize("name", recorded.STORED)
def test_a_stored_estimator_keeps_its_estimates_and_gets_the_monitor(name, expected):
    estimator, (y, u) = nc.load(recorded.FOLDER / f"{name}.nlox"), recorded.signals(name)
    for level in (0.7, 0.9):
        fields = "run", *(f"{field} {level}" for field in recorded.FIELDS[1:])
        found = estimator.assess(y, u, level=level)
        recorded.assert_as_released(found, *(expected[key("assessed", name, f)] for f in fields))
    if isinstance(estimator, nc.Observer):
        by_signal = np.column_stack(list(found.by_signal.values()))
        wanted = expected[key("assessed", name, "by_signal")]
        assert_array_equal(by_signal & KEPT_BITS, wanted & KEPT_BITS)
    # A dead sensor and a code for a fault are alarms, whatever release made the file.
    y[5:, 0] = np.nan
    assert (
        estimator.assess(y, u).by_signal[estimator.y_names[0]][-10:] & nc.Status.RECOVERING
    ).all()
    if not estimator.signals.y.periods[0]:
        y[5:, 0] = -9999
        assert (estimator.assess(y, u).status[5:] & nc.Status.MEASUREMENT_REJECTED).all()


@pytest.mark.parametrize("name", [name for name in recorded.STORED if "particles" not in name])
def test_its_export_gives_the_same_estimates(name, expected):
    states = len(nc.load(recorded.FOLDER / f"{name}.nlox").x_names)
    found, wanted = recorded.exported(name), expected[key("exported", name, "rows")]
    assert_allclose(found[:, -states:], wanted[:, -states:], 1e-9, 1e-9)
    assert_allclose(found[:18], wanted[:18], 1e-9, 1e-9)


# An integrator and a solver stop at their tolerances, so they magnify a processor's rounding.
@pytest.mark.parametrize(
    ("case", "name", "tolerance"),
    [(recorded.baselines, "bioreactor", 1e-6), (recorded.loops, "two plants", 1e-4)],
)
def test_the_baselines_and_the_loops_are_the_same(case, name, tolerance, expected):
    for field, found in case().items():
        assert_allclose(found, expected[key(case.__name__, name, field)], tolerance, tolerance)
