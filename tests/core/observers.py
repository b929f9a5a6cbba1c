"""Small observers of each structure, with random weights."""

import itertools

import numpy as np

import nlox_ctrl as nc
from nlox_ctrl.blocks.guard import Guard
from nlox_ctrl.blocks.latent import Latent, LatentReadout
from nlox_ctrl.blocks.linear import Linear
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.blocks.network import Dense, Network, Stage
from nlox_ctrl.blocks.sample import CLOCK_RATES
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.paper.observer import PaperObserver

STRUCTURES = ("network", "linear", "mixed", "paper", "latent", "attached")
OUTPUTS, STATES, WIDTH = 2, 3, 5


def dense(rng, *sizes, gain=1.0):
    return tuple(
        Dense(rng.normal(0, gain / np.sqrt(max(a, 1)), (a, b)), rng.normal(0, 0.3, b))
        for a, b in itertools.pairwise(sizes)
    )


def network(rng, features, out, gain=1.0):
    stages = []
    for size in (3, 2):
        (hidden,), both = dense(rng, features, WIDTH), features + WIDTH
        stages.append(Stage(hidden, *dense(rng, both, size, gain=gain), *dense(rng, both, size)))
        features += size
    decoder = dense(rng, features, WIDTH, WIDTH)
    return Network(tuple(stages), decoder, *dense(rng, features + WIDTH, out))


def paper(rng, inputs, gain=1.0):
    """A filter whose A is not normal, with a decoder for each state."""
    a = np.array([[-2.0, 1.5, 0.0], [0.0, -4.0, 2.0], [0.0, -2.0, -5.0]])
    omega = dense(rng, 3, WIDTH, 3 * inputs, gain=gain) if inputs else ()
    decoders = tuple(dense(rng, 3, WIDTH, WIDTH, 1) for _ in range(STATES))
    scaling = [rng.uniform(0.2, 0.6, n) for n in (OUTPUTS, inputs, STATES) for _ in range(2)]
    return PaperObserver(a, rng.normal(size=(3, OUTPUTS)), 0.1, omega, decoders, *scaling)


def channels(letter, count):
    names, size = tuple(f"{letter}{i + 1}" for i in range(count)), np.arange(1.0, count + 1)
    return Channels(names, ("°C",) * count, -size, size, 0.1 * size, 0.5 * size)


def random_observer(structure, *, inputs=2, gain=1.0, guarded=False, seed=0):
    """Signal number i is trained from -i to i. `gain` scales the gates' weights, or omega's."""
    rng, clock = np.random.default_rng(seed), len(CLOCK_RATES)
    features = 2 * OUTPUTS + inputs + clock
    learned = network(rng, features, STATES, gain)
    linear = Linear(np.array([0.5, 0.1]), *dense(rng, 2 * (OUTPUTS + inputs), STATES))
    parts = {
        "network": (learned,),
        "linear": (linear,),
        "mixed": (linear, learned),
        "paper": (paper(rng, inputs, gain),),
        "latent": (),
        "attached": (LatentReadout(dense(rng, STATES, WIDTH, STATES)),),
    }[structure]
    extras = {}
    if structure in ("latent", "attached"):
        heads = (dense(rng, STATES + inputs + WIDTH, STATES)[0] for _ in range(2))
        hidden = dense(rng, STATES + inputs, WIDTH)
        extras["latent"] = Latent(learned, hidden, *heads, *dense(rng, STATES, OUTPUTS))
    if guarded:
        predictor = network(rng, 3 * OUTPUTS + inputs + clock, OUTPUTS)
        extras["guard"] = Guard(predictor, *(np.full(OUTPUTS, 4.0) for _ in range(3)))
    groups = (channels(*entry) for entry in (("y", OUTPUTS), ("u", inputs), ("x", STATES)))
    mix = rng.uniform(0.3, 1, (len(parts), STATES))
    return nc.Observer(Model(*groups, parts, mix, **extras), 0.1, {"seed": seed})


def random_runs(observer, count=4, samples=150, reach=1.0, seed=0):
    """Steps between the limits of the training range, times `reach`."""
    rng = np.random.default_rng(seed)

    def steps(names):
        signs = np.repeat(rng.choice([-1.0, 1.0], (samples // 10, len(names))), 10, axis=0)
        return reach * signs * np.arange(1, len(names) + 1)

    groups = (observer.y_names, observer.u_names, observer.x_names)
    return [nc.Trajectory(*map(steps, groups), dt=observer.dt) for _ in range(count)]
