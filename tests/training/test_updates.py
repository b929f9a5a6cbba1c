"""The compiled loop of updates, and the choice of rows that it scores."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from nlox_ctrl.training.context import Context
from nlox_ctrl.training.engines.compiled.batches import Lanes, Table
from nlox_ctrl.training.engines.compiled.optimiser import Optimiser
from nlox_ctrl.training.engines.compiled.soap import Soap, update
from nlox_ctrl.training.fit.descent import Recipe
from nlox_ctrl.training.fit.regression import Regression
from nlox_ctrl.training.fit.transients import Transients
from nlox_ctrl.training.monitor import Monitor
from tests.training.test_kernels import random_problem


def trained(updates, device="cpu", pool=None):
    shape, weights, table = random_problem(2)
    recipe, context = (
        Recipe(lanes=4, length=16, stride=2),
        Context(np.random.default_rng(0), Monitor(), device, pool),
    )
    problem = Regression(shape, (table, table), np.ones(3), np.ones(1), recipe, context)
    optimiser = Optimiser(shape.shapes, weights, decay=0.1, boost=0.25)
    for _ in range(3):
        problem.advance(optimiser, np.full(updates, 1e-4))
    return optimiser.weights - weights, problem._gradients.sum(axis=0)


def test_the_compiled_loop_takes_the_gradients_that_autograd_takes():
    compiled, autograd = trained(1)[1], trained(1, device="cpu:0")[1]
    np.testing.assert_allclose(compiled, autograd, atol=0.02 * np.abs(autograd).max())


@pytest.mark.parametrize("helper", ["prompt", "busy elsewhere"])
def test_a_second_thread_changes_no_bit(helper):
    released = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        if helper == "busy elsewhere":
            pool.submit(released.wait)
        shared = trained(50, pool=pool)[0]
        released.set()
    assert shared.any()
    np.testing.assert_array_equal(shared, trained(50)[0])


def test_a_stride_reaches_every_row_of_runs_of_one_length():
    shape, weights, given = random_problem(1)
    first = (np.arange(640) % 64 == 0).astype(np.float32)
    table = Table(given.features[:640], np.zeros((640, 3), np.float32), first, given.groups[:640])
    lanes = Lanes(shape, table, 2, 64, np.random.default_rng(0))
    ages = np.concatenate([lanes.forward(weights, np.array([4]))[1] % 64 for _ in range(400)])
    np.testing.assert_allclose(np.bincount(ages, minlength=64), 200, rtol=0.4)


def test_a_boost_finds_the_large_weights_that_read_a_small_difference():
    rng = np.random.default_rng(0)
    common, difference = rng.normal(size=(2, 500, 1))
    design = np.hstack([common, common + 0.02 * difference])

    def error(boost):
        weights = np.zeros(2, np.float32)
        soap = Soap.of([(2, 1)], weights, boost)
        for step in range(1500):
            rows = rng.integers(500, size=50)
            wrong = design[rows] @ weights - (common + difference)[rows, 0] + rng.normal(0, 0.3, 50)
            update(soap, (wrong @ design[rows]).astype(np.float32), 0.05 * (1 - step / 1500))
        return np.abs(weights - [-49, 50]).max()

    assert error(0.25) < 2 < 20 < error(0.0)


def test_overfitted_transients_take_the_estimates_of_the_best_weights():
    shape, weights, table = random_problem(1)
    table.groups[np.arange(700) % 45 < 3] = 1
    labels, transients = table.targets.copy(), Transients(shape, table, [1])
    best = np.zeros_like(weights)
    shape.network(best).readout.bias[:] = [1, 2, 3]
    for given, error, spent in [(weights, 2.0, 0.01), (best, 1.0, 0.1), (weights, 1.5, 0.3)]:
        transients.review(given, np.array([1.0, error]), spent)
    np.testing.assert_array_equal(table.targets, labels)
    transients.review(weights, np.array([1.0, 1.5]), 0.5)
    early = (table.groups == 1)[:, None] & ~np.isnan(labels)
    np.testing.assert_array_equal(table.targets, np.where(early, [1, 2, 3], labels))


def test_idle_weights_decay_towards_the_anchor_and_not_their_start():
    start = np.zeros(4, np.float32)
    optimiser = Optimiser([(2, 1), (2, 1)], start, decay=10.0, boost=0.0)
    optimiser.weights[:] = optimiser.average[:] = 3
    optimiser.anchor()
    optimiser.weights[:] = 5
    for _ in range(20):
        optimiser.step(np.zeros(4, np.float32), 0.01)
    np.testing.assert_allclose(optimiser.weights, 3 + 2 * 0.9**20, rtol=1e-4)
    assert not start.any()
