"""The settings and the scaling of the paper's structure, and the conditions on its filter."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlox_ctrl.core.arrays import Array, Floats, as_floats
from nlox_ctrl.core.errors import NloxError, positive, unknown_name, whole
from nlox_ctrl.core.metrics import limits, span
from nlox_ctrl.core.signals import Channels
from nlox_ctrl.core.trajectory import Trajectory
from nlox_ctrl.training.engines.compiled.fastmath import f32

MAX_FILTER_SIZE = 256
MAX_WIDTH = 512
_CHOICES = {
    "decoder": ("shared", "per_state"),
    "scaling": ("unit", "symmetric", "centred"),
    "recipe": ("paper", "default"),
}
# With no A given, time is counted so that a sample lasts 0.1, as in both of the paper's cases.
_OWN_TS = 0.1
_OWN_POLES = (0.2, 7.0)


@dataclass(frozen=True)
class PaperDesign:
    """Settings for `train(runs, structure="paper", design=...)`, the observer

        z[k+1] = z[k] + ts (A z[k] + B y[k] + omega(z[k]) u[k]),   z[0] = 0,   x_hat[k] = T(z[k])

    Attributes:
        A: The filter's matrix, or its diagonal, in the runs' unit of time: `ts` is their `dt`.
            By default each output gets the theory's `2 nx + 1` real poles, with time constants
            from 1.4 to 50 samples.
        B: A row for each row of `A`, and a column for each output. By default the rows read the
            outputs in turn.
        width: The size of each of the three hidden layers, in every network.
        decoder: "shared" (one network for all states) or "per_state".
        learning_rate: By default 1e-4 for the paper's recipe, and 3e-3 for the default one.
        epochs: Passes over the training runs, when neither `steps` nor `seconds` is given.
        steady_state: Signals' steady values by name; by default, their means. Only "centred"
            scaling depends on it, since the others cancel any shift.
        scaling: Where min-max scaling puts the deviations: "unit" (0 to 1), "symmetric" (-1 to 1)
            or "centred" (divided by their range, so that the steady state stays at 0).
        recipe: "paper" (mean squared error, RMSprop, one whole run an update, the last weights) or
            "default" (standardised signals, SOAP, short windows, the best weights by validation).

    Examples:
        >>> design = nc.PaperDesign(A=[-3, -6], B=[1, 1], epochs=2)
        >>> published = nc.train(runs, structure="paper", design=design)
    """

    A: Any = None
    B: Any = None
    width: int = 48
    decoder: str = "shared"
    learning_rate: float | None = None
    epochs: int = 200
    steady_state: Mapping[str, float] | None = None
    scaling: str = "symmetric"
    recipe: str = "paper"

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "width": whole("width", self.width, 1, MAX_WIDTH),
            "epochs": whole("epochs", self.epochs),
        }
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise unknown_name(name, getattr(self, name), choices)
        if self.learning_rate is not None:
            checked["learning_rate"] = positive("learning_rate", self.learning_rate)
        if self.steady_state is not None:
            checked["steady_state"] = _steady_values(self.steady_state)
        if self.A is not None:
            a = _hurwitz(self.A)
            checked["A"] = _rows(a)
            if self.B is not None:
                checked["B"] = _rows(_controllable(a, self.B))
        elif self.B is not None:
            raise NloxError("B was given without A. Give both, A alone, or neither.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def filter_matrices(
    design: PaperDesign, dt: float, outputs: int, states: int
) -> tuple[Array, Array, float]:
    """Return `A`, `B` and `ts` for runs of this kind, refusing a filter that does not suit them."""
    if not outputs or not states:
        raise NloxError(
            "The paper's structure needs measurements y and labelled states x. "
            "Add them to the runs, or use the default structure."
        )
    if design.A is None:
        order = max(1, min(2 * states + 1, MAX_FILTER_SIZE // outputs))
        a, ts = _hurwitz(-np.repeat(np.geomspace(*_OWN_POLES, order), outputs)), _OWN_TS
    else:
        a, ts = np.array(design.A), dt
        _check_schur(a, ts)
    if design.B is None:
        in_turn = np.eye(outputs)[np.arange(len(a)) % outputs]
        return a, _controllable(a, in_turn * np.linalg.norm(a, axis=1)[:, None]), ts
    if len(design.B[0]) != outputs:
        raise NloxError(
            f"B has {len(design.B[0])} columns but the runs have {outputs} outputs. "
            "Give it a column for each output."
        )
    return a, np.array(design.B), ts


def _rows(matrix: Array) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, matrix.tolist()))


def _steady_values(values: Mapping[str, float]) -> dict[str, float]:
    if not isinstance(values, Mapping) or not all(
        isinstance(value, numbers.Real) and math.isfinite(value) for value in values.values()
    ):
        raise NloxError(f"steady_state must map signals' names to finite numbers; got {values!r}.")
    return {name: float(value) for name, value in values.items()}


def _pole(value: complex) -> str:
    return f"{value:.4g}" if value.imag else f"{value.real:.4g}"


def _hurwitz(given: Any) -> Array:
    a = as_floats("A", given)
    if a.ndim not in (1, 2) or not 0 < len(a) <= MAX_FILTER_SIZE or len(a) != a.shape[-1]:
        raise NloxError(
            f"A must be a square matrix or its diagonal, of 1 to {MAX_FILTER_SIZE} rows; "
            f"got shape {a.shape}."
        )
    if not np.isfinite(a).all():
        raise NloxError("A holds NaN or infinity. Give finite numbers.")
    a = np.diag(a) if a.ndim == 1 else a
    slowest = max(np.linalg.eigvals(a), key=np.real)
    # Rounding can move a pole on the imaginary axis a little to its left.
    if slowest.real >= -1e-14 * np.abs(a).max():
        raise NloxError(
            f"A is not Hurwitz: its eigenvalue {_pole(slowest)} has no negative real part, so the "
            "filter would never forget its start. Move every eigenvalue into the left half-plane."
        )
    return a


def _controllable(a: Array, given: Any) -> Array:
    b = as_floats("B", given)
    b = b[:, None] if b.ndim == 1 else b
    if b.ndim != 2 or len(b) != len(a) or not b.size or not np.isfinite(b).all():
        raise NloxError(
            f"B must be finite, with {len(a)} rows like A and a column for each output; "
            f"got shape {b.shape}."
        )
    # Rounding scatters a repeated pole, but leaves the mean of the cluster where it belongs.
    poles = np.linalg.eigvals(a)
    centres = [poles[np.isclose(poles, pole, rtol=1e-2, atol=0)].mean() for pole in poles]
    # Hautus's test: Kalman's matrix is too ill-conditioned for as few as the paper's 14 poles.
    for pole in np.unique([*poles, *centres]):
        shifted = (a - pole * np.eye(len(a))) / np.abs(a).max()
        pencil = np.hstack([shifted, b / (np.abs(b).max() or 1.0)])
        if np.linalg.matrix_rank(pencil, tol=1e-10) < len(a):
            raise NloxError(
                f"(A, B) is not controllable: the outputs do not reach the mode at {_pole(pole)}, "
                "so that part of z tells nothing. Use distinct poles, and no zero row in B."
            )
    return b


def _check_schur(a: Array, ts: float) -> None:
    poles = np.linalg.eigvals(a)
    radius = np.abs(1 + ts * poles).max()
    if radius >= 1:
        longest = (-2 * poles.real / np.abs(poles) ** 2).min()
        raise NloxError(
            f"I + ts A is not Schur stable: at ts = {ts:g} its spectral radius is {radius:.4g}, so "
            f"forward Euler would not converge. Use slower poles, or sample at dt < {longest:.4g}."
        )


@dataclass(frozen=True, eq=False)
class Scaling:
    """scaled = (raw - origin) / unit."""

    origin: Array
    unit: Array

    def __call__(self, raw: Array) -> Floats:
        return np.ascontiguousarray((raw - self.origin) / self.unit, dtype=f32)

    def from_standard(self, channels: Channels) -> tuple[Array, Array]:
        """Return the gain and the offset that lead from standardised signals to scaled ones."""
        return channels.scale / self.unit, (channels.mean - self.origin) / self.unit


def scalings(
    runs: Sequence[Trajectory], channels: Sequence[Channels], design: PaperDesign
) -> list[Scaling]:
    """Return the scaling of `y`, `u` and `x`."""
    names = dict.fromkeys(name for group in channels for name in group.names)
    for name in design.steady_state or {}:
        if name not in names:
            raise unknown_name("signal in steady_state:", name, names)
    if design.recipe == "default":
        return [Scaling(group.mean, group.scale) for group in channels]
    return [
        _min_max([getattr(run, key) for run in runs], group, design)
        for key, group in zip("yux", channels, strict=True)
    ]


def _min_max(signals: list[Array], group: Channels, design: PaperDesign) -> Scaling:
    low, high = limits(signals)
    if design.scaling == "unit":
        return Scaling(low, span(low, high))
    if design.scaling == "symmetric":
        return Scaling((low + high) / 2, span(low, high) / 2)
    steady = dict(zip(group.names, group.mean, strict=True)) | dict(design.steady_state or {})
    return Scaling(np.array([steady[name] for name in group.names]), span(low, high))
