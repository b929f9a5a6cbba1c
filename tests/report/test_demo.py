import json

import numpy as np
import pytest

import nlox_ctrl as nc
from plant_models import bioreactor
from tests.report.known import Page

TINY = ["--steps=30", "--runs=8", "--samples=100", "--loops=1"]
TANK = """
import nlox_ctrl as nc
tank = nc.Plant(
    states=[nc.State("level", (0, 1)), nc.State("flow", (0, 1))],
    inputs={inputs},
    outputs=["level"],
    dynamics=lambda x, u, p: [x.flow - x.level, {drive} - x.flow],
    dt=0.05,
)
"""


def results_in(folder):
    return json.loads((folder / "results.json").read_text(), parse_constant=pytest.fail)


def test_the_figures_are_those_of_the_written_files_on_unseen_runs(demo_folder):
    results = results_in(demo_folder)
    assert list(results["estimators"]) == ["learned", "linear", "ekf"]
    assert list(results["closed_loop"]) == ["true_state", "learned", "ekf"]

    assert results["added_noise"] == {"x1": pytest.approx(0.0008, rel=0.3)}
    noisy = bioreactor.plant.variant(noise=results["added_noise"])
    runs = bioreactor.task.simulate(noisy, 18, 120)
    y, u, x = (np.array([getattr(run, group) for run in runs]) for group in "yux")
    observer = nc.load(demo_folder / "observer.nlox")
    errors = (observer.run(y[:2], u[:2]) - x[:2]) / np.ptp(x[2:], axis=(0, 1))
    rsse = np.sqrt((errors**2).mean(axis=(0, 1)).sum())
    assert results["estimators"]["learned"]["rsse"] == pytest.approx(rsse)

    mpc = nc.MPC(noisy, bioreactor.task)
    loop = nc.closed_loop(noisy, mpc, demo_folder / "observer.casadi")
    assert results["closed_loop"]["learned"]["cost"] == pytest.approx(loop.cost, rel=1e-2)


def test_the_whole_controller_is_written_as_c(demo_folder):
    results = results_in(demo_folder)
    assert "int loop_step(" in (demo_folder / "firmware" / "loop.h").read_text()
    with_ipopt = results["closed_loop"]["learned"]["cost"]
    assert results["firmware"]["cost"] == pytest.approx(with_ipopt, rel=0.05)


def test_the_report_gives_the_answer_first_and_stands_alone(demo_folder):
    page = Page(demo_folder / "report.html")
    order = [
        "Can I deploy this?",
        results_in(demo_folder)["verdict"]["answer"],
        "Beside other estimators",
        "From a cold start",
        "What the training data covers",
        "In a closed loop",
        "The cost of a step",
    ]
    assert sorted(order, key=page.text.index) == order
    links = [v for _, given in page.tags for key, v in given.items() if key in ("src", "href")]
    assert links and all(link.startswith("data:") for link in links)
    assert all(image["alt"] for image in page.images)
    assert "Training curve" in page.drawn_text()


@pytest.mark.parametrize(
    ("inputs", "drive", "loops"), [("[]", "0", 0), ('[nc.Input("pump", (0, 1))]', "u.pump", 3)]
)
def test_a_plant_of_your_own_needs_no_task_and_no_inputs(nlox, tmp_path, inputs, drive, loops):
    (tmp_path / "mine.py").write_text(TANK.format(inputs=inputs, drive=drive))
    status, out, err = nlox("demo", f"{tmp_path}/mine.py:tank", "--out", tmp_path / "out", *TINY)
    assert status == 0, err
    assert "ekf" in out and "Can I deploy this?" in out and "report.html" in out
    assert all(line.startswith("Warning") for line in err.splitlines())
    assert len(results_in(tmp_path / "out")["closed_loop"]) == loops
    assert len(list((tmp_path / "out").iterdir())) == 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["bioreacter"], "Did you mean 'bioreactor'"),
        (["--seconds=0"], "--seconds"),
        (["--seconds=1", "--steps=1"], "not both"),
        (["--samples=20"], "--samples"),
        (["--out=taken"], "Cannot write"),
    ],
)
def test_bad_input_is_refused_before_any_work(nlox, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken").write_text("a file")
    status, out, err = nlox("demo", *arguments)
    assert (status, out) == (2, "") and message in err
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]
