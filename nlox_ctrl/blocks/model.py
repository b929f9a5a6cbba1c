"""The learned observer: its weights, and the one set of equations that puts its parts together.

One step goes through `Model.trace`, in this order:

1. `front` standardises the signals, holds missing inputs, and has the guard fill gaps.
2. Each part (a network, the linear observer, ...) estimates the states, and `mix` weighs them.
3. `conditions` gathers what the band depends on.

Memory is claimed in the same order, which is therefore the layout of the state.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlox_ctrl.blocks.bands import AGES, COLD_SAMPLES, LONG_GAP, Bands
from nlox_ctrl.blocks.block import (
    Estimate,
    Flag,
    Innovation,
    normal_quantile,
    recorder,
    symmetric,
)
from nlox_ctrl.blocks.excerpt import Excerpt
from nlox_ctrl.blocks.guard import Checked, Guard, Pacing
from nlox_ctrl.blocks.latent import Latent
from nlox_ctrl.blocks.monitor import Monitor, Monitored, Screened
from nlox_ctrl.blocks.network import Network
from nlox_ctrl.blocks.rotating import Frame, Resonators
from nlox_ctrl.blocks.sample import (
    CLOCK_RATES,
    MAX_LAG,
    Angles,
    Delay,
    Part,
    Sample,
    embed,
    half_width,
    inner_names,
    recover,
    tick,
)
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import whole
from nlox_ctrl.core.signals import CLIP_RANGES, Channels, Signals, Status
from nlox_ctrl.core.trajectory import MAX_CHANNELS
from nlox_ctrl.tape.nodes import Facts
from nlox_ctrl.tape.recorder import Recorder, Tape, Value, advance

# How fast the bands forget a gap or a move of an input.
EVENT_MEMORY_RATE = 0.1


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
    present: Value


@dataclass(frozen=True, eq=False)
class Model:
    """The standardised estimate is the sum of the `parts`, each times its row of `mix`.

    With no parts, it is the latent state. `y`, `u` and `x` are the inner signals, which are the
    user's own unless there are `angles`. During a gap and soon after it, `gap_mix` takes the place
    of `mix`, if there is one. Training fits the guard, the bands and the monitor one after another,
    so each may be absent.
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
    monitor: Monitor | None = None
    excerpt: Excerpt | None = None
    rotating: tuple[Resonators | Frame, ...] = ()
    pacing: Pacing | None = None

    @property
    def signals(self) -> Signals:
        """The signals as the user has them."""
        outer = self.angles or self
        return Signals(outer.y, outer.u, outer.x)

    @property
    def identity(self) -> tuple[Any, ...]:
        return self.signals, self.parts, self.guard, self.latent, self.rotating

    @property
    def lag(self) -> int:
        """How many samples its longest delay line takes to fill."""
        return max((delay.lag for delay in self.delays), default=0)

    @property
    def networks(self) -> list[Network]:
        return [part for part in self.parts if isinstance(part, Network)]

    @property
    def oldest(self) -> int:
        """The age at which it stops counting."""
        return max(self.warmup, int(AGES[-1]))

    @property
    def monitored(self) -> Monitored:
        """Its block in service."""
        return Monitored(self, self.monitor or Monitor.of(self.signals))

    def trace(self, ops: Recorder) -> Estimate:
        return self.trace_inner(self.embedded(ops))

    def trace_inner(self, ops: Recorder) -> Estimate:
        """Do what `trace` does, on a recorder whose signals are the inner ones."""
        front = self.front(ops)
        by_part = [part.estimate(ops, front.sample) for part in self.parts]
        estimate = self.mixed(by_part, front.sample, front.in_gap)
        conditions = self.conditions(ops, front, estimate) if self.bands else None
        age = ops.memory(1, self.oldest + 1.0)
        ops.store(age, ops.minimum(age + 1, self.oldest))
        flags, innovation = [Flag(Status.WARMING_UP, ops.less(age, self.warmup - 0.5))], None
        if (checked := front.checked) is not None:
            y = self.signals.y
            # An angle is rejected with its cosine or its sine.
            owners = np.eye(len(y.names))[np.r_[: len(y.names), np.flatnonzero(y.periods)]]
            rejected = ops.flag(ops.minimum((front.present - checked.accepted) @ owners, 1.0))
            flags.append(Flag(Status.MEASUREMENT_REJECTED, rejected, 0))
            predicted = recover(ops, self.y.restore(checked.predicted), y)
            weight = checked.weight[: rejected.width]
            innovation = Innovation(predicted, ops.widen(0.0, rejected.width), weight)

        def half(level: float) -> Value:
            assert self.bands is not None and conditions is not None
            own = self.bands.half_width(ops, *conditions, level, age)
            inner = self._with_disagreement(ops, own, by_part, level) * self.x.scale
            return half_width(ops, self.x.restore(estimate), inner, self.signals.x)

        return Estimate(
            x_hat=self.output(ops, estimate),
            margins=symmetric(half) if self.bands else None,
            flags=tuple(flags),
            regressors=ops.concat([front.sample.y, front.sample.u]),
            first=front.sample.first,
            innovation=innovation,
        )

    def recorder(self) -> Recorder:
        """Return a recorder of a step on the inner signals."""
        return Recorder(len(self.y.names), len(self.u.names))

    def embedded(self, ops: Recorder) -> Recorder:
        """Return a view of a recorder on the user's signals, in which they are the inner ones."""
        y, u, _ = self.signals
        return ops.reading(embed(ops, ops.y, y.periods), embed(ops, ops.u_prev, u.periods))

    def record_plain(self) -> Tape:
        """Record a step for complete, trusted signals: no guard, no bands and no status."""
        ops = self.embedded(recorder(self.signals))
        cold = tick(ops)
        y, u = self.y.standardise(ops.y), self.u.standardise(ops.u_prev) * (1 - cold[:1])
        sample = self.sample(ops, y, u, cold, ops.widen(0.0, y.width))
        return ops.finish(x_hat=self.output(ops, self.estimate(ops, sample)))

    def front(self, ops: Recorder) -> Front:
        """Record scaling, the hold of missing inputs, the guard, and the latent state."""
        # The latent state leads the state vector, where `Observer.predict` reads it.
        kept = ops.memory(self.latent.size if self.latent else 0)
        cold = tick(ops)
        started = 1 - cold[:1]
        (y, present), (u, given) = _admitted(ops, self.y, ops.y), _admitted(ops, self.u, ops.u_prev)
        present = self.pacing.admitted(ops, present) if self.pacing else present
        held = ops.memory(u.width)
        u = ops.store(held, ops.select(given * started, u, held))
        checked, gap, in_gap = None, ops.widen(0.0, y.width), ops.widen(0.0, 1)
        if self.guard is not None:
            checked = self.guard.check(ops, y, present, u, cold)
            y, gap = checked.y, 1 - checked.accepted + checked.stale
        else:
            y = y * present
        if self.gap_mix is not None:
            # It is 1 while a sensor is missing, and falls to 0 within 20 samples.
            recent = ops.memory(1)
            in_gap = ops.store(recent, ops.maximum(ops.any(gap), recent - 0.05))
        sample = self.sample(ops, y, u, cold, gap)
        ops.store(kept, sample.latent or kept)
        return Front(sample, checked, gap, in_gap, (1 - given) * started, u - held, present)

    def columns(self) -> dict[str, range]:
        """Return where each feature lies in what a network reads."""
        return replace(self, guard=None, latent=None).front(self.recorder()).sample.columns()

    def front_and_estimate(self, ops: Recorder) -> tuple[Front, Value]:
        """Record all that leads to the standardised estimate."""
        front = self.front(ops)
        return front, self.estimate(ops, front.sample, front.in_gap)

    def output(self, ops: Recorder, estimate: Value) -> Value:
        """Return the standardised estimate as the user's states, within their bounds."""
        x = self.signals.x
        return x.bounded(ops, recover(ops, self.x.restore(estimate), x))

    def conditions(self, ops: Recorder, front: Front, estimate: Value) -> tuple[Value, Value]:
        """Record what the width of the bands depends on, and their regime (one-hot)."""
        gaps, health = [front.input_absent], []
        stale = ops.widen(0.0, 1)
        if self.guard is not None and front.checked is not None:
            gaps.append(1 - front.checked.accepted)
            stale = front.checked.stale
            health = [stale, front.checked.scatter * (1 / self.guard.scatter_scale)]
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

    def sample(self, ops: Recorder, y: Value, u: Value, cold: Value, gap: Value) -> Sample:
        """Return what the parts read, from standardised signals that are complete."""
        change = (y - ops.previous(y)) * (1 - cold[:1])
        delayed = ops.concat([y[:0], *(delay.read(ops, y, u, cold) for delay in self.delays)])
        rotating = ops.concat([y[:0], *(each.read(ops, y, change, u) for each in self.rotating)])
        sample = Sample(y, change, u, cold, delayed, gap if self.reads_gaps else gap[:0], rotating)
        if self.latent is None:
            return sample
        return replace(sample, latent=self.latent.encoder.estimate(ops, sample))

    def estimate(self, ops: Recorder, sample: Sample, in_gap: Value | None = None) -> Value:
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

    def validate(self) -> None:
        """Raise ValueError unless its parts fit together. Recording it checks their shapes."""
        for inner, outer in zip((self.y, self.u, self.x), self.signals, strict=True):
            if inner.names != inner_names(outer.names, outer.periods, outer.vectors):
                raise ValueError("its angles do not match its signals")
        whole("the number of delays", len(self.delays), 0, MAX_CHANNELS)
        for delay in self.delays:
            whole("a delayed signal", delay.signal, 0, len(self.y.names + self.u.names) - 1)
            whole("a lag", delay.lag, 1, MAX_LAG)
        whole("warmup", self.warmup, 1, 10**7)
        if self.excerpt is not None:
            self.excerpt.check(len(self.signals.names))
        if self.trace_inner(self.recorder()).x_hat.width != len(self.signals.x.names):
            raise ValueError("its weights do not match its states")

    def _with_disagreement(
        self, ops: Recorder, half: Value, by_part: list[Value], level: float
    ) -> Value:
        """Widen the band where networks that were trained apart differ, as they do with no data."""
        members = [i for i, part in enumerate(self.parts) if isinstance(part, Network)]
        if len(members) < 2:
            return half
        mean = sum((by_part[i] for i in members[1:]), by_part[members[0]]) * (1 / len(members))
        factor = normal_quantile(level) * np.sqrt(np.pi / 2)
        return sum((ops.abs(by_part[i] - mean) * (factor * self.mix[i]) for i in members), half)


def _admitted(ops: Recorder, group: Channels, raw: Value) -> tuple[Value, Value]:
    """Return the signals, clipped, standardised and finite, and which of them are present."""
    if isinstance(raw, Screened):
        centred, present = raw.centred + (raw.mean - group.mean), raw.present
    else:
        present = ops.finite(raw)
        centred = ops.select(present, raw - group.mean, 0.0)
    limits = (group.standardise(limit) for limit in group.widened(CLIP_RANGES))
    return ops.promise(ops.clip(centred * (1 / group.scale), *limits), Facts.MODERATE), present
