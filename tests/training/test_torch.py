"""Observers as PyTorch modules, and training on a loss of one's own."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import nlox_ctrl as nc
from nlox_ctrl.blocks.sample import Delay
from tests.core.observers import random_observer, random_runs
from tests.training.linear_plant import run

pytestmark = pytest.mark.filterwarnings("ignore::nlox_ctrl.NloxWarning")
FORMAT_1 = Path(__file__).parents[1] / "compatibility/format_1"
RUNS = [run(seed, 120) for seed in range(24)]


def stacked(runs):
    return [torch.tensor(np.array([getattr(r, key) for r in runs])) for key in "yux"]


@pytest.mark.parametrize("kind", ["default", "folds", "linear", "paper", "latent", "attached"])
def test_the_module_gives_the_stored_estimates(kind):
    module = nc.to_torch(nc.load(FORMAT_1 / f"{kind}.nlox"))
    with np.load(FORMAT_1 / "expected.npz") as expected:
        y, u, wanted = expected["y"], expected["u"], expected[f"{kind}.x_hat"]
    assert np.isnan(y).any()
    np.testing.assert_allclose(module(torch.tensor(y), torch.tensor(u)).detach(), wanted, atol=1e-9)
    batch = module(*(torch.tensor(np.stack([s, s]), dtype=torch.float32) for s in (y, u)))
    assert batch.dtype == torch.float32
    np.testing.assert_allclose(batch[1].detach(), wanted, atol=1e-4 * np.ptp(wanted, axis=0).min())


@pytest.mark.parametrize("structure", ["mixed", "paper", "attached"])
@pytest.mark.parametrize("inputs", [2, 0])
def test_its_gradients_are_the_observers_finite_differences(structure, inputs):
    observer = random_observer(structure, inputs=inputs)
    (given,), module = random_runs(observer, 1, 30, reach=0.5), nc.to_torch(observer)
    signals = [torch.tensor(s, requires_grad=True) for s in (given.y, given.u)]
    module(*signals).square().sum().backward()
    rng = np.random.default_rng(0)
    moves = [1e-6 * rng.normal(size=s.shape) for s in signals]
    ahead, behind = (
        np.square(observer.run(given.y + sign * moves[0], given.u + sign * moves[1])).sum()
        for sign in (1, -1)
    )
    pairs = zip(signals, moves, strict=True)
    change = sum((s.grad.numpy() * move).sum() for s, move in pairs if move.size)
    assert change == pytest.approx((ahead - behind) / 2, rel=1e-5)
    assert all(p.grad.any() for p in module.parameters())


def test_a_delay_line_is_the_signal_of_that_many_samples_ago():
    observer = random_observer("linear", inputs=1)
    (linear,), model = observer.model.parts, observer.model
    # One filter of rate 1 a signal, and a read-out of the two delayed ones.
    weight = np.zeros((len(model.y.names) + 3, len(model.x.names)))
    weight[-2:, :2] = np.eye(2)
    part = replace(linear, rates=np.ones(1), readout=replace(linear.readout, weight=weight))
    delays = Delay(0, 4), Delay(len(model.y.names), 7)
    model = replace(model, parts=(part,), mix=np.ones_like(model.mix), delays=delays)
    observer, rng = nc.Observer(model, 0.1, {}), np.random.default_rng(0)
    y, u = rng.uniform(-1, 1, (30, len(model.y.names))), rng.uniform(-1, 1, (30, 1))
    past = np.c_[y[(np.arange(30) - 4).clip(0), 0], u[(np.arange(30) - 8).clip(0), 0]]
    for x_hat in (observer.run(y, u), nc.to_torch(observer)(y, u).detach().numpy()):
        standard = ((x_hat - model.x.mean) / model.x.scale - linear.readout.bias)[1:, :2]
        np.testing.assert_allclose(standard, (past[1:] - 0.1) / 0.5, atol=1e-12)


def test_omega_and_the_inverse_are_the_papers_maps():
    observer = random_observer("paper")
    module, (paper,), model = nc.to_torch(observer), observer.model.parts, observer.model
    assert {"omega", "decoder"} <= dict(module.named_children()).keys()
    (given,), z, decoded = random_runs(observer, 1, 20), torch.zeros(3).double(), []
    ys, us = paper.scaled(model.y.standardise(given.y), model.u.standardise(given.u))
    a, b = torch.tensor(paper.a), torch.tensor(paper.b)
    for y, u in zip(torch.tensor(ys), torch.tensor(us), strict=True):
        decoded.append(module.decoder(z).detach().numpy())
        z = z + paper.ts * (a @ z + b @ y + module.omega(z).reshape(3, 2) @ u)
    wanted = model.x.restore((np.array(decoded) * paper.x_gain + paper.x_offset) * model.mix[0])
    np.testing.assert_allclose(observer.run(given.y, given.u), wanted, atol=1e-10)


@pytest.mark.parametrize("structure", ["default", "paper"])
def test_weights_from_ones_own_loop_come_back_with_bands_that_hold(structure, tmp_path):
    design = nc.PaperDesign(width=8, recipe="default") if structure == "paper" else None
    observer = nc.train(RUNS, steps=150, structure=structure, design=design)
    before, module = observer.run(RUNS[0].y, RUNS[0].u), nc.to_torch(observer)
    shifted = [run(seed, 120, offset=0.3) for seed in range(100, 160)]
    (y, u, x), optimiser = stacked(shifted[:6]), torch.optim.Adam(module.parameters(), 2e-3)
    for _ in range(40):
        optimiser.zero_grad()
        (module(y, u) - x).square().mean().backward()
        optimiser.step()
    module.to_observer(shifted[6:40]).save(tmp_path / "own.nlox")
    y, u, x = stacked(shifted[40:])
    result = nc.load(tmp_path / "own.nlox").assess(y.numpy(), u.numpy())
    assert np.median(np.abs(result.x_hat - module(y, u).detach().numpy())) < 1e-12
    assert abs(np.mean(result.x_hat - x.numpy())) < 0.1
    assert 0.84 < np.mean((result.lower < x.numpy()) & (x.numpy() < result.upper)) < 0.98
    np.testing.assert_array_equal(observer.run(RUNS[0].y, RUNS[0].u), before)


def test_a_latent_observer_comes_back_and_still_predicts():
    latent = nc.load(FORMAT_1 / "latent.nlox")
    with np.load(FORMAT_1 / "expected.npz") as expected:
        given = nc.Trajectory(
            np.tile(expected["y"], (3, 1)), np.tile(expected["u"], (3, 1)), dt=0.1
        )
    back, ahead = nc.to_torch(latent).to_observer(given), np.nan_to_num(given.u[:5])
    np.testing.assert_allclose(
        *(o.predict(o.step(o.initial_state(), given.y[0])[1], ahead) for o in (back, latent))
    )


def test_a_module_that_no_observer_can_hold_is_refused():
    observer = random_observer("network")
    module, runs = nc.to_torch(observer), random_runs(observer)
    with pytest.raises(nc.NloxError, match="needs labels"):
        module.to_observer([nc.Trajectory(r.y, r.u, dt=0.1) for r in runs])
    next(module.parameters()).data[0] = torch.nan
    with pytest.raises(nc.NloxError, match="NaN"):
        module.to_observer(runs)
    with pytest.raises(nc.NloxError, match="needs a learned observer"):
        nc.to_torch("file.nlox")


@pytest.mark.parametrize("structure", ["default", "paper"])
def test_a_penalty_moves_the_estimate_to_the_least_of_the_whole_loss(structure):
    # The mean of ((x_hat - x) / range)² + ((x_hat - 1) / range)² is least at (x + 1) / 2.
    extent = np.ptp(np.vstack([r.x for r in RUNS]))
    paper = {"design": nc.PaperDesign(width=16, recipe="default")} if structure == "paper" else {}
    observer = nc.train(
        RUNS,
        steps=250,
        structure=structure,
        penalty=lambda x_hat, y, u: ((x_hat - 1) / extent).square().mean(),
        plan=nc.Plan(balance=0.0, rate=0.01, boost=0.0, segment=0),
        **paper,
    )
    test = run(99, 400)
    estimates = observer.run(test.y, test.u)
    assert np.mean((estimates - (test.x + 1) / 2)[50:]) == pytest.approx(0, abs=0.08)


def test_a_penalty_sees_consecutive_samples_of_one_run_as_run_takes_them():
    def counting(number):
        clock = 1000.0 * number + np.arange(70 + number)
        return nc.Trajectory(y=clock, u=-clock, x=clock)

    seen = []

    def penalty(x_hat, y, u):
        assert x_hat.shape == y.shape == u.shape
        seen.append((y.diff(dim=1) - 1).abs().max())
        seen.append((y + u)[:, :-1].abs().max())
        return 0 * x_hat.sum()

    nc.train([counting(n) for n in range(22)], steps=10, penalty=penalty, plan=nc.Plan(gaps=0.0))
    assert len(seen) > 20
    assert max(seen) < 0.02


@pytest.mark.parametrize(
    ("penalty", "words"),
    [
        (lambda x_hat, y, u: x_hat**2, "scalar torch tensor"),
        (lambda x_hat, y, u: 1.0, "scalar torch tensor"),
        (lambda x_hat, y, u: y.mean(), "does not depend on x_hat"),
        (lambda x_hat, y, u: (x_hat - 100).log().mean(), "returned nan"),
        (lambda x_hat, y, u: (0 * x_hat).sum().abs().sqrt(), "gradient of penalty"),
        ("mass", "must be a function"),
    ],
)
def test_a_faulty_penalty_is_named(penalty, words):
    with pytest.raises(nc.NloxError, match=words):
        nc.train(RUNS, steps=5, penalty=penalty)


def test_weights_share_a_small_network_between_the_states():
    def of(seed):
        y = np.random.default_rng(seed).uniform(-1, 1, (100, 2))
        return nc.Trajectory(y=y, x=y**2, x_names=["a", "b"])

    runs, test = [of(seed) for seed in range(24)], of(99)
    # With three tanh units there is room for one parabola alone.
    plan = nc.Plan(stages=1, filters=1, hidden=1, depth=1, width=2, rate=0.02, boost=0.0)
    errors = {
        name: (nc.train(runs, steps=1200, plan=plan, weights={name: 100}).run(test.y) - test.x)
        for name in "ab"
    }
    (a, b), (other_a, other_b) = (errors[name][50:].std(axis=0) for name in "ab")
    assert a < 0.5 * other_a
    assert other_b < 0.5 * b


@pytest.mark.parametrize("kind", ["default", "latent", "paper", "paper, default recipe"])
def test_another_device_trains_as_the_cpu_does(kind):
    runs = [nc.Trajectory(r.y, r.u, dt=0.5) for r in RUNS] if kind == "latent" else RUNS
    settings = {"steps": 25}
    if kind.startswith("paper"):
        recipe = "default" if "default" in kind else "paper"
        settings |= {"structure": "paper", "design": nc.PaperDesign(width=8, recipe=recipe)}
    # "cpu:0" takes the path of every other device: nothing is compiled but the choice of rows.
    devices = ["cpu", "cpu:0", *["cuda"] * torch.cuda.is_available()]
    infos = [nc.train(runs, device=device, **settings).info for device in devices]
    assert [info["plan"]["engine"] for info in infos[:2]] == ["compiled", "torch"]
    for info in infos[1:]:
        for key in ("training", "validation"):
            assert info["curve"][-1][key] == pytest.approx(infos[0]["curve"][-1][key], rel=0.1)
