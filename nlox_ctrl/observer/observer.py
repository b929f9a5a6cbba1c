"""The observer that users hold."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.core.arrays import Array, as_floats, as_state
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.observer import storage
from nlox_ctrl.observer.assessment import Assessment, Labels
from nlox_ctrl.observer.bands import DEFAULT_LEVEL
from nlox_ctrl.observer.lab import oldest_age
from nlox_ctrl.observer.latent import Latent
from nlox_ctrl.observer.latent_plant import build_plant, record_prediction
from nlox_ctrl.observer.model import Model
from nlox_ctrl.observer.notebook import as_html
from nlox_ctrl.observer.playing import Rows, advance, play
from nlox_ctrl.tape.fingerprint import fingerprint
from nlox_ctrl.tape.recorder import Tape
from nlox_ctrl.tape.runtime import Program

if TYPE_CHECKING:
    from nlox_ctrl.plants.plant import Plant


class Observer:
    """A learned observer, from `train` or `load`. It takes and gives engineering units.

    Attributes:
        dt: The sample time that it was trained for.
        x_names: The estimated states. `y_names` and `u_names` are what it reads.
        units: The unit of each signal that has one.
        info: How it was trained, as plain JSON data.
        lab_delay: The usual age of a lab result in samples, or None if it takes none.
        max_lab_age: A result older than this is not used, and the status says LAB_REJECTED.
    """

    def __init__(self, model: Model, dt: float, info: Mapping[str, Any]) -> None:
        # The package's own interface, which is no promise to users: `signals` and `record` for
        # whatever plays or judges a step, and `model` for training and the diagnostics.
        self.model = model
        self.signals = model.signals
        self._estimates = Program(model.record().keeping("x_hat", "next_state"))
        self._assessments: dict[float, Program] = {}
        self.dt = dt
        self.info = dict(info)
        self.lab_delay = model.lab.delay if model.lab else None
        self.max_lab_age = oldest_age(model.lab.delay) if model.lab else None
        self.y_names, self.u_names, self.x_names = (group.names for group in self.signals)
        self._names = self.y_names + self.u_names + self.x_names
        self.units = {
            name: unit
            for group in self.signals
            for name, unit in zip(group.names, group.units, strict=True)
            if unit
        }

    @property
    def has_bands(self) -> bool:
        """Whether `assess` can give error bands."""
        return self.model.bands is not None

    @property
    def is_latent(self) -> bool:
        """Whether its states are latent ones, which have no physical meaning."""
        return not self.model.parts

    @cached_property
    def fingerprint(self) -> str:
        """Text to keep beside a saved state: only an observer with the same can go on from it."""
        return fingerprint(self.model.record())

    def initial_state(self) -> Array:
        """Return the state for a cold start: all zeros."""
        return np.zeros(self._estimates.state_size)

    def step(
        self,
        state: ArrayLike,
        y: Rows,
        u_prev: Rows = None,
        *,
        lab: Any = None,
        lab_age: Any = None,
    ) -> tuple[Array, Array]:
        """Return the estimate and the next state, given `y` now and the input since the last call.

        A cold start ignores `u_prev`. NaN means "not measured". `lab` holds the results that arrive
        now, in the order of the states or as a dict. They were sampled `lab_age` samples ago, by
        default `lab_delay`.
        """
        return advance(self._estimates, self, state, y, u_prev, (lab, lab_age), finite=True)

    def assess_step(
        self,
        state: ArrayLike,
        y: ArrayLike | None,
        u_prev: ArrayLike | None = None,
        *,
        level: float = DEFAULT_LEVEL,
        lab: Any = None,
        lab_age: Any = None,
    ) -> tuple[Assessment, Array]:
        """Do what `step` does, with the bands and the status as well.

        A damaged state is not refused: the observer starts cold, and the status says RESTARTED.
        """
        program = self._assessing(level)
        out, following = advance(program, self, state, y, u_prev, (lab, lab_age), finite=False)
        at = -1 - len(self._names)
        result = Assessment(*self._bands(out), int(out[at]))
        result._names, result._by_signal = self._names, out[at + 1 :]
        return result, following

    @overload
    def run(self, y: Rows = ..., u: Rows = ..., *, state: None = ..., **more: Any) -> Array: ...
    @overload
    def run(
        self, y: Rows = ..., u: Rows = ..., *, state: ArrayLike, **more: Any
    ) -> tuple[Array, Array]: ...
    def run(  # type: ignore[misc]
        self,
        y: Rows = None,
        u: Rows = None,
        *,
        state: Rows = None,
        u_prev: Rows = None,
        lab: Any = None,
        lab_age: Any = None,
    ) -> Array | tuple[Array, Array]:
        """Estimate a whole run (samples, channels) or a batch (runs, samples, channels).

        Each starts cold. Row `k` of `u` is the input applied from sample `k` on. Given a `state`,
        and `u_prev` as for `step`, it goes on from there and returns the last state as well. A
        state from another observer is refused.

        `lab[k]` holds the lab results that were sampled at row `k`, or NaN, and is used from row
        `k + lab_delay` on. With `lab_age`, it arrives at row `k` and is that many samples old.
        """
        out, last = play(self._estimates, self, y, u, (state, u_prev), (lab, lab_age), finite=True)
        return out if state is None else (out, last)

    @overload
    def assess(
        self, y: Rows = ..., u: Rows = ..., *, state: None = ..., **more: Any
    ) -> Assessment: ...
    @overload
    def assess(
        self, y: Rows = ..., u: Rows = ..., *, state: ArrayLike, **more: Any
    ) -> tuple[Assessment, Array]: ...
    def assess(  # type: ignore[misc]
        self,
        y: Rows = None,
        u: Rows = None,
        *,
        level: float = DEFAULT_LEVEL,
        state: Rows = None,
        u_prev: Rows = None,
        lab: Any = None,
        lab_age: Any = None,
    ) -> Assessment | tuple[Assessment, Array]:
        """Do what `run` does, with a status and bands that hold a share `level` of the errors.

        An observer without bands (see `has_bands`) gives minus and plus infinity.
        """
        program = self._assessing(level)
        out, last = play(program, self, y, u, (state, u_prev), (lab, lab_age), finite=False)
        x_hat, lower, upper = self._bands(out.T)
        at = -1 - len(self._names)
        result = Assessment(x_hat.T, lower.T, upper.T, out[..., at].astype(np.int64))
        result._names, result._by_signal = self._names, out[..., at + 1 :]
        result._labels = Labels.of(self, y, u)
        return result if state is None else (result, last)

    def predict(self, state: ArrayLike, u_ahead: ArrayLike | int) -> Array:
        """Predict the outputs: row `j` is `y[k+1+j]`, given `u[k..k+j]` and the state after `y[k]`.

        It needs an observer trained with no states. With no inputs, pass the number of steps.
        """
        latent = as_state(state, self._estimates.state_size)[: self._latent().size].copy()
        if isinstance(u_ahead, int) and not self.u_names:
            u_ahead = np.empty((max(u_ahead, 0), 0))
        inputs = as_floats("u_ahead", u_ahead)
        inputs = inputs[:, None] if inputs.ndim == 1 and len(self.u_names) == 1 else inputs
        if inputs.shape[1:] != (len(self.u_names),) or not np.isfinite(inputs).all():
            raise NloxError(
                f"u_ahead must be finite, with shape (steps, {len(self.u_names)}); "
                f"got shape {inputs.shape}."
            )
        starts = np.array([0, len(inputs)])
        return self._predictions.run(inputs[:, :0], inputs, starts, latent[None])

    def as_plant(self) -> Plant:
        """Return the latent model as a discrete-time plant. Its states have no physical meaning."""
        return build_plant(self.model, self._latent(), self.dt)

    def save(self, path: PathLike) -> None:
        """Write a `.nlox` file, atomically."""
        storage.write(path, self.model, self.dt, self.info)

    def record(self, level: float = DEFAULT_LEVEL, *, plain: bool = False) -> Tape:
        """Return the step with bands at `level`, or the plain one that has only `x_hat`."""
        check_level(level)
        return self.model.record_plain() if plain else self.model.record(level)

    def __repr__(self) -> str:
        bands = "with bands" if self.has_bands else "no bands"
        lab = "" if self.lab_delay is None else f", lab_delay={self.lab_delay}"
        return (
            f"Observer(x={list(self.x_names)} from y={list(self.y_names)}, "
            f"u={list(self.u_names)}, dt={self.dt:g}, {bands}{lab})"
        )

    def _repr_html_(self) -> str:
        return as_html(self)

    @cached_property
    def _predictions(self) -> Program:
        return Program(
            record_prediction(self.model, self._latent()).keeping("y_next", "next_state")
        )

    def _latent(self) -> Latent:
        if self.model.latent is None:
            raise NloxError(
                "This observer has no latent model, so it cannot predict. "
                "Train one on runs with no states (no x, or no --states)."
            )
        return self.model.latent

    def _assessing(self, level: float) -> Program:
        check_level(level)
        if level not in self._assessments:
            self._assessments[level] = Program(self.model.record(level, by_signal=True))
        return self._assessments[level]

    def _bands(self, out: Array) -> tuple[Array, Array, Array]:
        """Split outputs, along their first axis, into the estimate and its two limits."""
        n = len(self.x_names)
        if self.model.bands is None:
            return out[:n], out[:n] - np.inf, out[:n] + np.inf
        return out[:n], out[n : 2 * n], out[2 * n : 3 * n]


def check_level(level: float) -> None:
    if not (isinstance(level, float) and 0.5 <= level <= 0.99):
        raise NloxError(f"level must be a number from 0.5 to 0.99; got {level!r}.")


def load(path: PathLike) -> Observer:
    """Read a `.nlox` file. It holds no code, and none is run."""
    return Observer(*storage.read(path))
