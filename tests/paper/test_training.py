import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import nlox_ctrl as nc
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.export import as_estimator
from nlox_ctrl.paper.cases import CASES
from nlox_ctrl.paper.training import fit_paper
from nlox_ctrl.training.budget import Budget
from nlox_ctrl.training.data.records import describe
from tests.paper.eager import Eager

SMALL = nc.PaperDesign(A=[-3, -6], B=[1, 1], width=4)
RECIPES = ["paper", "default"]
FIXTURES = Path(__file__).parent / "checkpoints"
pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")


def counted_runs(outputs=1, inputs=1, states=2):
    """Runs of unequal lengths, made of whole numbers so that they are the same everywhere."""

    def signals(length, width, period):
        return (np.arange(length)[:, None] * np.arange(1, width + 1) + length) % period

    return [
        nc.Trajectory(signals(n, outputs, 7), signals(n, inputs, 5), signals(n, states, 11), 0.1)
        for n in (40, 75, 50, 64)
    ]


class StoppedAt(Budget):
    """A budget in which Ctrl-C comes after some updates."""

    def __init__(self, steps, stop):
        super().__init__(steps=steps)
        self.stop = stop

    def fraction(self, step):
        return 1.0 if step >= self.stop else super().fraction(step)


def fit(runs, design, monitor, checkpoint=None, seed=0):
    """Return the paper's observer with no guard. The last run is for validation."""
    channels = tuple(
        describe(getattr(runs[0], f"{key}_names"), {}, [getattr(run, key) for run in runs[:-1]])
        for key in "yux"
    )
    part = fit_paper(runs[:-1], runs[-1:], channels, design, monitor, seed, checkpoint)
    return nc.Observer(Model(*channels, (part,), np.ones((1, runs[0].x.shape[1]))), 0.1, {})


def estimates(observer):
    run = counted_runs()[0]
    return observer.run(run.y, run.u)


@pytest.mark.filterwarnings("ignore:Initializing zero-element")
@pytest.mark.parametrize(
    ("scaling", "decoder", "inputs"),
    [("symmetric", "shared", 3), ("unit", "per_state", 0), ("centred", "per_state", 2)],
)
def test_the_observer_runs_the_papers_equations_in_its_scaling(scaling, decoder, inputs):
    a, b = np.array([[-1.0, 2, 0], [-2, -1, 1], [0, 0, -3]]), np.arange(6.0).reshape(3, 2)
    steady = {"y1": 1.0, "y2": 2.0, "x1": 3.0, "x2": 4.0} | {f"u{i + 1}": i for i in range(inputs)}
    runs = counted_runs(outputs=2, inputs=inputs)
    design = nc.PaperDesign(a, b, 5, decoder, 1e-2, steady_state=steady, scaling=scaling)
    observer = fit(runs, design, Budget(steps=20))

    # y, u and x run from 0 to 6, 4 and 10.
    (y0, y_unit), (u0, u_unit), (x0, x_unit) = {
        "symmetric": [(3, 3), (2, 2), (5, 5)],
        "unit": [(0, 6), (0, 4), (0, 10)],
        "centred": [([1, 2], 6), (np.arange(inputs), 4), ([3, 4], 10)],
    }[scaling]
    (part,) = observer.model.parts
    networks = [part.omega, *part.decoders]
    eager = Eager(a, b, 0.1, inputs, 5, [2] if decoder == "shared" else [1, 1]).double()
    for network, layers in zip([eager.omega, *eager.decoders], networks, strict=True):
        for linear, layer in zip(network[::2], layers, strict=False):
            linear.weight.data, linear.bias.data = map(torch.tensor, (layer.weight.T, layer.bias))
    y, u = (runs[0].y - y0) / y_unit, (runs[0].u - u0) / u_unit
    expected = eager.stepwise(torch.tensor(y), torch.tensor(u)).detach().numpy() * x_unit + x0
    np.testing.assert_allclose(observer.run(runs[0].y, runs[0].u), expected, atol=1e-9)


def test_with_no_budget_it_makes_one_update_a_run_in_each_epoch():
    monitor = Budget()
    fit(counted_runs(), replace(SMALL, epochs=7), monitor)
    assert monitor.curve[-1]["step"] == 7 * 3


@pytest.mark.parametrize("recipe", RECIPES)
def test_a_stopped_training_resumes_to_the_same_result(recipe, tmp_path):
    runs, design, path = counted_runs(), replace(SMALL, recipe=recipe), tmp_path / "progress"
    whole, resumed = Budget(steps=60), Budget(steps=60)
    expected = estimates(fit(runs, design, whole))
    assert not np.allclose(estimates(fit(runs, design, StoppedAt(60, 25), path)), expected)
    np.testing.assert_array_equal(estimates(fit(runs, design, resumed, path)), expected)
    assert [p["validation"] for p in resumed.curve] == [p["validation"] for p in whole.curve]
    assert [file.name for file in tmp_path.iterdir()] == ["progress"]


@pytest.mark.parametrize("recipe", RECIPES)
def test_a_checkpoint_of_format_1_still_resumes(recipe, tmp_path):
    path = shutil.copy(FIXTURES / f"{recipe}-1.npz", tmp_path)
    monitor = Budget(steps=60)
    fit(counted_runs(), replace(SMALL, recipe=recipe), monitor, path)
    stored = np.load(FIXTURES / f"{recipe}-1.npz")["curve"][0]
    assert (monitor.curve[0]["validation"], monitor.curve[-1]["step"]) == (stored["validation"], 60)


def test_the_papers_recipe_can_be_extended_but_not_shortened(tmp_path):
    runs, path = counted_runs(), tmp_path / "progress.npz"
    fit(runs, replace(SMALL, epochs=3), Budget(), path)
    extended = fit(runs, replace(SMALL, epochs=6), Budget(), path)
    np.testing.assert_array_equal(
        estimates(extended), estimates(fit(runs, SMALL, Budget(None, 18)))
    )
    with pytest.raises(nc.NloxError, match="18 updates, more than the 9"):
        fit(runs, replace(SMALL, epochs=3), Budget(), path)


def test_a_checkpoint_of_another_training_is_refused_and_kept(tmp_path):
    runs, path = counted_runs(), tmp_path / "progress.npz"
    fit(runs, SMALL, Budget(steps=5), path)
    content = path.read_bytes()
    for given, design, seed, message in [
        (runs[::-1], SMALL, 0, "other data"),
        (runs, replace(SMALL, learning_rate=1e-3), 0, "other settings"),
        (runs, SMALL, 1, "other settings"),
    ]:
        with pytest.raises(nc.NloxError, match=message):
            fit(given, design, Budget(steps=9), path, seed)
    assert path.read_bytes() == content


@pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
@pytest.mark.parametrize("holds_labels", [True, False])
def test_a_checkpoint_resumes_however_the_gaps_were_filled(holds_labels, bioreactor_runs, tmp_path):
    gaps, path = (np.arange(250) % 7 == 3)[:, None], tmp_path / "progress.npz"
    runs = [
        nc.Trajectory(np.where(gaps, np.nan, r.y), r.u, r.x, r.dt) for r in bioreactor_runs[:20]
    ]
    options = {"structure": "paper", "design": SMALL, "checkpoint": path}
    nc.train(runs, steps=4, **options)
    if not holds_labels:
        np.savez(path, **{k: v for k, v in np.load(path).items() if k != "labels"})
    # More updates train the guard for longer, so it fills the gaps in another way.
    nc.train(runs, steps=12, **options)
    assert np.load(path)["progress"]["step"] == 12
    with pytest.raises(nc.NloxError, match="other labels"):
        nc.train(runs[::-1], steps=20, **options)


def test_a_file_that_is_no_sound_checkpoint_is_refused(tmp_path):
    runs, path = counted_runs(), tmp_path / "progress.npz"
    fit(runs, SMALL, Budget(steps=5), path)
    content, arrays = path.read_bytes(), dict(np.load(path))
    for write, message in [
        (lambda: path.write_bytes(content[:-200]), "damaged"),
        (lambda: np.savez(path, **arrays | {"parameters": np.array([{}])}), "damaged"),
        (lambda: np.savez(path, **arrays | {"version": 2}), "format version 2"),
    ]:
        write()
        with pytest.raises(nc.NloxError, match=message):
            fit(runs, SMALL, Budget(steps=9), path)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"steady_state": {"x3": 1.0}}, "steady_state"),
        ({"A": [-3, -30], "B": [1, 1]}, "not Schur"),
        ({"learning_rate": 1e30}, "diverged"),
    ],
)
def test_a_design_that_does_not_suit_the_runs_is_refused(settings, message):
    with pytest.raises(nc.NloxError, match=message):
        fit(counted_runs(), nc.PaperDesign(**settings), Budget(steps=9))


@pytest.mark.parametrize(("recipe", "share"), [("paper", 0.7), ("default", 0.4)])
def test_it_learns_an_unmeasured_state_from_sparse_labels(recipe, share, bioreactor_runs):
    labelled = np.arange(250)[:, None] % 3 == 2
    sparse = [
        nc.Trajectory(r.y, r.u, np.where(labelled, r.x, np.nan), 0.1) for r in bioreactor_runs
    ]
    observer = fit(sparse[:40], nc.PaperDesign(width=16, recipe=recipe), Budget(steps=600))
    y, u, x = (np.array([getattr(run, key) for run in bioreactor_runs[40:]]) for key in "yux")
    errors = (observer.run(y, u) - x)[:, 50:, 1]
    assert np.sqrt(np.mean(errors**2)) < share * x[:, 50:, 1].std()


def test_it_trains_saves_and_exports_like_the_default_structure(bioreactor_runs, tmp_path):
    design = replace(CASES["bioreactor"].design, recipe="default", learning_rate=None)
    observer = nc.train(bioreactor_runs[:24], structure="paper", design=design, steps=200)
    assert (observer.info["parameters"], observer.info["steps"]) == (9_892, 200)
    run = bioreactor_runs[-1]
    expected = observer.run(run.y, run.u)
    assert (np.abs(expected - run.x)[50:].mean(axis=0) < 0.5 * run.x.std(axis=0)).all()
    observer.save(tmp_path / "paper.nlox")
    nc.to_onnx(observer, tmp_path / "paper.onnx")
    for export in (tmp_path / "paper.nlox", tmp_path / "paper.onnx", nc.to_casadi(observer)):
        np.testing.assert_allclose(as_estimator(export).run(run.y, run.u), expected, atol=1e-5)
