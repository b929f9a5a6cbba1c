"""An MPC's inputs: their hard limits, and which of them acts on the plant when."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.control.task import Task, known_names
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.plants.delays import Delays, segments
from nlox_ctrl.plants.plant import Plant


@dataclass(frozen=True, eq=False)
class Actuators:
    """For each input: its limits, its largest move in a sample, and its value before the start.

    `manipulated` and `known` list the inputs by index. A known input has no limits. `bounds` is
    [low, high][input]: the plant's own bounds. An override may leave an input anywhere in them.
    """

    low: Array
    high: Array
    rate: Array
    initial: Array
    manipulated: list[int]
    known: list[int]
    bounds: Array

    @classmethod
    def of(cls, plant: Plant, task: Task) -> Actuators:
        for name in (
            *task.input_limits,
            *task.rate_limits,
            *task.initial_inputs,
            *task.known_inputs,
        ):
            if name not in plant.u_names:
                raise unknown_name("input", name, plant.u_names)
        known, rows = known_names(plant, task), []
        for name in (*task.input_limits, *task.rate_limits):
            if name in known:
                raise NloxError(
                    f"The task limits the moves of {name!r}, which is known but not manipulated, "
                    "so no controller moves it. Give its values in known_inputs instead."
                )
        if len(known) == len(plant.inputs):
            raise NloxError(
                f"{plant.name!r} has no manipulated inputs, so there is nothing to control with."
            )
        for entry in plant.inputs:
            if entry.name in known:
                first = np.ravel(task.known_inputs.get(entry.name, np.mean(entry.bounds)))[0]
                rows.append((-np.inf, np.inf, np.inf, task.initial_inputs.get(entry.name, first)))
                continue
            asked = task.input_limits.get(entry.name, entry.bounds)
            low, high = max(asked[0], entry.bounds[0]), min(asked[1], entry.bounds[1])
            if low > high:
                raise NloxError(
                    f"The limits {asked} of {entry.name!r} lie outside its bounds {entry.bounds}. "
                    "Change one of them."
                )
            initial = task.initial_inputs.get(entry.name, (low + high) / 2)
            if not low <= initial <= high:
                raise NloxError(
                    f"The initial input {entry.name!r} must be within its limits {(low, high)}; "
                    f"got {initial}."
                )
            rows.append((low, high, task.rate_limits.get(entry.name, np.inf), initial))
        lows, highs, rates, initials = np.array(rows).T
        ours = [i for i, name in enumerate(plant.u_names) if name not in known]
        bounds = np.transpose([entry.bounds for entry in plant.inputs])
        bounds = np.where(np.isin(plant.u_names, known), [lows, highs], bounds)
        return cls(lows, highs, rates, initials, ours, [*map(plant.u_names.index, known)], bounds)

    def joined(self, manipulated: Any, known: Any) -> Any:
        """Return the rows of both kinds of input, in the plant's order."""
        if not self.known:
            return manipulated
        order = np.argsort(self.manipulated + self.known).tolist()
        return ca.vertcat(manipulated, known)[order, :]

    def clip(self, u: Any) -> Any:
        """Return the CasADi vector `u`, moved inside the plant's bounds."""
        return ca.fmin(ca.fmax(u, self.bounds[0]), self.bounds[1])

    def limits_after(self, u_prev: Any, samples: float) -> tuple[Any, Any]:
        """Return the manipulated inputs' limits, `samples` samples after `u_prev`.

        A limit that the rate limit cannot reach by then is relaxed, with 1 % to spare so that the
        feasible set has an interior.
        """
        ours, way = self.manipulated, 0.99 * samples * self.rate[self.manipulated]
        lowest, highest = u_prev[ours] - way, u_prev[ours] + way
        return ca.fmin(self.low[ours], highest), ca.fmax(self.high[ours], lowest)

    def follow(self, u: Any, u_prev: Any) -> Any:
        """Return the input nearest to `u` that can follow `u_prev`. The rate limit comes first."""
        inside = ca.fmin(ca.fmax(u, self.low), self.high)
        return ca.fmin(ca.fmax(inside, u_prev - self.rate), u_prev + self.rate)


MAX_INTERVALS, MAX_SAMPLES = 1000, 10_000


class Timeline:
    """The horizon, lengthened by the longest dead time so that each move's effect is seen.

    Each input is a series with a value a sample: its past, and then the plan or the forecast.
    Dead time shifts that series. An interval is cut into pieces where a shifted input changes.

    Attributes:
        intervals: The number of intervals, and `samples` the samples in them.
        depth: How many past samples of the inputs still matter.
        pieces: The parts (start, end) of an interval with constant inputs, in samples.
    """

    def __init__(self, plant: Plant, actuators: Actuators, horizon: int, stride: int) -> None:
        lags = Delays.of(plant).inputs
        self._delays = [lag.whole + lag.fraction for lag in lags]
        self._actuators, self._stride = actuators, stride
        self._periodic = [bool(entry.period) for entry in plant.inputs]
        longest = max(lags[i].length for i in actuators.manipulated)
        self.intervals = horizon + math.ceil(longest / stride)
        self.samples, self.depth = self.intervals * stride, max(lag.length for lag in lags)
        if self.intervals > MAX_INTERVALS or self.samples > MAX_SAMPLES:
            raise NloxError(
                f"With the dead time, the MPC must look {self.intervals:,} intervals and "
                f"{self.samples:,} samples ahead; the limits are {MAX_INTERVALS:,} and "
                f"{MAX_SAMPLES:,}. Shorten the horizon, or change the stride."
            )
        # In an interval of several samples, a known input is averaged, so it makes no cuts.
        cutting = range(len(lags)) if stride == 1 else actuators.manipulated
        shares = segments(self._delays[i] / stride % 1 for i in cutting)
        self.pieces = [(stride * start, stride * end) for start, end in shares]
        if plant.discrete:
            self.pieces = [(k, k + 1) for k in range(stride)]

    def by_sample(self, plan: Any, forecast: Any) -> Any:
        """Return all inputs, a column a sample, from a plan with a column an interval."""
        held = plan[:, [k // self._stride for k in range(self.samples)]]
        return self._actuators.joined(held, forecast)

    def commanded(self, plan: Any, forecast: Any) -> Any:
        """Return all inputs, a column an interval, before any dead time."""
        spans = [(j * self._stride, (j + 1) * self._stride) for j in range(self.intervals)]
        rows = zip(self._actuators.known, ca.vertsplit(forecast), strict=True)
        means = [row @ self._weights(i, spans, self.samples) for i, row in rows]
        return self._actuators.joined(plan, ca.vertcat(*means))

    def acting(self, plan: Any, past: Any, forecast: Any) -> Any:
        """Return the inputs that reach the plant, a column for each piece of each interval."""
        starts = self.depth + self._stride * np.arange(self.intervals)
        spans = [(start + a, start + b) for start in starts for a, b in self.pieces]
        manipulated, known, rows = self._actuators.manipulated, self._actuators.known, []
        repeat = ca.kron(ca.DM.eye(self.intervals), ca.DM.ones(1, self._stride))
        for i, delay in enumerate(self._delays):
            shifted = [(a - delay, b - delay) for a, b in spans]
            weights = self._weights(i, shifted, self.depth + self.samples)
            before, after = weights[: self.depth, :], weights[self.depth :, :]
            if i in known:
                row = forecast[known.index(i), :] @ after
            else:
                row = plan[manipulated.index(i), :] @ (repeat @ after)
            rows.append(row + past[i, :] @ before if before.nnz() else row)
        return ca.vertcat(*rows)

    def just_acted(self, past: Any) -> Any:
        """Return the mean inputs that reached the plant in the sample that ends `past`."""
        count = past.size2()
        spans = [[(count - 1 - delay, count - delay)] for delay in self._delays]
        return ca.vertcat(*(past[i, :] @ self._weights(i, s, count) for i, s in enumerate(spans)))

    def _weights(self, index: int, spans: list[tuple[Any, Any]], samples: int) -> ca.DM:
        """Return the matrix that takes a series to its mean over each span."""
        rows, columns, weights = [], [], []
        for column, (start, end) in enumerate(spans):
            touched = np.arange(max(math.floor(start), 0), min(math.ceil(end), samples))
            overlaps = np.minimum(touched + 1, end) - np.maximum(touched, start)
            kept = overlaps > 1e-3 * (end - start) / len(touched)
            if self._periodic[index]:
                # The mean of angles across a wrap is wrong, so the middle one stands for them.
                kept = touched == math.floor((start + end) / 2)
            rows += touched[kept].tolist()
            columns += [column] * int(kept.sum())
            weights += (overlaps[kept] / overlaps[kept].sum()).tolist()
        return ca.DM.triplet(rows, columns, weights, samples, len(spans))
