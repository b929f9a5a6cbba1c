"""The estimator that `train(runs, plant=plant)` returns where a filter helps."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.filters.filter import Filter
from nlox_ctrl.filters.recursive import Step
from nlox_ctrl.hybrid import storage
from nlox_ctrl.hybrid.follower import Follower, Learned, Watch, split
from nlox_ctrl.hybrid.mixture import Mixture
from nlox_ctrl.observer.bands import DEFAULT_LEVEL
from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.observer import Observer, check_level
from nlox_ctrl.tape.fingerprint import fingerprint
from nlox_ctrl.tape.recorder import Recorder, Routine, Tape
from nlox_ctrl.tape.restart import restarting
from nlox_ctrl.tape.runtime import Program, Starts


class Hybrid(Observer):
    """A learned observer that starts and rescues a filter. Each state comes from the better one.

    Attributes:
        observer: The learned part, as an estimator of its own.
        filter: The filter. Its noise settings suit it only beside the observer.
    """

    def __init__(
        self,
        model: Model,
        source: Filter,
        watch: Watch,
        mixture: Mixture,
        dt: float,
        info: Mapping[str, Any],
    ) -> None:
        super().__init__(model, dt, info)
        self.filter, self._watch, self._mixture = source, watch, mixture
        self._follower = Follower(source, self.signals, watch)
        self._front = _front(model, self._follower.limits)
        self._estimates: Any = self._cascade(DEFAULT_LEVEL, len(self.x_names))
        self._cascades: dict[float, _Cascade] = {}

    @cached_property
    def observer(self) -> Observer:
        learned = self.info.get("hybrid", {}).get("learned")
        info = {key: value for key, value in self.info.items() if key != "hybrid"}
        validation = info.get("validation", {}) | (learned or {})
        return Observer(self.model, self.dt, info | {"validation": validation})

    @cached_property
    def fingerprint(self) -> str:
        """Text to keep beside a saved state: only an estimator with the same can go on from it."""
        return fingerprint(self.record())

    def save(self, path: PathLike) -> None:
        """Write a `.nlox` file, atomically. It holds the plant's equations too, as plain data."""
        parts = self.model, self.filter, self._watch, self._mixture
        storage.write(path, *parts, self.dt, self.info)

    def record(self, level: float = DEFAULT_LEVEL, *, plain: bool = False) -> Tape:
        """Return the step with bands at `level`, or the one that gives `x_hat` alone."""
        check_level(level)
        ops, size = Recorder(len(self.y_names), len(self.u_names)), len(self._follower.limits)
        state = ops.memory(self._front.width("state"))
        learned = ops.inline(self._front, state=state)
        following = learned.pop("next_state")
        step = self._mixture.step(self._follower, self.signals, level)
        sizes = [step.numel_in(index) for index in range(step.n_in())]
        row = ca.MX.sym("arguments", sum(sizes))
        flat = ca.Function("hybrid", [row], [ca.vertcat(*step(*split(row, sizes)))])
        given = ops.concat([following[-size:], ops.y, ops.u_prev, *learned.values()])
        out = ops.call(Routine(flat, self._follower.operations), given)
        ops.store(state, ops.concat([following[:-size], out[:size]]))
        edges = pairwise(np.cumsum([size, *Learned.widths(self.signals)[:-1]]).tolist())
        outputs = {name: out[a:b] for name, (a, b) in zip(Learned._fields, edges, strict=False)}
        tape = ops.finish(**outputs)
        return tape.keeping("x_hat", "next_state") if plain else tape

    def probe(self, runs: int, samples: int, *, faults: bool) -> tuple[Array, Array]:
        """Return `y` and `u_prev` on which to check an export."""
        return self.filter.probe(runs, samples, faults=faults)

    def __repr__(self) -> str:
        return (
            f"Hybrid(x={list(self.x_names)} from y={list(self.y_names)}, u={list(self.u_names)}, "
            f"dt={self.dt:g}, learned observer and {type(self.filter).__name__})"
        )

    def _assessing(self, level: float) -> Any:
        check_level(level)
        if level not in self._cascades:
            self._cascades[level] = self._cascade(level, sum(Learned.widths(self.signals)))
        return self._cascades[level]

    def _cascade(self, level: float, width: int) -> _Cascade:
        step = self._follower.player(self._mixture.step(self._follower, self.signals, level))
        return _Cascade(Program(self._front), step, width)


def learned_tape(model: Model) -> Tape:
    """Return the observer's step, with a `Learned` as its outputs.

    Its band is always the usual one: it tells when to rescue, and no level may move an estimate.
    """
    first, *others = Learned._fields
    return model.record(DEFAULT_LEVEL, by_signal=True).keeping(first, "next_state", *others)


def _front(model: Model, limits: Array) -> Tape:
    """Return the observer's step on the whole state. Damage to either part restarts both."""
    ops, tape = Recorder(*(len(group.names) for group in model.signals[:2])), learned_tape(model)
    outputs = ops.inline(tape)
    ops.memory(len(limits))
    return restarting(ops.finish(**outputs), np.r_[np.full(tape.width("state"), np.inf), limits])


class _Cascade:
    """A `Program` in two parts, each in its quickest player. It gives the first `width` outputs."""

    def __init__(self, front: Program, step: Step, width: int) -> None:
        self._front, self._step, self.width = front, step, width
        self.state_size = front.state_size
        self._own = slice(-step.function.numel_in(0), None)

    def step(self, state: Array, y: Array, u_prev: Array) -> tuple[Array, Array]:
        learned, following = self._front.step(state, y, u_prev)
        following[self._own], out = self._step.once(following[self._own], y, u_prev, learned)
        return out[: self.width], following

    def run(self, y: Array, u_prev: Array, starts: Starts, states: Array) -> Array:
        learned, out = self._front.run(y, u_prev, starts, states), np.empty((len(y), self.width))
        for state, (a, b) in zip(states, pairwise(starts), strict=True):
            results, last = self._step.play(state[self._own], y[a:b], u_prev[a:b], learned[a:b])
            out[a:b], state[self._own] = results[:, : self.width], last
        return out
