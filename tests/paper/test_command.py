import json

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.cli.plants import find_plant
from nlox_ctrl.paper import experiment as paper
from nlox_ctrl.paper.cases import CASES, grid_points, published
from plant_models import bioreactor


@pytest.fixture
def tiny(monkeypatch):
    monkeypatch.setattr(paper, "QUICK_SHARE", 0.03)
    monkeypatch.setattr(paper, "QUICK_SAMPLES", 80)
    monkeypatch.setattr(paper, "QUICK_EPOCHS", 5)
    monkeypatch.setattr(paper, "VALIDATION_RUNS", 2)
    monkeypatch.setattr(paper, "QUICK", paper.Effort(50, 1, 20))


@pytest.mark.parametrize("name", CASES)
def test_the_cases_are_consistent(name):
    case, (plant, _) = CASES[name], find_plant(name)
    assert case.states == plant.x_names
    for *by_state, rsse in case.published.values():
        assert np.linalg.norm(by_state) == pytest.approx(rsse, rel=0.01)
    x, u = ([case.design.steady_state[n] for n in names] for names in (case.states, plant.u_names))
    np.testing.assert_allclose(plant.f(x, u, plant.nominal_parameters), 0, atol=1e-4)


def test_the_grids_pair_settings_with_published_figures():
    assert grid_points("williams-otto", "data-size")[0] == {"width": 64, "runs": 50}
    assert published("bioreactor", "width")[1] == {"x1": 0.0172, "x2": 0.0242}
    with pytest.raises(nc.NloxError, match="no grids"):
        grid_points("bioreactor-disturbed", "width")


def test_a_quick_run_writes_its_results_and_shares_its_checkpoint(nlox, tiny, tmp_path):
    status, printed, _ = nlox("paper", "bioreactor", "--out", tmp_path, "--quick")
    results = json.loads((tmp_path / "results.json").read_text())
    page = (tmp_path / "report.html").read_text()
    assert status == 0
    assert all("not the full result" in text for text in (printed, results["note"], page))
    assert list(results["estimators"]) == list(paper.DESCRIPTIONS)
    assert results["settings"]["parameters"] == 9_892
    ours = results["estimators"]["nlox"]
    assert ours["published"]["rsse"] == 0.0233
    assert "0.0233" in page

    runs = nc.simulate(bioreactor.plant, 9, 80, inputs=bioreactor.paper_inputs)
    observer, ranges = nc.load(tmp_path / "observer.nlox"), np.ptp([r.x for r in runs[:6]], (0, 1))
    errors = np.array([observer.run(run.y, run.u) - run.x for run in runs[6:]]) / ranges
    by_run = np.sqrt((errors**2).mean(axis=1).sum(axis=1))
    assert ours["rsse"] == pytest.approx(np.sqrt((by_run**2).mean()))
    assert ours["rsse_by_run"]["std"] == pytest.approx(by_run.std())

    folder, setup = tmp_path / "checkpoints", (bioreactor.plant, bioreactor.paper_inputs, True)
    cell = paper.grid_trial("bioreactor", *setup, width=48, runs=300, seed=0, checkpoints=folder)
    assert cell["rsse"] == ours["rsse"]
    assert len(list(folder.iterdir())) == 1


def test_the_reactor_has_no_analytical_observer(nlox, tiny, tmp_path):
    assert nlox("paper", "williams-otto-disturbed", "--out", tmp_path, "--quick")[0] == 0
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["settings"]["design"]["width"] == 32
    assert results["estimators"].keys() == paper.DESCRIPTIONS.keys() - {"kkl", "kkl_z"}


def test_bad_arguments_are_refused_before_any_work(nlox, tmp_path):
    status, _, message = nlox("paper", "bioreacter", "--out", tmp_path / "new")
    assert (status, "Did you mean 'bioreactor'" in message) == (2, True)
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    status, _, message = nlox("paper", "bioreactor", "--out", tmp_path / "file")
    assert (status, "Cannot write" in message) == (2, True)
