"""Brings what earlier releases stored up to date. No equation knows of an older format."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array

Tree = dict[str, Any]


def upgraded(trees: Tree, version: int) -> Tree:
    """Return the trees of a `.nlox` file, with their arrays read, in the present format.

    A key that a file lacks takes its attribute's default, so most additions need nothing here.
    """
    if version < 3:
        # Lab feedback was a part of the learned observer; now it goes round any estimator.
        trees["lab"] = trees["model"].pop("lab", None)
        for node in _nodes(trees["model"]):
            _to_format_3(node)
    return trees


def _nodes(tree: Any) -> Iterator[Tree]:
    if isinstance(tree, dict):
        yield tree
    if isinstance(tree, dict | list):
        for child in tree.values() if isinstance(tree, dict) else tree:
            yield from _nodes(child)


def _to_format_3(node: Tree) -> None:
    """Give a part of format 1 the values with which today's equations do what it did.

    Format 2 holds None for them, where an observer of format 1 was saved again.
    """
    if node["kind"] in ("model", "guard", "bands"):
        for key in [key for key, value in node.items() if value is None]:
            del node[key]
    if node["kind"] == "bands" and "usual" not in node:
        node["under_alarm"] = 1.0


def live_state(state: Array, kind: str, estimator: Any) -> Array:
    """Return the state in a `--state` file of format 1, laid out as `estimator` has it today.

    `kind` is that of the model in the estimator's file. Every state now ends with a checksum and
    each signal's status, which no step reads, so zeros serve there.
    """
    inputs, tail = len(estimator.u_names), 1 + len(estimator.signals.names)
    if kind == "filter":
        started, _, held, belief = np.split(state, [1, 3, 3 + inputs])
        state = np.concatenate([belief, started, held])
    elif kind == "particle_filter":
        samples, _, held, cloud = np.split(state, [1, 2, 2 + inputs])
        state = np.concatenate([samples, cloud, np.sign(samples), held])
    elif kind == "hybrid":
        learned = len(estimator.observer.initial_state())
        state = np.delete(state, slice(learned - tail, learned))
    elif estimator.lab_delay is not None:
        # Lab feedback now begins with the last step's results and their ages.
        learned = len(type(estimator)(estimator.model, estimator.dt, {}).initial_state()) - tail
        state = np.insert(state, learned, np.zeros(2 * len(estimator.x_names)))
    size = len(estimator.initial_state())
    kept = state[: size - tail]
    return np.pad(kept, (0, size - len(kept)))


def sweep(manifest: Tree) -> Tree:
    """Return a `sweep.json` without the release that wrote it, which is not the experiment."""
    if isinstance(manifest.get("experiment"), dict):
        manifest["experiment"].pop("nlox_ctrl version", None)
    return manifest
