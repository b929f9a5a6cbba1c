"""An extended Kalman filter that predicts each reading, and its derivatives by the unknowns.

It differs from `nc.EKF` in what a fit needs: the parameters and the noise levels are arguments,
labels are readings too, and every Jacobian and gain is kept.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.identification.data import Logs, Stretch
from nlox_ctrl.plants import angles
from nlox_ctrl.plants.delays import Delays
from nlox_ctrl.plants.integration import Buffered
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.rewriting import call_on_scalars
from nlox_ctrl.plants.sampled import sampled

MAX_STATES = 100
# A single reading that is further than this many deviations from its prediction counts less.
_OUTLIER = 5.0
_CHUNK = 32
# Past this many operations the Jacobians come from a coarser step.
_COSTLY_JACOBIAN, _COARSE = 20_000, 3e-3


@dataclass(frozen=True, eq=False)
class Trace:
    """What the filter did in each row of all runs. The readings of a row are used one by one.

    Attributes:
        expected: Each reading's prediction from earlier rows, used or not.
        innovation: The reading less its prediction, given the row's earlier readings too. It has
            the `variance`. `weight` is one over its deviation, less for an outlier, and 0 for a
            reading that was not used.
        state: After the readings; `following` is its prediction for the next row.
        a: With `b` and `g`, the Jacobians of `following` in the state, parameters and inputs.
        c: With `d`, the Jacobians of the readings in the state and the parameters.
        starts: The first row of each run, and then the number of rows.
    """

    starts: np.ndarray
    expected: Array
    innovation: Array
    variance: Array
    weight: Array
    gain: Array
    state: Array
    following: Array
    a: Array
    b: Array
    g: Array
    c: Array
    d: Array

    @property
    def costs(self) -> Array:
        """Minus twice the log likelihood of each row, less a constant."""
        weight = np.where(self.weight == 0, 1.0, self.weight)
        return np.sum((self.innovation * self.weight) ** 2 - 2 * np.log(weight), axis=1)

    @property
    def cost(self) -> float:
        """Their sum, or infinity if the filter diverged."""
        total = self.costs.sum()
        return float(total) if np.isfinite(total + self.a.sum() + self.b.sum()) else np.inf


class Predictor:
    """The filter for one plant. It differentiates in the parameters whose indices are `free`.

    Its state is the plant's extended state without the inputs' dead times, which the log gives.
    """

    def __init__(self, plant: Plant, logs: Logs, free: Sequence[int]) -> None:
        delays, count = Delays.of(plant), len(plant.states)
        known = sum(lag.length for lag in delays.inputs)
        self.uncertain = [*range(count), *range(count + known, delays.size)]
        if len(self.uncertain) > MAX_STATES:
            raise NloxError(
                f"A fit takes at most {MAX_STATES} states, counting one for each sample of an "
                f"output's dead time; {plant.name!r} has {len(self.uncertain)}. Reduce the model, "
                "or use a longer dt."
            )
        self.plant, self.model, self._free = plant, sampled(plant), list(free)
        self._known, self._channels = slice(count, count + known), len(logs.names)
        step = self._step(logs)
        self.operations = step.n_instructions()
        carry, rows, fixed = (
            ca.MX.sym("v", step.numel_in(i), columns) for i, columns in enumerate((1, _CHUNK, 1))
        )
        carried, recorded = step.mapaccum(_CHUNK)(carry, rows, ca.repmat(fixed, 1, _CHUNK))
        both = ca.vertcat(carried[:, -1], ca.vec(recorded))
        self._chunk = Buffered(ca.Function("chunk", [carry, rows, fixed], [both]))

    def _step(self, logs: Logs) -> ca.Function:
        model, at, m = self.model, self.uncertain, self._channels
        n, count, inputs = len(at), len(self.plant.states), len(self.plant.inputs)
        s, covariance, alarmed = ca.SX.sym("s", model.size), ca.SX.sym("P", n, n), ca.SX.sym("o", m)
        z, used, u, u_variance = (ca.SX.sym("v", size) for size in (m, m, inputs, inputs))
        p = ca.SX.sym("p", len(self.plant.parameters))
        sensors, gained, disturbed = (ca.SX.sym("v", size) for size in (m, count, inputs))
        expected, c, d = self._readings(logs)(s, p)
        error = angles.difference(z, expected, logs.periods)
        move, belief, rows = ca.SX.zeros(n), ca.triu2symm(ca.triu(covariance)), []
        for j in range(m):
            innovation, cross = error[j] - c[j, :] @ move, belief @ c[j, :].T
            explained = c[j, :] @ cross
            excess = innovation**2 / (explained + sensors[j]) / _OUTLIER**2
            # A second outlier in a row is a real change, which the filter must follow.
            variance = (explained + sensors[j]) * ca.if_else(alarmed[j], 1, ca.fmax(excess, 1))
            gain = used[j] * cross / variance
            kept = belief - gain @ cross.T
            joseph = kept - (kept @ c[j, :].T - gain * (variance - explained)) @ gain.T
            belief, move = ca.triu2symm(ca.triu(joseph + joseph.T) / 2), move + gain * innovation
            alarm = ca.if_else(used[j], excess > 1, alarmed[j])
            weight = used[j] / ca.sqrt(variance)
            rows.append((innovation, explained + sensors[j], weight, gain, alarm))
        *of_readings, alarms = (ca.vertcat(*c) for c in zip(*rows, strict=True))
        state = ca.SX(s)
        state[at] = s[at] + move
        low, high = ca.DM(model.lower), ca.DM(model.upper)
        state = ca.if_else(state < low, low, ca.if_else(state > high, high, state))
        following, a, b, g = self._transition(logs)(state, u, p)
        noise = ca.diag(ca.vertcat(gained, ca.SX(n - count, 1)))
        belief = a @ belief @ a.T + noise + g @ ca.diag(disturbed + u_variance) @ g.T
        carried = [angles.wrap(following, model.periods, model.starts), ca.vec(belief), alarms]
        matrices = [a, b, g, c, d]
        recorded = [expected, *of_readings, state[:count], following[:count]]
        self._shapes = [(m,)] * 4 + [(m, n), (count,), (count,)] + [x.shape for x in matrices]
        groups = (
            [s, ca.vec(covariance), alarmed],
            [z, used, u, u_variance],
            [p, sensors, gained, disturbed],
        )
        results = (carried, recorded + [ca.vec(matrix.T) for matrix in matrices])
        return ca.Function(
            "step",
            [ca.vertcat(*group) for group in groups],
            ca.cse([ca.densify(ca.vertcat(*group)) for group in results]),
        )

    def _jacobians(self, value: ca.SX, s: ca.SX, p: ca.SX, *more: ca.SX) -> list[ca.SX]:
        parts = [s[self.uncertain], ca.vertcat(ca.SX(0, 1), *(p[i] for i in self._free)), *more]
        edges = np.cumsum([0, *(part.numel() for part in parts)]).tolist()
        jacobian = ca.jacobian(value, ca.vertcat(*parts))
        return [jacobian[:, a:b] for a, b in itertools.pairwise(edges)]

    def _readings(self, logs: Logs) -> ca.Function:
        s, p = ca.SX.sym("s", self.model.size), ca.SX.sym("p", len(self.plant.parameters))
        y = call_on_scalars(self.model.measure, [s, p])[0]
        z = ca.vertcat(*(y[i] for i in logs.outputs), *(s[i] for i in logs.labels))
        return ca.Function("readings", [s, p], [z, *self._jacobians(z, s, p)])

    def _transition(self, logs: Logs) -> ca.Function:
        plant, step = self.plant, self.model.step
        s, u, w, p = (ca.SX.sym("v", step.numel_in(i)) for i in range(4))
        gaps = np.any([stretch.u_variance.any(axis=0) for stretch in logs.stretches], axis=0)
        noisy = ca.DM(((self.model.input_noise > 0) | gaps).astype(float))
        operations = 0 if plant.discrete else step.n_instructions() * len(plant.states)
        coarse = sampled(plant, _COARSE).step if operations > _COSTLY_JACOBIAN else step
        moved = call_on_scalars(coarse, [s, u, w * noisy, p])[0][self.uncertain]
        results = [call_on_scalars(step, [s, u, w, p])[0], *self._jacobians(moved, s, p, w)]
        calm = ca.Function("disturbed", [s, u, w, p], results)(s, u, ca.SX.zeros(w.shape), p)
        return ca.Function("transition", [s, u, p], list(calm))

    def run(
        self,
        stretches: Sequence[Stretch],
        first: Array,
        deviations: Array,
        parameters: Array,
        variances: Array,
        hidden: Sequence[np.ndarray] | None = None,
    ) -> Trace:
        """Filter each run from its row of `first` and `parameters`.

        `deviations` are those of the first state. `variances` are those of the readings, the states
        and the inputs. The readings of the rows that are `hidden` are predicted, but not used.
        """
        recorded = []
        for number, stretch in enumerate(stretches):
            used = np.isfinite(stretch.z)
            if hidden is not None:
                used &= ~hidden[number][:, None]
            s = np.zeros(self.model.size)
            s[self.uncertain], s[self._known] = first[number], stretch.history
            carry = np.r_[s, np.diag(deviations**2).ravel(), np.zeros(self._channels)]
            rows = np.hstack([np.nan_to_num(stretch.z), used, stretch.u, stretch.u_variance])
            rows = np.pad(rows, ((0, -len(rows) % _CHUNK), (0, 0)), mode="edge")
            fixed, parts = np.r_[parameters[number], variances], []
            for chunk in rows.reshape(len(rows) // _CHUNK, -1):
                carry, part = np.split(self._chunk(carry, chunk, fixed)[0], [len(carry)])
                parts.append(part.reshape(_CHUNK, -1))
            recorded.append(np.concatenate(parts)[: len(stretch)])
        table = np.concatenate(recorded)
        edges = np.cumsum([np.prod(shape) for shape in self._shapes])[:-1]
        fields = [
            part.reshape(len(table), *shape)
            for part, shape in zip(np.split(table, edges, axis=1), self._shapes, strict=True)
        ]
        return Trace(np.cumsum([0, *map(len, stretches)]), *fields)


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _congruence(factor: Array, matrix: Array) -> Array:
    return factor @ matrix @ _transposed(factor)


def scan(factors: Array, terms: Array, apply: Callable[..., Array] = np.matmul) -> Array:
    """Return x, where x[0] = 0 and x[k + 1] = apply(factors[k], x[k]) + terms[k].

    The rows are cut into blocks that advance side by side, so Python takes few steps.
    """
    rows = len(factors)
    length = math.isqrt(rows) + 1
    factors, terms = (
        np.pad(a, ((0, -rows % length), (0, 0), (0, 0))).reshape(-1, length, *a.shape[1:])
        for a in (factors, terms)
    )
    product, total = factors[:, 0], terms[:, 0]
    for k in range(1, length):
        product, total = factors[:, k] @ product, apply(factors[:, k], total) + terms[:, k]
    x = np.zeros(terms.shape)
    for block in range(1, len(x)):
        x[block, 0] = apply(product[block - 1], x[block - 1, 0]) + total[block - 1]
    for k in range(1, length):
        x[:, k] = apply(factors[:, k - 1], x[:, k - 1]) + terms[:, k - 1]
    return x.reshape(-1, *x.shape[2:])[:rows]


class Linearised:
    """The filter as a linear system from errors in the model to its standardised innovations."""

    def __init__(self, trace: Trace) -> None:
        rows, m, n = trace.c.shape
        gain, whiten = np.zeros((rows, n, m)), np.tile(np.eye(m), (rows, 1, 1))
        for j in range(m):
            whiten[:, j] -= np.einsum("kn,knm->km", trace.c[:, j], gain)
            gain += trace.gain[:, j, :, None] * whiten[:, None, j]
        self._trace, self._ends = trace, trace.starts[1:] - 1
        self._whiten = whiten * trace.weight[:, :, None]
        self._seen, self._gain = self._whiten @ trace.c, trace.a @ gain
        self._closed = trace.a - self._gain @ trace.c
        self._closed[self._ends] = self._gain[self._ends] = 0
        self.innovations = trace.innovation * trace.weight

    def response(self, to_state: Array, to_readings: Array | None = None) -> Array:
        """Return how far the predictions rise, [row][reading][cause], in standard deviations.

        A cause adds its columns of `to_state` and `to_readings` to the next state and the readings.
        """
        terms = to_state.copy() if to_readings is None else to_state - self._gain @ to_readings
        terms[self._ends] = 0
        direct = 0.0 if to_readings is None else self._whiten @ to_readings
        return self._seen @ scan(self._closed, terms) + direct

    def response_to_first_state(self) -> Array:
        """Return the `response` to each entry of the run's own first state."""
        n = self._closed.shape[1]
        terms = np.zeros((len(self._closed) + 1, n, n))
        terms[self._trace.starts[:-1]] = np.eye(n)
        return self._seen @ scan(np.concatenate([terms[:1] * 0, self._closed]), terms)[1:]

    def noise_evidence(self, variances: Array) -> tuple[Array, Array, Array]:
        """Return how the cost depends on the variances of the readings, the states and the inputs.

        The first result is the sum of squares of each smoothed noise divided by its variance, and
        the second is its expected value. Their difference is the cost's gradient in the variance's
        logarithm (Durbin and Koopman, Time Series Analysis by State Space Methods, chapter 7). The
        third is its curvature, as the average information (Gilmour, Thompson and Cullis, 1995).
        """
        back, seen = _transposed(self._closed)[::-1], _transposed(self._seen)
        innovations, count = self.innovations[:, :, None], self._trace.state.shape[1]
        r = scan(back, (seen @ innovations)[::-1])[::-1]
        information = scan(back, (seen @ self._seen)[::-1], _congruence)[::-1]
        r[self._ends] = information[self._ends] = 0
        gain, g, (rows, m, n) = self._gain, self._trace.g, self._seen.shape
        of_readings = _transposed(self._whiten) @ innovations - _transposed(gain) @ r
        smoothed = np.concatenate([of_readings, r[:, :count], _transposed(g) @ r], axis=1)[..., 0]
        expected = np.r_[
            np.sum(self._whiten**2, axis=(0, 1)) + np.sum(gain * (information @ gain), axis=(0, 1)),
            np.einsum("kii->i", information)[:count],
            np.sum(g * (information @ g), axis=(0, 1)),
        ]
        noises = (smoothed * variances)[:, None]
        entering = np.concatenate([np.tile(np.eye(n, m + count, m), (rows, 1, 1)), g], axis=2)
        moved = self.response(entering * noises, np.eye(m, len(variances)) * noises)
        moved = moved.reshape(rows * m, -1)
        return variances * np.sum(smoothed**2, axis=0), variances * expected, moved.T @ moved
