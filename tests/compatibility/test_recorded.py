"""Every kind of estimator, export and loop gives what release 0.1.0 gave."""

import numpy as np
import pytest

from tests.compatibility import recorded

# An integrator and a solver stop at their tolerances, so they magnify a processor's rounding.
TOLERANCES = {recorded.baselines: 1e-6, recorded.loops: 1e-4}


@pytest.mark.parametrize(("case", "name"), recorded.CASES)
def test_the_results_are_the_recorded_ones(case, name):
    tolerance = TOLERANCES.get(case, 1e-9)
    with np.load(recorded.FOLDER / "recorded.npz") as expected:
        for key, found in recorded.results(case, name).items():
            np.testing.assert_allclose(found, expected[key], tolerance, tolerance, err_msg=key)
