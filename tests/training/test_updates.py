"""The compiled loop of updates, and the choice of rows that it scores."""

import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import nlox_ctrl as nc
from nlox_ctrl.training.budget import Budget
from nlox_ctrl.training.context import Context
from nlox_ctrl.training.data.segments import Table
from nlox_ctrl.training.engines.batches import Streams
from nlox_ctrl.training.engines.compiled import engine
from nlox_ctrl.training.engines.compiled.fastmath import compiled
from nlox_ctrl.training.engines.compiled.optimiser import Optimiser, Soap, update
from nlox_ctrl.training.regression import Objective, Regression, Transients
from tests.training.test_kernels import random_problem


def regression(engine="compiled", device="cpu", pool=None):
    shape, weights, table = random_problem(3, depth=2)
    table.groups[np.arange(700) % 45 < 5] = 1
    plan = nc.Plan(batch=4, window=16, stride=2, decay=0.1, boost=0.25, balance=0.5, engine=engine)
    context = Context(plan, np.random.default_rng(0), Budget(), device, pool)
    objective = Objective(np.array([1.0, 0.5, 2.0]), np.array([1.0, 0.1]), always_scored=(1,))
    return Regression(shape, weights, (table, table), objective, context)


def test_the_compiled_loop_takes_the_gradients_that_autograd_takes():
    ours, reference = regression(), regression("torch")
    for _ in range(3):
        ours.advance(np.zeros(1))
        wanted = reference.engine.gradient().numpy()
        got = ours.engine.gradients.sum(axis=0)
        np.testing.assert_allclose(got, wanted, atol=2e-5 * np.abs(wanted).max())
    assert ours.training_error() == pytest.approx(reference.training_error(), rel=1e-5)


@pytest.mark.parametrize("helper", ["prompt", "busy elsewhere"])
def test_a_second_thread_changes_no_bit(helper):
    def trained(pool):
        problem = regression(pool=pool)
        start = problem.weights()
        for _ in range(3):
            problem.advance(np.full(50, 1e-4))
        return problem.weights() - start

    released = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        if helper == "busy elsewhere":
            pool.submit(released.wait)
        shared = trained(pool)
        released.set()
    assert shared.any()
    np.testing.assert_array_equal(shared, trained(None))


@compiled()
def fail_in_a_task(thread, board, failing):
    """Each thread does its own task alone, so the other is left waiting for the one that fails."""
    engine.claim(board, thread, 0)
    if thread == failing:
        raise MemoryError("no room")
    engine.complete(board, thread, 0)
    engine.wait(board, 0)


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_in_either_thread_stops_both(failing):
    raised = []

    def train():
        with ThreadPoolExecutor(1) as pool, pytest.raises(MemoryError) as error:
            engine.share(fail_in_a_task, (failing,), pool)
        raised.append(error.value)

    caller = threading.Thread(target=train, daemon=True)
    caller.start()
    caller.join(120)
    assert str(raised[0]) == "no room"


def in_a_copy(folder, code, **environment):
    """Run code on the package in `folder`, and return what it prints."""
    environment = os.environ | {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": ""} | environment
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.fixture
def kernels(tmp_path):
    """The folder of the kernels in a copy of the package, less those that compile on import."""
    skipped = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(Path(nc.__file__).parent, tmp_path / "nlox_ctrl", ignore=skipped)
    (copy / "training/__init__.py").write_text("")
    folder = copy / "training/engines/compiled"
    (folder / "caller.py").write_text(
        "from .fastmath import f32, kernel, tanh\n@kernel\ndef call():\n    return tanh(f32(20))\n"
    )
    return folder


CALL = "from nlox_ctrl.training.engines.compiled.caller import call; print(round(call(), 3))"


def test_an_edit_reaches_the_kernels_that_call_it(kernels, tmp_path):
    assert in_a_copy(tmp_path, CALL) == ["1.0"]
    assert list(kernels.glob("__pycache__/caller*.nbi"))
    source = kernels / "fastmath.py"
    source.write_text(source.read_text().replace("return x * top /", "return -x * top /"))
    assert in_a_copy(tmp_path, CALL) == ["-1.0"]


def test_kernels_compile_with_no_folder_to_cache_them_in(kernels, tmp_path):
    # Files in the folders' places stop even root from writing.
    (kernels / "__pycache__").touch()
    (tmp_path / "file").touch()
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "file/x"))
    code = f"{CALL}; from nlox_ctrl.training.engines.compiled.fastmath import *; print(*uncached)"
    result, *uncached = in_a_copy(tmp_path, code, **nowhere)
    assert result == "1.0" and {"tanh", "sigmoid", "call"} <= set(uncached)


def test_a_stride_reaches_every_row_of_runs_of_one_length():
    given = random_problem(1)[2]
    first = (np.arange(640) % 64 == 0).astype(np.float32)
    table = Table(given.features[:640], np.zeros((640, 3), np.float32), first, given.groups[:640])
    streams = Streams(table, 2, 64, np.random.default_rng(0))
    ages = np.concatenate([streams.rows[streams.move(np.array([4]))] % 64 for _ in range(400)])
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
    labels, transients = (
        table.targets.copy(),
        Transients(lambda *a: engine.predict(shape, *a), table, [1]),
    )
    best = np.zeros_like(weights)
    shape.network(best).readout.bias[:] = [1, 2, 3]
    for given, error, spent in [(weights, 2.0, 0.01), (best, 1.0, 0.1), (weights, 1.5, 0.3)]:
        transients.review(given, np.array([1.0, error]), spent)
    np.testing.assert_array_equal(table.targets, labels)
    transients.review(weights, np.array([1.0, 1.5]), 0.5)
    early = (table.groups == 1)[:, None] & ~np.isnan(labels)
    np.testing.assert_array_equal(table.targets, np.where(early, [1, 2, 3], labels))


def test_idle_weights_decay_towards_their_start():
    start = np.full(4, 3, np.float32)
    optimiser = Optimiser([(2, 1), (2, 1)], start, decay=10.0, boost=0.0)
    optimiser.weights[:] = 5
    for _ in range(20):
        optimiser.step(np.zeros(4, np.float32), 0.01)
    np.testing.assert_allclose(optimiser.weights, 3 + 2 * 0.9**20, rtol=1e-4)
    assert (start == 3).all()
