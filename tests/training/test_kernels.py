"""The compiled kernels, against PyTorch's autograd, numpy and closed forms."""

import numpy as np
import pytest
from scipy.special import expit

from nlox_ctrl.observer.ops import StepOps
from nlox_ctrl.tape.runtime import Program
from nlox_ctrl.training.engines.architecture import Architecture
from nlox_ctrl.training.engines.compiled import fastmath
from nlox_ctrl.training.engines.compiled.batches import Lanes, Table, predict
from nlox_ctrl.training.engines.compiled.soap import Soap, update
from nlox_ctrl.training.fit import ridge


def random_problem(stages):
    rng, shape = np.random.default_rng(0), Architecture(5, 3, stages, 6, 7, 3, 9)
    weights = shape.initial(rng, 30)
    weights += rng.normal(0, 0.2, weights.size).astype(np.float32)
    features, targets = (rng.normal(size=(700, n)).astype(np.float32) for n in (5, 3))
    targets[rng.uniform(size=700) < 0.3] = np.nan
    first = (np.arange(700) % 45 == 0).astype(np.float32)
    return shape, weights, Table(features, targets, first, np.zeros(700, np.uint8))


@pytest.mark.parametrize(("stages", "stride"), [(1, 1), (2, 3)])
def test_the_adjoint_matches_autograd_over_carried_windows(stages, stride):
    shape, weights, table = random_problem(stages)
    results = []
    for device in ("cpu", "cpu:0"):
        lanes, seen = Lanes(shape, table, 4, 16, np.random.default_rng(1), device), []
        for _ in range(4):
            out, rows = lanes.forward(weights, np.array([stride]))
            seen.append(out.flatten())
            out -= table.targets[rows]
            seen.append(np.empty_like(weights))
            lanes.backward(weights, seen[-1])
        results.append(seen)
    for compiled, autograd in zip(*results, strict=True):
        np.testing.assert_allclose(compiled, autograd, atol=2e-5 * np.abs(autograd).max())


def test_the_kernel_computes_what_the_observer_runs():
    shape, weights, table = random_problem(2)
    ops = StepOps(5, 1)
    out = shape.network(weights.astype(float)).step(ops, ops.y, ops.u_prev)
    played = Program(ops.finish(out=out)).run(table.features, table.first[:, None], [0, 700])
    rows = table.labelled
    np.testing.assert_allclose(predict(shape, weights, table)[rows], played[rows], atol=2e-5)


def test_fast_functions_keep_their_stated_accuracy():
    points = np.linspace(-30, 30, 2001, dtype=np.float32)
    tanh, sigmoid = ([f(x) for x in points] for f in (fastmath.tanh, fastmath.sigmoid))
    np.testing.assert_allclose(tanh, np.tanh(points.astype(float)), rtol=0, atol=3e-7)
    np.testing.assert_allclose(sigmoid, expit(points.astype(float)), rtol=1e-5, atol=3e-9)


def test_soap_solves_a_badly_scaled_least_squares_problem():
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.normal(size=(12, 12)))[0] * np.geomspace(1, 0.01, 12)[:, None]
    design = rng.normal(size=(200, 12)) @ mixing
    targets = design @ rng.normal(size=(12, 4)) + 0.001 * rng.normal(size=(200, 4))
    weights = np.zeros(48, np.float32)
    optimiser = Soap.of([(12, 4)], weights)
    for step in range(1000):
        slope = design.T @ (design @ weights.reshape(12, 4) - targets)
        update(optimiser, slope.astype(np.float32).ravel(), 0.05 * (1 - step / 1000))
    np.testing.assert_allclose(
        weights.reshape(12, 4), np.linalg.lstsq(design, targets)[0], atol=0.01
    )


def test_ridge_fits_each_target_on_its_own_rows():
    rng = np.random.default_rng(0)
    features, targets = rng.normal(1, 1, (60, 4)), rng.normal(size=(60, 2))
    targets[::3, 1] = np.nan
    sums, index = ridge.Sums.of(features, targets, np.ones(60)), 18
    solutions = sums.solve(4)
    for target in range(2):
        rows = ~np.isnan(targets[:, target])
        design = np.column_stack([np.ones(60), features])[rows]
        penalty = np.sqrt(ridge.PENALTIES[index] * rows.sum()) * np.eye(5)[1:]
        wanted = np.linalg.lstsq(
            np.vstack([design, penalty]), [*targets[rows, target], 0, 0, 0, 0]
        )[0]
        np.testing.assert_allclose(solutions[index, :, target], wanted)
        error = np.sum((design @ wanted - targets[rows, target]) ** 2)
        assert sums.errors(solutions)[index, target] == pytest.approx(error)
