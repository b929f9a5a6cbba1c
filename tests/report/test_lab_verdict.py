"""The verdict says what lab results would do to the error."""

import numpy as np

from nlox_ctrl.cli.verdicts import verdict_of
from tests.lab.conftest import DELAY, rms, soft_sensor, tank  # noqa: F401


def test_the_error_with_lab_results_is_that_of_a_run_in_service(soft_sensor):  # noqa: F811
    test = tank(300, 3)
    test.x[:, 0] += 0.1
    test.x[np.arange(300) % 10 > 0] = np.nan
    before, after = (
        rms((soft_sensor.run(test.y, test.u, lab=lab) - test.x)[50::10, 0])
        for lab in (None, test.x)
    )
    assert after < 0.7 * before
    reason = verdict_of(soft_sensor, [], [test], None, {}, None).reason
    assert f"{DELAY} samples late" in reason
    assert f"purity would go from {after:.3g} to {before:.3g}" in reason
    assert "would go from" not in verdict_of(soft_sensor, [test], [], None, {}, None).reason
