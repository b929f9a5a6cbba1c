"""Brings what earlier releases stored up to date. No equation knows of an older format."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.metrics import span

Tree = dict[str, Any]
_DEFAULTED = ("model", "guard", "bands")


def upgraded(trees: Tree, version: int) -> Tree:
    """Return the trees of a `.nlox` file, with their arrays read, in the present format.

    A key that a file lacks takes its attribute's default, so most additions need nothing here.
    """
    if version < 3:
        # Lab feedback was a part of the learned observer; now it wraps any estimator.
        trees["lab"] = trees["model"].pop("lab", None)
        for node in list(_nodes(trees["model"])):
            # A format 1 observer that was saved again in format 2 has None for keys it lacked.
            for key in [k for k, v in node.items() if v is None and node["kind"] in _DEFAULTED]:
                del node[key]
        model = trees["model"].get("observer", trees["model"])
        if model["kind"] == "model":
            trees["old_limits"] = _limits(model)
    return trees


def _nodes(tree: Any) -> Iterator[Tree]:
    if isinstance(tree, dict):
        yield tree
    if isinstance(tree, dict | list):
        for child in tree.values() if isinstance(tree, dict) else tree:
            yield from _nodes(child)


def _limits(model: Tree) -> Tree:
    """Take the alarm limits out of an observer, and return them as fields of a monitor.

    They were standardised and by inner signal, with the sines of angles last in each group.
    """
    outer, alarms = model.get("angles", model), model.pop("alarms", {})
    sizes = [len(model[key]["names"]) for key in "yux"]
    y, u, x = (
        start + np.arange(len(outer[key]["names"]))
        for key, start in zip("yux", np.cumsum([0, *sizes]), strict=False)
    )
    read = np.r_[y, u]
    share = np.concatenate(
        [model[k]["scale"] / span(model[k]["low"], model[k]["high"]) for k in "yux"]
    )
    found: Tree = {"memory": int(np.clip(alarms.get("memory", 0), 300, 1500))}
    # The file does not say how the inputs move, so take 2 % of their range a sample.
    found["activity"] = np.full(len(u), 50 / max(len(u), 1))
    if alarms:
        found |= {"patience": alarms["patience"][read], "horizon": alarms["horizon"]}
        if (holes := alarms["ground"].get("holes")) is not None and model["parts"]:
            found["holes"] = (holes * share)[:, x] * (outer["x"]["periods"] == 0)
    model.get("bands", {}).pop("usual", None)
    if guard := model.get("guard"):
        size, bias = guard["unrest_limit"][y], guard.pop("bias_limit")[y]
        found |= {
            "stuck_after": guard.pop("stuck_after")[y],
            "deviation": np.array([size * share[y], np.full(len(y), 0.25), np.ones(len(y))]),
            # The running mean is quicker now, so it strays further.
            "misfit_limit": np.maximum(2 * bias / size, 1.0),
            "jump_limit": 1.5 * guard["gate"][y] / size,
        }
        if "rests" in guard:
            found["rests"] = guard.pop("rests")[y]
            found["still"] = guard.pop("still")[read] * share[read]
            found["freeze"] = guard.pop("creep")[y] * share[y]
    return found


def live_state(state: Array, stored: Any, estimator: Any, size_of: Callable[[Any], int]) -> Array:
    """Return the state in a `--state` file of format 1, laid out as `estimator` has it today.

    `stored` is the estimator's open file, and `size_of` gives the size of a block's memory. A
    monitor's memory starts from zeros. So do the checksum and each signal's status, which now end
    every state, and which no step reads.
    """
    inputs, tail = len(estimator.u_names), 1 + len(estimator.signals.names)
    size = len(estimator.initial_state())
    if stored.kind == "filter":
        started, _, held, belief = np.split(state, [1, 3, 3 + inputs])
        state = np.concatenate([belief, started, held])
    elif stored.kind == "particle_filter":
        samples, _, held, cloud = np.split(state, [1, 2, 2 + inputs])
        state = np.concatenate([samples, cloud, np.sign(samples), held])
    else:
        model, rests = estimator.model, "rests" in stored.old_limits
        learned, rest = _observer_state(
            state, model, rests, size_of(model), size_of(model.monitored)
        )
        # A hybrid's filter followed the observer's status. Lab feedback now begins with the last
        # step's results and their ages.
        lab = np.zeros(2 * len(estimator.x_names))
        state = np.concatenate(
            [learned, rest[tail:]] if stored.kind == "hybrid" else [learned, lab, rest]
        )
    kept = state[: size - tail]
    return np.pad(kept, (0, size - len(kept)))


def _observer_state(
    state: Array, model: Any, rests: bool, own: int, whole: int
) -> tuple[Array, Array]:
    """Return a learned observer's part of an older state, with its monitor's, and what follows."""
    sensors, read = len(model.y.names), len(model.y.names + model.u.names)
    if model.guard is not None:
        # The guard had a mean error before its scatter, and counted repeats after it.
        at = model.latent.size if model.latent else 0
        at += 3 + read + 3 * sensors + sum(stage.size for stage in model.guard.predictor.stages)
        repeats = 2 * sensors + rests * (sensors + read)
        state = np.delete(state, np.r_[at : at + sensors, at + 2 * sensors + np.arange(repeats)])
    # Then came each signal's novelty, its gap, and the time for which a fault would still show.
    end = own + 3 * read + len(model.x.names) * bool(model.parts)
    state = np.pad(state, (0, max(end - len(state), 0)))
    outer_y, outer_u = (len(group.names) for group in model.signals[:2])
    faulty = state[end - read + np.r_[:outer_y, sensors : sensors + outer_u]] > 0
    # The monitor's memory ends with the lags of y and u, and the age that the observer counted.
    age = state[own - 1]
    memory = np.r_[
        np.tile(0.25 * faulty, len(model.monitor.rates)), min(age, model.monitor.horizon)
    ]
    head = np.r_[state[: own - 1], min(age, model.oldest)]
    return np.concatenate([head, np.pad(memory, (whole - own - len(memory), 0))]), state[end:]


def sweep(manifest: Tree) -> Tree:
    """Return a `sweep.json` without its release number, which does not define the experiment."""
    if isinstance(manifest.get("experiment"), dict):
        manifest["experiment"].pop("nlox_ctrl version", None)
    return manifest
