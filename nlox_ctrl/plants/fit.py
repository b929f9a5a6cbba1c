"""The record of a plant's fit to logs. It is plain data, and its file holds no equations."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.core import archive
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.core.text import aligned, printable
from nlox_ctrl.plants.rewriting import kind_of, symbols_for

# The signals also bypass the hidden layer, levelling off at this many times their scale.
REACH = 4.0


@dataclass(frozen=True, eq=False)
class Residual:
    """One layer of tanh units on the states and inputs. It is bounded, however far they go.

    Attributes:
        centre: With `scale`, standardises the states and then the inputs. An angle, which has one
            of `periods`, is read as its sine and its cosine.
        rates: The unit of the term that is added to each state's equation.
        hidden: With `output`, the weights: a row for each unit, with its bias last.
    """

    centre: Array
    scale: Array
    periods: Array
    rates: Array
    hidden: Array
    output: Array

    @property
    def weights(self) -> Array:
        return np.r_[self.hidden.ravel(), self.output.ravel()]

    def with_weights(self, weights: Array) -> Residual:
        hidden, output = np.split(weights, [self.hidden.size])
        return replace(
            self, hidden=hidden.reshape(self.hidden.shape), output=output.reshape(self.output.shape)
        )

    def groups(self) -> list[np.ndarray]:
        """Return the places of weights that are needed together, or not at all.

        These are the hidden layer's for one signal, the output layer's for one state, and each
        direct weight alone.
        """
        hidden = np.arange(self.hidden.size).reshape(self.hidden.shape)
        output = hidden.size + np.arange(self.output.size).reshape(self.output.shape)
        through, direct = np.split(output, [len(hidden)], axis=1)
        return [*hidden.T[:-1], *through, *direct.reshape(-1, 1)]

    def features(self, signals: Any, sin: Any, cos: Any) -> list[Any]:
        """Return what the network reads of `signals`, which has an entry for each."""
        found = []
        for i, period in enumerate(self.periods.tolist()):
            if period:
                found += [wave(signals[i] * (2 * np.pi / period)) for wave in (sin, cos)]
            else:
                found.append((signals[i] - float(self.centre[i])) / float(self.scale[i]))
        return found

    def term(self, x: Any, u: Any, weights: Any) -> Any:
        """Return the residual as a CasADi expression."""
        first, second = ca.vertsplit(weights, [0, self.hidden.size, self.weights.size])
        given = ca.vertcat(*self.features(ca.vertcat(x, u), ca.sin, ca.cos), 1)
        units = ca.tanh(ca.reshape(first, self.hidden.shape[::-1]).T @ given)
        direct = REACH * ca.tanh(given[:-1] / REACH)
        added = ca.reshape(second, self.output.shape[::-1]).T @ ca.vertcat(units, direct, 1)
        return ca.DM(self.rates) * added

    def added_to(self, dynamics: ca.Function) -> ca.Function:
        """Return the function (x, u, p) with this residual. `x` may end in algebraic states."""
        x, u, p = symbols_for(dynamics, kind_of(dynamics))
        total = dynamics(x, u, p) + self.term(x[: len(self.rates)], u, ca.DM(self.weights))
        return ca.Function("dynamics", [x, u, p], [total], dynamics.name_in(), dynamics.name_out())


@dataclass(frozen=True)
class Level:
    """The standard deviation of the noise on an "output", a "label", a "state" or an "input"."""

    on: str
    name: str
    fitted: float
    declared: float


@dataclass(frozen=True)
class Prediction:
    """A signal's error on held-out data, with the fitted model and with the one that was given."""

    name: str
    rmse: float
    rmse_before: float
    signal_deviation: float


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """Identifies the plant that was fitted: its names, and its equations' values at some points."""

    names: tuple[tuple[str, ...], ...]
    dt: float
    delays: Array
    points: Array
    results: Array


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `nc.identify` found. Print it for a report.

    Attributes:
        names: The parameters that were fitted. The arrays are in this order.
        given: With `bounds`, their values before the fit.
        values: The estimates, with their `covariance` and `deviations`.
        spread: How much each differs from run to run, as a standard deviation; mostly zero.
        covariance_of_draws: The covariance from which each simulated run draws its parameters. It
            includes `spread`, and takes a residual's weights as fixed.
        undetermined: Groups of parameters that the logs cannot tell apart. A group of one is a
            parameter that the logs say little about.
        noise: The fitted noise levels.
        held_out: The errors on the last fifth of each run, predicted up to `horizon` samples ahead
            by a fit to the rest. The final fit then uses all rows.
        residual: The network that was added to the dynamics, or None. `residual_verdict` says why.
        contradicted: Whether the equations fail to predict the logs, even when fitted.
        rows: How many of the `rows_given` were used.
        first_states: The estimate of each run's first state. The estimates of all rows lie between
            `state_low` and `state_high`.
    """

    plant: str
    fingerprint: Fingerprint
    names: tuple[str, ...]
    units: tuple[str, ...]
    given: Array
    bounds: Array
    values: Array
    covariance: Array
    covariance_of_draws: Array
    spread: Array
    undetermined: tuple[tuple[str, ...], ...]
    noise: tuple[Level, ...]
    held_out: tuple[Prediction, ...]
    horizon: int
    residual: Residual | None
    residual_verdict: str
    contradicted: bool
    warnings: tuple[str, ...]
    rows: int
    rows_given: int
    first_states: Array
    state_low: Array
    state_high: Array

    @property
    def deviations(self) -> Array:
        """The standard deviation of each estimate."""
        return np.sqrt(self.covariance.diagonal())

    def draw(self, rng: np.random.Generator, widen: float = 1.0) -> Array:
        """Draw the parameters of one run together, within their bounds."""
        total = self.covariance_of_draws
        scale = np.sqrt(total.diagonal())
        variances, axes = np.linalg.eigh(total / np.outer(scale, scale))
        normal = axes @ (np.sqrt(variances.clip(0)) * rng.normal(size=len(scale)))
        move = widen * scale * normal
        # Clipping one by one would break the correlation within an undetermined group.
        room = np.where(move > 0, self.bounds[:, 1], self.bounds[:, 0]) - self.values
        for group in self.undetermined:
            at = [self.names.index(name) for name in group]
            move[at] *= min(1.0, *np.abs(room[at] / move[at]))
        return np.clip(self.values + move, *self.bounds.T)

    def summary(self) -> dict[str, Any]:
        """Return the findings as plain JSON data."""
        rows = zip(self.names, self.values, self.deviations, self.spread, strict=True)
        keys = ("value", "deviation", "spread")
        return {
            "plant": self.plant,
            "parameters": {n: dict(zip(keys, map(float, v), strict=True)) for n, *v in rows},
            "undetermined": [list(group) for group in self.undetermined],
            "noise": [dataclasses.asdict(level) for level in self.noise],
            "held_out": [dataclasses.asdict(row) for row in self.held_out],
            "horizon": self.horizon,
            "residual": self.residual is not None,
            "contradicted": self.contradicted,
            "warnings": list(self.warnings),
        }

    def save(self, path: PathLike) -> None:
        """Write the fit, for `plant.with_fit(path)`."""
        archive.write(path, self, self.fingerprint.dt, {})

    def __repr__(self) -> str:
        used = f"{self.rows:,}" + f" of {self.rows_given:,}" * (self.rows < self.rows_given)
        noise = [
            [f"{level.on} {level.name}", f"{level.fitted:.3g}", f"{level.declared or '–':.3}"]
            for level in self.noise
        ]
        errors = [
            [row.name, *(f"{v:.3g}" for v in (row.rmse, row.rmse_before, row.signal_deviation))]
            for row in self.held_out
        ]
        tables = [
            self._parameter_table(),
            [["noise on", "fitted", "declared"], *noise],
            [
                [
                    f"held-out RMSE, {self.horizon} ahead",
                    "fitted",
                    "as given",
                    "signal's deviation",
                ],
                *errors,
            ],
        ]
        parts = [
            printable(f"{self.plant}, fitted to {used} rows"),
            *(aligned([[*map(printable, row)] for row in t]) for t in tables if len(t) > 1),
            "\n".join(map(printable, [f"Residual: {self.residual_verdict}.", *self.warnings])),
        ]
        return "\n\n".join(parts)

    def _parameter_table(self) -> list[list[str]]:
        table = [["parameter", "fitted", "deviation", "given", "between runs"]]
        for i, (name, unit) in enumerate(zip(self.names, self.units, strict=True)):
            numbers = f"{self.values[i]:.6g} {self.deviations[i]:.2g} {self.given[i]:.6g}".split()
            table.append([f"{name} [{unit}]" if unit else name, *numbers, f"{self.spread[i]:.2g}"])
        return table if self.spread.any() else [row[:-1] for row in table]
