"""Updates per second of the paper's recipe: the compiled kernel against eager PyTorch."""

import argparse
import itertools
import statistics
import time

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks.table import Targets
from nlox_ctrl.paper.cases import CASES
from nlox_ctrl.paper.kernels import Kernel, Learner
from nlox_ctrl.paper.recipes import PaperRecipe
from plant_models import bioreactor, williams_otto
from tests.paper.eager import Eager

TARGET = 100


def seconds_an_update(update, count):
    update()
    times = []
    for _ in range(count):
        start = time.perf_counter()
        update()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def measure(targets, plant, samples, rounds):
    design, rng = CASES[plant.name].design, np.random.default_rng(0)
    sizes = len(plant.outputs), len(plant.inputs), len(plant.states)
    outputs = [sizes[2]] if design.decoder == "shared" else [1] * sizes[2]
    shape = np.array(design.A), np.array(design.B), plant.dt, sizes[1], design.width, outputs
    run = tuple(rng.uniform(-1, 1, (samples, size)).astype(np.float32) for size in sizes)
    kernel = Kernel(*shape)
    parameters = kernel.initial_parameters(rng)
    model = Eager(*shape).load_flat(parameters)
    optimiser = torch.optim.RMSprop(model.parameters(), lr=design.learning_rate)
    recipe = PaperRecipe(kernel, parameters, Learner(kernel, parameters), [run], seed=0)
    steps = itertools.count()
    y, u, x = map(torch.tensor, run)

    def compiled():
        recipe.update(next(steps), 0.0, design.learning_rate)

    def eager(forward):
        optimiser.zero_grad()
        (forward(y, u) - x).square().sum(dim=1).mean().backward()
        optimiser.step()

    ours = seconds_an_update(compiled, 30 * rounds)
    targets.note(f"{plant.name}: an update, compiled", ours * 1e3, "ms")
    for how, forward in (("sample by sample", model.stepwise), ("decoding whole runs", model)):
        theirs = seconds_an_update(lambda forward=forward: eager(forward), rounds)
        what = f"{plant.name}: against eager PyTorch, {how} ({theirs * 1e3:.0f} ms)"
        targets.check(what, theirs / ours, "≥", TARGET, "×")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short runs: a smoke test only")
    samples, rounds = (50, 1) if parser.parse_args().quick else (1000, 5)
    torch.set_num_threads(1)
    targets = Targets()
    with threadpool_limits(1):
        for module in (bioreactor, williams_otto):
            measure(targets, module.plant, samples, rounds)


if __name__ == "__main__":
    main()
