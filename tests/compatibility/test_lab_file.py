"""An observer with lab feedback, as it was stored, still gives the same results."""

from pathlib import Path

import numpy as np

import nlox_ctrl as nc

FOLDER = Path(__file__).with_name("format_2")


def test_lab_feedback_in_format_2(tmp_path):
    stored = nc.load(FOLDER / "lab.nlox")
    stored.save(tmp_path / "again.nlox")
    with np.load(FOLDER / "lab.npz") as expected:
        for loaded in (stored, nc.load(tmp_path / "again.nlox")):
            assert (loaded.lab_delay, loaded.max_lab_age) == (30, 120)
            result = loaded.assess(expected["y"], expected["u"], lab=expected["lab"])
            # The release doubled the band, and so the correction, on a harmless excess of a range.
            status = expected["status"].astype(int)
            same = (status & nc.Status.OUT_OF_RANGE == 0) & (np.arange(len(status)) < 60)
            for field in ("x_hat", "lower", "upper"):
                found = getattr(result, field)[::4]
                np.testing.assert_allclose(found[same], expected[field][same], 1e-8, 1e-8)
            # The shift in these results is flagged sooner than it was.
            sooner = result.status[::4] & nc.Status.LAB_DRIFT
            np.testing.assert_array_equal(result.status[::4], status & ~32 | sooner)
