"""The compiled kernels, against PyTorch's autograd, a published SOAP, numpy and closed forms."""

import numpy as np
import pytest
import torch
from scipy.special import expit

from nlox_ctrl.tape.program import Interpreter
from nlox_ctrl.tape.recorder import Recorder
from nlox_ctrl.training.data.segments import Table
from nlox_ctrl.training.engines import autograd
from nlox_ctrl.training.engines.architecture import Architecture, flatten, random_layer, unflatten
from nlox_ctrl.training.engines.autograd import TorchSoap
from nlox_ctrl.training.engines.batches import Streams
from nlox_ctrl.training.engines.compiled import engine, fastmath
from nlox_ctrl.training.engines.compiled.network import workspace
from nlox_ctrl.training.engines.compiled.optimiser import Soap, update
from nlox_ctrl.training.stages import bands, linear


def random_problem(stages, depth=3):
    rng, shape = np.random.default_rng(0), Architecture(5, 3, stages, 6, 7, depth, 9, stages - 1)
    weights = shape.initial(rng, 30)
    weights += rng.normal(0, 0.2, weights.size).astype(np.float32)
    features, targets = (rng.normal(size=(700, n)).astype(np.float32) for n in (5, 3))
    targets[rng.uniform(size=700) < 0.3] = np.nan
    first = (np.arange(700) % 45 == 0).astype(np.float32)
    return shape, weights, Table(features, targets, first, np.zeros(700, np.uint8))


# The default networks have three stages or one, and two layers.
@pytest.mark.parametrize(
    ("stages", "depth", "stride"), [(3, 2, 4), (1, 2, 1), (1, 3, 1), (2, 3, 3), (2, 1, 2)]
)
def test_the_adjoint_matches_autograd_over_carried_windows(stages, depth, stride):
    shape, flat, table = random_problem(stages, depth)
    weights = torch.tensor(flat, requires_grad=True)
    streams, work = Streams(table, 4, 16, np.random.default_rng(1)), workspace(shape, 4, 16)
    reference = autograd.TorchNetwork(shape, table, "cpu")
    for _ in range(4):
        chosen = streams.move(np.array([stride]))
        targets = torch.tensor(table.targets[streams.rows[chosen]])
        outputs = (
            autograd.CompiledNetwork.apply(weights, streams, chosen, work),
            reference(weights, streams.rows.reshape(4, 16), chosen),
        )
        gradients = [torch.autograd.grad(((o - targets) ** 2).sum(), weights)[0] for o in outputs]
        torch.testing.assert_close(*outputs, atol=2e-5, rtol=0)
        for ours, theirs in zip(*(unflatten(g, shape.shapes) for g in gradients), strict=True):
            for got, wanted in ((ours.weight, theirs.weight), (ours.bias, theirs.bias)):
                assert not len(got) or (got - wanted).abs().max() < 5e-5 * wanted.abs().max()


def test_both_engines_compute_what_the_observer_runs():
    shape, weights, table = random_problem(2)
    ops = Recorder(5, 1)
    out = shape.network(weights.astype(float)).step(ops, ops.y, ops.u_prev)
    played = Interpreter(ops.finish(out=out)).run(table.features, table.first[:, None], [0, 700])
    rows = table.labelled
    np.testing.assert_allclose(engine.predict(shape, weights, table)[rows], played[rows], atol=2e-5)
    np.testing.assert_allclose(autograd.predict(shape, weights, table, "cpu"), played, atol=2e-5)


def test_the_gradient_of_the_bands_matches_autograd():
    rng, shapes = np.random.default_rng(0), [(6, 16), (17, 3)]
    flat = flatten([random_layer(rng, shape, 1.0) for shape in shapes])
    inputs, logs = (rng.normal(size=(300, n)).astype(np.float32) for n in (5, 3))
    logs[rng.uniform(size=logs.shape) < 0.2] = np.nan
    weights = torch.tensor(flat, requires_grad=True)
    hidden, last = unflatten(weights, shapes)
    known = ~np.isnan(logs)
    excess = torch.tensor(logs[known]) - last(hidden(torch.tensor(inputs)).tanh())[known]
    torch.maximum(0.9 * excess, -0.1 * excess).sum().backward()
    ours = bands.pinball_gradient(*unflatten(flat, shapes), inputs, logs)
    np.testing.assert_allclose(ours, weights.grad, atol=1e-5 * weights.grad.abs().max())


def test_fast_functions_keep_their_stated_accuracy():
    points = np.linspace(-30, 30, 2001, dtype=np.float32)
    tanh, sigmoid = ([f(x) for x in points] for f in (fastmath.tanh, fastmath.sigmoid))
    np.testing.assert_allclose(tanh, np.tanh(points.astype(float)), rtol=0, atol=3e-7)
    np.testing.assert_allclose(sigmoid, expit(points.astype(float)), rtol=1e-5, atol=3e-9)


def correlated_gradients(count):
    """Gradients of a 7 x 5 matrix, with a mean, and very unequal variances in hidden directions."""
    rng = np.random.default_rng(0)
    left, right = (
        np.linalg.qr(rng.normal(size=(n, n)))[0] * np.geomspace(1, 0.02, n) for n in (7, 5)
    )
    inner = 0.3 * rng.normal(size=(7, 5)) + rng.normal(size=(count, 7, 5))
    gradients = left @ inner @ right.T
    # Of one length, so that our clipping, which the published method lacks, does nothing.
    return (gradients / np.linalg.norm(gradients, axis=(1, 2), keepdims=True)).astype(np.float32)


def test_soap_takes_the_steps_of_a_published_implementation():
    published = pytest.importorskip("pytorch_optimizer")
    settings = {"lr": 0.01, "betas": (0.95, 0.99), "weight_decay": 0.0}
    theirs, adams = (torch.zeros(7, 5, requires_grad=True) for _ in range(2))
    others = published.SOAP([theirs], **settings), torch.optim.Adam([adams], **settings)
    ours = np.zeros(35, np.float32)
    soap, paths = Soap.of([(7, 5)], ours), []
    for gradient in correlated_gradients(1400):
        update(soap, gradient.ravel(), 0.01)
        for weights, optimiser in zip((theirs, adams), others, strict=True):
            weights.grad = torch.tensor(gradient)
            optimiser.step()
        paths.append([ours.copy(), *(w.detach().numpy().ravel().copy() for w in (theirs, adams))])
    # The two start their bases differently, which their variances take this long to forget.
    our_steps, their_steps, adam_steps = np.diff(paths, axis=0)[900:].transpose(1, 0, 2)
    size = np.linalg.norm(their_steps)
    assert np.linalg.norm(our_steps - their_steps) < 0.1 * size
    assert np.linalg.norm(adam_steps - their_steps) > 0.5 * size


@pytest.mark.parametrize(("boost", "longest_side"), [(0.0, 99), (0.25, 99), (0.25, 6), (0.0, 2)])
def test_soap_in_pytorch_takes_the_compiled_steps(boost, longest_side):
    ours, theirs = np.zeros(35, np.float32), torch.zeros(35)
    compiled, other = (Soap.of([(7, 5)], ours, boost, longest_side) for _ in range(2))
    gradients = correlated_gradients(150).reshape(150, 35)
    # After one gradient the covariances are singular, so rounding would pick the first bases.
    for gradient in gradients[:50]:
        update(compiled, gradient, 0.0)
    for name, array in other.state().items():
        array[...] = compiled.state()[name]
    in_torch = TorchSoap(other, theirs)
    for k, gradient in enumerate(gradients[50:]):
        gradient = gradient * np.float32(5 if k == 20 else 1)
        update(compiled, gradient, 0.01)
        in_torch.update(torch.tensor(gradient), 0.01)
    np.testing.assert_allclose(theirs, ours, atol=2e-3 * np.abs(ours).max())


def test_soap_solves_a_badly_scaled_least_squares_problem():
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.normal(size=(12, 12)))[0] * np.geomspace(1, 0.01, 12)[:, None]
    design = rng.normal(size=(200, 12)) @ mixing
    targets = design @ rng.normal(size=(12, 4)) + 0.001 * rng.normal(size=(200, 4))
    weights = np.zeros(48, np.float32)
    optimiser = Soap.of([(12, 4)], weights)
    for step in range(1000):
        gradient = design.T @ (design @ weights.reshape(12, 4) - targets)
        update(optimiser, gradient.astype(np.float32).ravel(), 0.05 * (1 - step / 1000))
    np.testing.assert_allclose(
        weights.reshape(12, 4), np.linalg.lstsq(design, targets)[0], atol=0.01
    )


def test_ridge_fits_each_target_on_its_own_rows():
    rng = np.random.default_rng(0)
    features, targets = rng.normal(1, 1, (60, 4)), rng.normal(size=(60, 2))
    targets[::3, 1] = np.nan
    sums, index = linear.Sums.of(features, targets, np.ones(60)), 18
    solutions = sums.solve(4)
    for target in range(2):
        rows = ~np.isnan(targets[:, target])
        design = np.column_stack([np.ones(60), features])[rows]
        penalty = np.sqrt(linear.PENALTIES[index] * rows.sum()) * np.eye(5)[1:]
        wanted = np.linalg.lstsq(
            np.vstack([design, penalty]), [*targets[rows, target], 0, 0, 0, 0]
        )[0]
        np.testing.assert_allclose(solutions[index, :, target], wanted)
        error = np.sum((design @ wanted - targets[rows, target]) ** 2)
        assert sums.errors(solutions)[index, target] == pytest.approx(error)
