import subprocess
import sys

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.report import plots
from nlox_ctrl.report.chart import MAX_POINTS, styles_for
from tests.report.known import HALF_WIDTH, follower, loop_costing, run_with_error


def test_estimates_and_bands_show_the_data_with_units():
    observer = follower(["a", "b"])
    run = run_with_error(observer, np.array([0.1, 0.2]))
    [axes] = plots.estimates(observer, run, states=["b"]).axes
    truth, estimate = (line.get_ydata() for line in axes.lines)
    assert (axes.get_title("left"), axes.get_ylabel()) == ("b", "m")
    assert truth == pytest.approx(run.x[:, 1]) and estimate == pytest.approx(run.y[:, 0])

    [axes] = plots.bands(observer, run, states="b").axes
    assert axes.lines[0].get_ydata() == pytest.approx(-0.2)
    assert np.abs(axes.collections[0].get_paths()[0].vertices[:, 1]) == pytest.approx(HALF_WIDTH)


def test_a_thinned_curve_keeps_its_spikes():
    y = np.zeros(50_001)
    y[[12_345, 40_001]] = 3, -2
    [estimate] = plots.estimates(follower(), nc.Trajectory(y=y)).axes[0].lines[1:]
    assert len(estimate.get_xdata()) <= MAX_POINTS + 2
    assert {(12_345, 3), (40_001, -2)} <= set(map(tuple, estimate.get_xydata().round(9)))


def test_a_perfect_estimator_stays_in_the_picture():
    run = run_with_error(follower(), 0.0)
    figure = plots.errors(nc.compare({"_slow": follower(rate=0.5), "exact $": follower()}, run))
    low, high = figure.axes[0].get_xlim()
    assert [low <= line.get_xdata()[0] <= high for line in figure.axes[0].lines] == [True, True]
    assert figure.legends[0].texts[0].get_text() == "_slow"
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_the_other_plots(bioreactor_observer, bioreactor_runs):
    def titles(figure):
        return [axes.get_title("left") for axes in figure.axes]

    observer, runs = bioreactor_observer, bioreactor_runs
    assert titles(plots.coverage(observer, runs[:5], runs[5:7])) == ["u", "x1"]
    assert len(titles(plots.cold_start(observer, runs[:5]))) == 2
    validation = plots.training(observer).axes[0].lines[1].get_ydata()
    assert list(validation) == [point["validation"] for point in observer.info["curve"]]
    figure = plots.closed_loop({"learned": loop_costing(2.0)})
    assert titles(figure) == ["level (true value)", "valve (input)", "Cost so far"]
    assert figure.axes[-1].lines[0].get_ydata()[-1] == 40


def test_estimators_differ_in_more_than_colour():
    styles = styles_for(["kkl", "learned", "ukf", "ekf", "mhe", "linear", "smo"]).values()
    for aspect in ("colour", "dashes", "marker"):
        assert len({getattr(style, aspect) for style in styles}) == 7


def test_plots_refuse_what_they_cannot_draw():
    run = run_with_error(follower(), 0.0)
    with pytest.raises(nc.NloxError, match="Did you mean 'level'"):
        plots.estimates(follower(), run, states=["levl"])
    with pytest.raises(nc.NloxError, match="no bands"):
        plots.bands(follower(bands=False), run)
    with pytest.raises(nc.NloxError, match="no training curve"):
        plots.training(follower())


def test_plotting_needs_neither_pyplot_nor_torch(tmp_path):
    follower().save(tmp_path / "known.nlox")
    script = """
import sys, nlox_ctrl as nc
observer, run = nc.load("known.nlox"), nc.Trajectory(y=[0.0] * 9)
nc.plots.estimates(observer, run).savefig("estimates.png")
nc.write_report("report.html", observer=observer, runs=run)
assert not {"matplotlib.pyplot", "torch"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
