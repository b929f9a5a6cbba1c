import matplotlib
import numpy as np
import pytest

import nlox_ctrl as nc
from tests.report.known import Page, follower, loop_costing, run_with_error


def test_users_text_stays_text(tmp_path):
    name, sensor, unit = "_a $x^{$ <b>温度", '"><script>\x01', "$/t & <i>"
    observer = follower([name], unit=unit, sensor=sensor)
    run = run_with_error(observer, 0.1)
    comparison = nc.compare({"learned": observer, "<u>$\\frac$": observer}, run)
    path = tmp_path / "report.html"
    with matplotlib.rc_context({"text.usetex": True}):
        nc.write_report(path, observer=observer, test_runs=run, comparison=comparison, title="<em>")
    page = Page(path)
    assert not {"b", "script", "i", "u", "em"} & {tag for tag, _ in page.tags}
    assert all(text in page.text for text in (name, unit, "<u>$\\frac$", "<em>"))
    assert {name, unit} <= set(page.drawn_text())


def test_a_long_log_of_many_states_with_rare_labels_gives_a_small_page(tmp_path):
    observer = follower([f"tray {i}" for i in range(40)])
    error = np.full((60_000, 40), np.nan)
    error[::500] = np.linspace(0.01, 0.1, 40)
    path = tmp_path / "report.html"
    nc.write_report(path, observer=observer, runs=run_with_error(observer, error, samples=60_000))
    page = Page(path)
    assert all(f"tray {i} (m)" in page.text for i in range(40))
    assert "tray 39" in page.drawn_text() and "tray 0" not in page.drawn_text()
    assert "The plots show training runs" in page.text and "Of 60,000 samples" in page.text
    assert path.stat().st_size < 1_000_000


@pytest.mark.parametrize("samples", [1, 30])
def test_a_short_run_with_no_labels_gets_a_report(tmp_path, samples):
    run = nc.Trajectory(y=np.zeros(samples))
    verdict = nc.write_report(tmp_path / "report.html", observer=follower(), test_runs=run)
    text = Page(tmp_path / "report.html").text
    assert verdict.answer in text and verdict.answer.startswith("Not yet")
    assert "nan" not in text.lower().split()


def test_a_latent_observer_is_not_passed_off_as_a_state_estimator(tmp_path, bioreactor_runs):
    runs = [nc.Trajectory(y=run.y, u=run.u, dt=run.dt) for run in bioreactor_runs[:10]]
    nc.write_report(tmp_path / "report.html", observer=nc.train(runs, steps=20), runs=runs)
    assert "no physical meaning" in Page(tmp_path / "report.html").text


def test_the_training_data_is_recognised_when_it_is_given_as_a_test(tmp_path):
    runs = [run_with_error(follower(), 0.0, samples=400, seed=seed) for seed in range(8)]
    observer = nc.train(runs, structure="linear", steps=10)
    with pytest.warns(nc.NloxWarning, match="training data"):
        verdict = nc.write_report(tmp_path / "report.html", observer=observer, test_runs=runs)
    assert verdict.answer.startswith("Not yet")


RUN = run_with_error(follower(), 0.1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"runs": None}, "needs data"),
        ({"observer": "reactor.nlox"}, "nc.load"),
        ({"runs": nc.Trajectory(y=RUN.y, dt=2)}, "dt = 2"),
        ({"runs": nc.Trajectory(y=RUN.y, y_names=["other"])}, "sensor"),
        ({"test_runs": run_with_error(follower(), 0.1)}, "also among the training runs"),
        ({"test_runs": RUN[100:]}, "also among the training runs"),
        ({"tolerances": {"levl": 1}}, "Did you mean 'level'"),
        ({"tolerances": {"level": 0}}, "above zero"),
        ({"comparison": {}}, "nc.compare"),
        ({"loops": loop_costing(1)}, "by name"),
        ({"loops": {"mine": loop_costing(1)}}, "name="),
        ({"loops": {"learned": loop_costing(1), "ekf": loop_costing(1, setpoint=2)}}, "differ"),
    ],
)
def test_bad_input_is_refused_and_leaves_the_old_file(tmp_path, given, message):
    path = tmp_path / "report.html"
    path.write_text("old")
    with pytest.raises(nc.NloxError, match=message):
        nc.write_report(path, **{"observer": follower(), "runs": RUN} | given)
    assert path.read_text() == "old"
