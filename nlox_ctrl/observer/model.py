"""An observer's weights, and the one set of equations that puts its parts together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.signals import Channels, Signals
from nlox_ctrl.estimator import Status
from nlox_ctrl.observer.alarms import INPUT_REACH, Alarms, impossible
from nlox_ctrl.observer.angles import Angles, embed, recover
from nlox_ctrl.observer.bands import COLD_SAMPLES, DEFAULT_LEVEL, LONG_GAP, Bands
from nlox_ctrl.observer.excerpt import Excerpt
from nlox_ctrl.observer.guard import Checked, Guard
from nlox_ctrl.observer.lab import Lab
from nlox_ctrl.observer.latent import Latent
from nlox_ctrl.observer.ops import StepOps, advance
from nlox_ctrl.observer.sample import CLOCK_RATES, Delay, Part, Sample, tick
from nlox_ctrl.observer.stamp import stamp_of
from nlox_ctrl.observer.step import Step
from nlox_ctrl.tape.recorder import Tape, Value
from nlox_ctrl.tape.restart import restarting

# How fast the bands forget a gap or a move of an input.
EVENT_MEMORY_RATE = 0.1


def recent_gap(ops: StepOps, gap: Value) -> Value:
    """Return 1 while a sensor is missing. After that it falls, and is 0 within 20 samples."""
    cell = ops.memory(1)
    missing = ops.minimum(gap @ np.ones((gap.width, 1)), 1.0)
    return ops.store(cell, ops.maximum(missing, cell - 0.05))


@dataclass(frozen=True, eq=False)
class Front:
    """What the stages before the filter hand on. `checked` is None when there is no guard.

    `gap` is by sensor, as in a Sample. `in_gap` is the weight of a model's `gap_mix`.
    """

    sample: Sample
    checked: Checked | None
    gap: Value
    in_gap: Value
    input_absent: Value
    input_move: Value
    flags: dict[Status, Value]


@dataclass(frozen=True, eq=False)
class Model:
    """The standardised estimate is the sum of the `parts`, each times its row of `mix`.

    With no parts, it is the latent state. `y`, `u` and `x` are the inner signals, which are the
    user's own unless there are `angles`. During a gap and soon after it, `gap_mix` takes the place
    of `mix`, if there is one.
    """

    y: Channels
    u: Channels
    x: Channels
    parts: tuple[Part, ...]
    mix: Array
    guard: Guard | None = None
    bands: Bands | None = None
    latent: Latent | None = None
    warmup: int = 1
    delays: tuple[Delay, ...] = ()
    reads_gaps: bool = False
    gap_mix: Array | None = None
    angles: Angles | None = None
    alarms: Alarms | None = None
    excerpt: Excerpt | None = None
    lab: Lab | None = None

    @property
    def signals(self) -> Signals:
        """The signals as the user has them."""
        outer = self.angles or self
        return Signals(outer.y, outer.u, outer.x)

    @property
    def lag(self) -> int:
        """How many samples its longest delay line takes to fill."""
        return max((delay.lag for delay in self.delays), default=0)

    @cached_property
    def stamp(self) -> float:
        """What its step writes into the state, if it has `alarms`."""
        return stamp_of(self)

    @cached_property
    def stamp_at(self) -> int:
        """Where the stamp lies in the state."""
        signals = sum(len(group.names) for group in self.signals)
        return self.record(checked=False).width("state") - signals - 1

    def recorder(self) -> StepOps:
        """Return a recorder of a step on the inner signals."""
        return StepOps(len(self.y.names), len(self.u.names))

    def outer_recorder(self) -> StepOps:
        """Return a recorder of a step on the user's signals. Its own are the inner ones."""
        y, u, _ = self.signals
        ops = StepOps(len(y.names), len(u.names))
        ops.y, ops.u_prev = embed(ops, ops.y, y.periods), embed(ops, ops.u_prev, u.periods)
        return ops

    def columns(self) -> dict[str, range]:
        """Return where each feature lies in what a network reads."""
        return replace(self, guard=None, latent=None).front(self.recorder()).sample.columns()

    def record(
        self, level: float = DEFAULT_LEVEL, *, by_signal: bool = False, checked: bool = True
    ) -> Tape:
        """Record a step: x_hat, next_state, lower and upper (if there are bands), and status.

        With `alarms`, the state ends with the stamp and each signal's status. `by_signal` makes the
        latter an output. A `checked` step starts cold if its state is damaged. With `lab`, it has
        the further inputs lab and lab_age.
        """
        ops = self.outer_recorder()
        tape = ops.finish(**Step(ops, self).outputs(level, by_signal))
        return restarting(tape, ops.limits) if checked else tape

    def record_plain(self) -> Tape:
        """Record a step for complete, trusted signals: no guard, no bands and no status."""
        ops = self.outer_recorder()
        cold = tick(ops)
        y, u = self.y.standardise(ops.y), self.u.standardise(ops.u_prev) * (1 - cold[:1])
        sample = self.sample(ops, y, u, cold, ops.widen(0.0, y.width))
        return ops.finish(x_hat=self.output(ops, self.estimate(ops, sample)))

    def front_and_estimate(self, ops: StepOps) -> tuple[Front, Value]:
        """Record all that leads to the standardised estimate."""
        front = self.front(ops)
        return front, self.estimate(ops, front.sample, front.in_gap)

    def output(self, ops: StepOps, estimate: Value) -> Value:
        """Return the standardised estimate as the user's states, within their bounds."""
        x = self.signals.x
        return x.bounded(ops, recover(ops, self.x.restore(estimate), x))

    def front(self, ops: StepOps) -> Front:
        """Record scaling, the hold of missing inputs, the guard, and the latent state."""
        # The latent state leads the state vector, where `Observer.predict` reads it.
        kept = ops.memory(self.latent.size if self.latent else 0)
        cold = tick(ops)
        started = 1 - cold[:1]
        u, u_present, u_outside = self.u.admit(ops, ops.u_prev)
        held, u_believed = ops.memory(u.width), u_present
        y, present, y_outside = self.y.admit(ops, ops.y)
        raised = {
            Status.MEASUREMENT_MISSING: 1 - present,
            Status.INPUT_MISSING: (1 - u_present) * started,
        }
        if self.alarms is not None:
            wild = impossible(ops, u, held, self.u, INPUT_REACH)
            raised[Status.INPUT_REJECTED], u_believed = wild * started, ops.flag(u_present - wild)
        u = ops.store(held, ops.select(u_believed, u, held) * started)

        checked, gap, in_gap = None, ops.widen(0.0, y.width), ops.widen(0.0, 1)
        if self.guard is not None:
            checked = self.guard.check(ops, y, present, u, cold, self.y if self.alarms else None)
            y, y_outside = checked.y, y_outside * checked.accepted
            gap = 1 - checked.accepted + checked.stale
            raised[Status.MEASUREMENT_REJECTED] = checked.rejected
            raised[Status.SENSOR_STUCK] = checked.stuck
        raised[Status.OUT_OF_RANGE] = ops.concat([y_outside, u_outside * started])
        if self.gap_mix is not None:
            in_gap = recent_gap(ops, gap)
        sample = self.sample(ops, y, u, cold, gap)
        ops.store(kept, sample.latent or kept)
        return Front(sample, checked, gap, in_gap, (1 - u_believed) * started, u - held, raised)

    def conditions(self, ops: StepOps, front: Front, estimate: Value) -> tuple[Value, Value]:
        """Record what the width of the bands depends on, and their regime (one-hot)."""
        gaps, health = [front.input_absent], []
        stale = ops.widen(0.0, 1)
        if self.guard is not None and front.checked is not None:
            gaps.append(1 - front.checked.accepted)
            stale = front.checked.stale
            health = [stale, front.checked.unrest * (1 / self.guard.unrest_limit)]
        now = ops.concat(gaps)
        events = ops.concat([now, ops.abs(front.input_move)])
        recent = ops.memory(events.width)
        # The small offset keeps this mean from decaying into slow subnormal numbers.
        recent = ops.store(recent, advance(recent, EVENT_MEMORY_RATE, events + 1e-9))
        cold = ops.less((1 - CLOCK_RATES[-1]) ** (COLD_SAMPLES - 0.5), front.sample.cold[-1:])
        gap, long = (
            ops.minimum(flags @ np.ones((flags.width, 1)), 1 - cold)
            for flags in (now, ops.less(LONG_GAP, stale))
        )
        conditions = ops.concat([estimate, front.sample.features(ops), now, recent, *health])
        return conditions, ops.concat([1 - gap - cold, gap - long, long, cold])

    def sample(self, ops: StepOps, y: Value, u: Value, cold: Value, gap: Value) -> Sample:
        """Return what the parts read, from standardised signals that are complete."""
        change = (y - ops.previous(y)) * (1 - cold[:1])
        delayed = ops.concat([y[:0], *(delay.read(ops, y, u, cold) for delay in self.delays)])
        sample = Sample(y, change, u, cold, delayed, gap if self.reads_gaps else gap[:0])
        if self.latent is None:
            return sample
        return replace(sample, latent=self.latent.encoder.estimate(ops, sample))

    def estimate(self, ops: StepOps, sample: Sample, in_gap: Value | None = None) -> Value:
        """Return the standardised estimate of the inner states."""
        return self.mixed([part.estimate(ops, sample) for part in self.parts], sample, in_gap)

    def mixed(self, by_part: list[Value], sample: Sample, in_gap: Value | None) -> Value:
        """Return the standardised estimate, given that of each part."""
        if not by_part and sample.latent is not None:
            return sample.latent
        rows: list[Any] = list(self.mix)
        if self.gap_mix is not None and in_gap is not None:
            rows = [in_gap * (gap - row) + row for row, gap in zip(rows, self.gap_mix, strict=True)]
        terms = [value * row for value, row in zip(by_part, rows, strict=True)]
        return sum(terms[1:], terms[0])
