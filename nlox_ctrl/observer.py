"""The learned observer that users hold."""

from __future__ import annotations

import html
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.blocks.block import Block, checksum
from nlox_ctrl.blocks.calibration import Runs, check_healthy, with_gate, with_limits
from nlox_ctrl.blocks.excerpt import excerpt_path
from nlox_ctrl.blocks.lab_feedback import Lab
from nlox_ctrl.blocks.latent import Latent
from nlox_ctrl.blocks.model import Model
from nlox_ctrl.core import archive
from nlox_ctrl.core.arrays import Array, as_floats, as_state
from nlox_ctrl.core.errors import NloxError
from nlox_ctrl.core.files import PathLike
from nlox_ctrl.core.text import listing
from nlox_ctrl.estimator import BlockEstimator
from nlox_ctrl.prediction import build_plant, record_prediction
from nlox_ctrl.tape.program import Interpreter
from nlox_ctrl.tape.recorder import Tape

if TYPE_CHECKING:
    from nlox_ctrl.plants.plant import Plant


class Observer(BlockEstimator):
    """A learned observer, from `train` or `load`. It takes and gives engineering units.

    Attributes:
        dt: The sample time that it was trained for.
        info: How it was trained, as plain JSON data.
        lab_delay: The usual age of a lab result in samples, or None if it takes none.

    Examples:
        >>> x_hat, state = observer.step(observer.initial_state(), run.y[0])
        >>> x_hat, state = observer.step(state, run.y[1], run.u[0])
    """

    # Whether this observer, or the one that it was retrained from, was loaded with an excerpt.
    _excerpt_was_stored = False

    def __init__(
        self, model: Model, dt: float, info: Mapping[str, Any], lab: Lab | None = None
    ) -> None:
        # Training and the diagnostics read `model`. It is not part of the public interface.
        self.model, self.dt, self.info = model, dt, dict(info)
        self._lab, self.lab_delay = lab, lab.delay if lab else None

    @property
    def is_latent(self) -> bool:
        """Whether its states are latent ones, which have no physical meaning."""
        return not self.model.parts

    def predict(self, state: ArrayLike, u_ahead: ArrayLike | int) -> Array:
        """Predict the outputs: row `j` is `y[k+1+j]`, given `u[k..k+j]` and the state after `y[k]`.

        It needs an observer trained with no states. With no inputs, pass the number of steps.
        """
        latent = as_state(state, self._program.state_size)[: self._latent().size].copy()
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

    def save(self, path: PathLike, *, excerpt: bool | None = None) -> None:
        """Write a `.nlox` file, atomically. It holds no rows of the training data.

        Args:
            path: Where to write.
            excerpt: Whether to write some of those rows beside it, as `NAME.excerpt`. `load` finds
                that file, and retraining replays it. By default it is written only if this
                observer, or the one that it was retrained from, was loaded with such rows.
        """
        rows = self.model.excerpt
        if excerpt and rows is None:
            raise NloxError(
                "This observer has no excerpt of its training data to save. Leave out "
                "excerpt=True, and keep the logs for retraining."
            )
        super().save(path)
        if rows is not None and (self._excerpt_was_stored if excerpt is None else excerpt):
            archive.write(excerpt_path(path), rows, self.dt, {"observer": checksum(self.model)})

    def __repr__(self) -> str:
        bands = "with bands" if self.has_bands else "no bands"
        lab = "" if self.lab_delay is None else f", lab_delay={self.lab_delay}"
        return (
            f"Observer(x={list(self.x_names)} from y={list(self.y_names)}, "
            f"u={list(self.u_names)}, dt={self.dt:g}, {bands}{lab})"
        )

    def _repr_html_(self) -> str:
        errors = self.info.get("validation", {}).get("nrmse", {})
        rows = [["signal", "role", "unit", "settled held-out error / range"]]
        for role, names in (("estimated", self.x_names), ("measured", self.y_names)):
            shown = errors if role == "estimated" else {}
            for name in names:
                error = "" if shown.get(name) is None else f"{shown[name]:.2%}"
                rows.append([name, role, self.units.get(name, ""), error])
        rows += [[name, "input", self.units.get(name, ""), ""] for name in self.u_names]
        cells = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in rows)
        notes = [repr(self), *self.info.get("warnings", [])]
        table = "<table>" + "".join(f"<tr>{row}</tr>" for row in cells) + "</table>"
        return "".join(f"<p>{html.escape(str(note))}</p>" for note in notes) + table

    @property
    def _block(self) -> Block:
        return self.model.monitored

    def _with_limits(self, runs: Runs, false_alarms: float) -> Self:
        check_healthy(self.signals, self.model.monitored.monitor, runs)
        model = with_gate(self.model, runs)
        monitor = with_limits(model, model.monitored.monitor, runs, false_alarms)
        return self._replaced(model=replace(model, monitor=monitor))

    def _widened(self, factors: Array) -> Self:
        monitor = self.model.monitored.monitor.widened(factors)
        return self._replaced(model=replace(self.model, monitor=monitor))

    def _stored(self) -> Any:
        return replace(self.model, excerpt=None)

    def _plain(self) -> Tape:
        if slow := self.info.get("slow_sensors"):
            raise NloxError(
                f"The plain variant needs every reading at every sample, but {listing(slow)} had "
                "gaps between readings in training, and a held value would give wrong estimates. "
                "Export the default variant, which takes NaN, or train on runs with held values."
            )
        return self.model.record_plain()

    @cached_property
    def _predictions(self) -> Interpreter:
        return Interpreter(
            record_prediction(self.model, self._latent()).keeping("y_next", "next_state")
        )

    def _latent(self) -> Latent:
        if self.model.latent is None:
            raise NloxError(
                "This observer has no latent model, so it cannot predict. "
                "Train one on runs with no states (no x, or no --states)."
            )
        return self.model.latent


def usual_error(observer: Observer) -> Array:
    """Return each state's RMS error on the rows that training held out; NaN if it is unknown."""
    shares = (observer.info.get("validation") or {}).get("nrmse") or {}
    return np.array([shares.get(n) for n in observer.x_names], float) * observer.signals.x.span
