import numpy as np
import pytest
import torch

from nlox_ctrl.paper.autograd import TorchLearner
from nlox_ctrl.paper.kernels import Batch, Kernel, Learner
from nlox_ctrl.paper.recipes import PaperRecipe
from tests.paper.eager import Eager, flattened

SPIRAL = np.array([[-1.0, 2.0, 0.0], [-2.0, -1.0, 0.5], [0.0, 0.0, -3.0]])
# A, B, ts, inputs, width, and each decoder's outputs.
SHAPES = {
    "bioreactor": (np.diag([-3.0, -6.0]), np.ones((2, 1)), 0.1, 1, 48, [2]),
    "williams-otto": (np.diag(-np.arange(1.0, 15)), np.ones((14, 2)), 0.1, 2, 64, [1] * 6),
    "odd sizes": (SPIRAL, np.arange(6.0).reshape(3, 2), 0.2, 3, 13, [1, 1]),
    "no inputs": (SPIRAL, np.ones((3, 1)), 0.2, 0, 5, [3]),
}
LEARNERS = {"compiled": Learner, "torch": lambda *given: TorchLearner(*given, "cpu", None)}
pytestmark = pytest.mark.filterwarnings("ignore:Initializing zero-element")


def signals(shape, rng, *rows):
    widths = shape[1].shape[1], shape[3], sum(shape[5])
    return tuple(rng.normal(size=(*rows, n)).astype(np.float32) for n in widths)


@pytest.mark.parametrize(("name", "count"), [("bioreactor", 9_892), ("williams-otto", 67_170)])
def test_the_parameter_counts_are_the_papers(name, count):
    assert Kernel(*SHAPES[name]).initial_parameters(np.random.default_rng(0)).size == count


@pytest.mark.parametrize("learner", LEARNERS.values(), ids=LEARNERS)
@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_the_gradient_is_that_of_plain_autograd(shape, learner):
    rng, kernel = np.random.default_rng(0), Kernel(*shape)
    flat = 2 * kernel.initial_parameters(rng)
    y, u, x = signals(shape, rng, 2, 30)
    x[rng.uniform(size=x.shape) < 0.2] = np.nan
    kernel.weights[:] = rng.uniform(0.5, 2, len(kernel.weights))
    batch = Batch(y, u, x, np.zeros((2, kernel.size), np.float32))
    loss, gradient = learner(kernel, flat).loss_and_gradient(batch)

    eager = Eager(*shape).load_flat(flat).double()
    y, u, x = (torch.tensor(signal).double() for signal in (y, u, x))
    errors = torch.stack([eager(*lane) for lane in zip(y, u, strict=True)]) - x.nan_to_num()
    expected = (errors.square() * torch.tensor(kernel.weights))[~x.isnan()].mean() * x.shape[2]
    expected.backward()
    assert loss == pytest.approx(expected.item(), rel=1e-5)
    pieces = torch.as_tensor(gradient).split([p.numel() for p in eager.parameters()])
    for ours, theirs in zip(pieces, eager.parameters(), strict=True):
        wanted = flattened([theirs.grad])
        np.testing.assert_allclose(ours, wanted, atol=1e-4 * np.abs(wanted).max(initial=0))


def test_windows_with_z_carried_over_equal_the_whole_run():
    shape = SHAPES["odd sizes"]
    rng, kernel = np.random.default_rng(1), Kernel(*shape)
    flat, run = kernel.initial_parameters(rng), signals(shape, rng, 1, 40)
    whole = kernel.estimate(flat, Batch(*run, np.zeros((1, 3), np.float32)))
    z = np.zeros((1, 3), np.float32)
    halves = [kernel.estimate(flat, Batch(*(s[:, k : k + 20] for s in run), z)) for k in (0, 20)]
    np.testing.assert_allclose(np.concatenate(halves, axis=1), whole, atol=1e-6)


@pytest.mark.parametrize("learner", LEARNERS.values(), ids=LEARNERS)
def test_the_papers_recipe_follows_pytorchs_rmsprop(learner):
    shape = SHAPES["bioreactor"]
    rng, kernel = np.random.default_rng(2), Kernel(*shape)
    flat, run = kernel.initial_parameters(rng), signals(shape, rng, 25)
    start, eager = flat.copy(), Eager(*shape).load_flat(flat)
    learner = learner(kernel, flat)
    recipe = PaperRecipe(kernel, flat, learner, [run], seed=0)
    optimiser = torch.optim.RMSprop(eager.parameters(), lr=1e-4)
    y, u, x = map(torch.tensor, run)
    for step in range(8):
        recipe.update(step, 0.0, 1e-4)
        optimiser.zero_grad()
        (eager(y, u) - x).square().sum(dim=1).mean().backward()
        optimiser.step()
    learner.store()
    moved = flattened(eager.parameters()) - start
    assert np.linalg.norm(flat - start - moved) < 1e-3 * np.linalg.norm(moved)
