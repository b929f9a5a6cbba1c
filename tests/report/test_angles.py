"""An angle that wraps must look no worse, in the evidence and the plots, than one that does not."""

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.studies.judging.evidence import gather

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")


def turning(seed, start=0):
    rng = np.random.default_rng(seed)
    angle = rng.uniform(0, 360) + np.cumsum(rng.normal(4, 8, 400))
    y, x = ((values - start) % 360 + start for values in (angle + rng.normal(0, 2, 400), angle))
    names = {"y_names": ["compass"], "x_names": ["heading"]}
    return nc.Trajectory(y=y, x=x, periods={"compass": 360, "heading": 360}, **names)


@pytest.fixture(scope="module")
def observer():
    return nc.train([turning(seed) for seed in range(12)], structure="linear", progress=False)


@pytest.mark.parametrize("start", [0, -180])
def test_the_evidence_is_taken_on_the_circle_wherever_the_labels_wrap(observer, start, tmp_path):
    tests = [turning(seed, start) for seed in (20, 21)]
    evidence = gather(observer, [], tests)
    assert evidence.score.rmse == pytest.approx(2, abs=0.4)
    assert evidence.band_coverage == pytest.approx(0.9, abs=0.07)
    assert evidence.cold_start.error.max() < 0.03
    assert [entry.outside for entry in evidence.coverage] == [0, 0]
    verdict = nc.write_report(tmp_path / "report.html", observer=observer, test_runs=tests)
    assert {check.title: check.outcome for check in verdict.checks}["Accuracy"] == "pass"


def test_no_curve_jumps_across_the_plot(observer):
    run = turning(20, start=-180)
    truth, estimate = (line.get_ydata() for line in nc.plots.estimates(observer, run).axes[0].lines)
    wraps = (np.abs(np.diff(observer.run(run.y)[:, 0])) > 180).sum()
    assert np.isnan(estimate).sum() == wraps > 0
    assert np.nanmax(np.abs(np.diff(estimate))) < 60
    assert np.nanmax(np.abs(truth - estimate)) < 10
    [errors] = nc.plots.bands(observer, run).axes[0].lines
    assert np.abs(errors.get_ydata()).max() < 10
