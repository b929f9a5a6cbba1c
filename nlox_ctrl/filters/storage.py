"""What a filter's `.nlox` file holds, and the checks on it. `archive.py` has the format."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlox_ctrl.blocks.monitor import Monitor
from nlox_ctrl.core.arrays import Array
from nlox_ctrl.core.errors import NloxError, whole
from nlox_ctrl.core.trajectory import check_names
from nlox_ctrl.filters.model import MAX_STATES, PlantData, SampledPlant
from nlox_ctrl.filters.settings import Settings, as_covariance
from nlox_ctrl.tape.symbolic import Equations, Unsupported, tabulate

# Loading takes the Jacobians, whose size is about that of the equations times the unknowns.
MAX_JACOBIAN_OPERATIONS = 10_000_000
# MHE holds a matrix of this many entries for each sample of its window.
MAX_WINDOW_ENTRIES = 1_000_000


@dataclass(frozen=True, eq=False)
class StoredFilter:
    """A plant and its settings. Defaults are filled in, so a later release's do not change it.

    A setting that the `method` does not have is None. With no `monitor`, the model gives one.
    """

    method: str
    plant: PlantData
    step: Equations
    coarse_step: Equations | None
    measure: Equations
    process_noise: Array
    measurement_noise: Array
    first_guess: Array | None
    guess_error: Array
    band_factor: Array
    estimate_parameters: bool
    parameter_noise: float
    outlier_limit: float | None
    alpha: float | None = None
    horizon: int | None = None
    iterations: int | None = None
    monitor: Monitor | None = None

    def validate(self) -> None:
        data = self.plant
        _check_plant(data)
        size, inputs, parameters = len(data.mean), len(data.u.names), len(data.parameters)
        unknowns = size + int(np.count_nonzero(data.parameter_deviations))
        coarse = self.step if self.coarse_step is None else self.coarse_step
        for equations, sizes, results in (
            (self.step, (size, inputs, inputs, parameters), size),
            (coarse, (size, inputs, inputs, parameters), size),
            (self.measure, (size, parameters), len(data.y.names)),
        ):
            if equations.sizes != sizes or equations.results.shape != (results,):
                raise ValueError("its equations do not match its signals")
        if (len(coarse) + len(self.measure)) * unknowns > MAX_JACOBIAN_OPERATIONS:
            raise ValueError(f"its Jacobians are over {MAX_JACOBIAN_OPERATIONS:,} operations")
        if (self.horizon or 0) * unknowns**2 > MAX_WINDOW_ENTRIES:
            raise ValueError(f"its horizon times its states squared is over {MAX_WINDOW_ENTRIES:,}")

    def build(self, dt: float, kind: Callable[..., Any]) -> Any:
        """Return a filter of this `kind`. A damaged file can raise any kind of error."""
        step, measure = self.step.function("step"), self.measure.function("measure")
        coarse = step if self.coarse_step is None else self.coarse_step.function("coarse_step")
        settings = {name: getattr(self, name) for name in _setting_names(kind)}
        for key, value in settings.items():
            if isinstance(value, np.ndarray) and value.ndim == 1:
                names = self.plant.y.names if key == "measurement_noise" else self.plant.x.names
                settings[key] = dict(zip(names, value.tolist(), strict=True))
        return kind(SampledPlant(self.plant, dt, step, coarse, measure), **settings)


def _setting_names(kind: Any) -> list[str]:
    """Lab feedback has its own place in a file."""
    return [field.name for field in dataclasses.fields(kind)[1:] if field.name != "lab_delay"]


def as_stored(source: Settings, monitor: Monitor | None = None) -> StoredFilter:
    """Return a filter as plain data."""
    plant, kind = source._sampled, type(source)
    if not kind.__module__.startswith(f"{__package__}."):
        raise NloxError(
            f"A file holds no code, so it cannot hold your own class {kind.__name__}. Save an "
            "nc.EKF, nc.UKF or nc.MHE, or export this one."
        )
    settings = {name: getattr(source, name) for name in _setting_names(kind)}
    settings |= source._resolved | {"estimate_parameters": bool(source.estimate_parameters)}
    settings |= source._covariances
    if source.first_guess is not None:
        settings["first_guess"] = source._first_gaussian()[0][: len(plant.x_names)]
    try:
        stored = StoredFilter(
            kind.__name__.lower(),
            plant.data,
            tabulate(plant.step),
            None if plant.coarse_step is plant.step else tabulate(plant.coarse_step),
            tabulate(plant.measure),
            monitor=monitor,
            **{key: v.item() if isinstance(v, np.generic) else v for key, v in settings.items()},
        )
        stored.validate()
    except Unsupported as operation:
        raise NloxError(
            f"This filter cannot be saved: the equations of {plant.name!r} hold {operation}, and a "
            ".nlox file holds plain arithmetic alone. Write that part with CasADi's own operations."
        ) from None
    except ValueError as error:
        raise NloxError(f"This filter cannot be saved: {error}. Reduce the model.") from None
    return stored


def _check_plant(data: PlantData) -> None:
    check_names("parameter names", data.parameters)
    count = whole("the number of states", len(data.x.names))
    size = whole("the number of states and delayed values", len(data.mean), count, MAX_STATES)
    parameters, outputs = len(data.parameters), len(data.y.names)
    shapes: list[tuple[str, tuple[int, ...]]] = [
        ("mean lower upper periods starts sizes state_noise", (size,)),
        ("covariance", (size, size)),
        ("input_noise", (len(data.u.names),)),
        ("output_noise output_sizes", (outputs,)),
        ("parameter_values", (parameters,)),
        ("parameter_bounds", (parameters, 2)),
    ]
    for keys, shape in shapes:
        for key in keys.split():
            if getattr(data, key).shape != shape:
                raise ValueError(f"the {key} of its plant does not match its signals")
    whole("the number of uncertain parameters", np.count_nonzero(data.parameter_deviations), 0, 200)
    low, high = data.parameter_bounds.T
    never_negative = [data.state_noise, data.input_noise, data.output_noise, high - low]
    never_negative += [data.periods, data.y.periods, data.u.periods]
    if min(np.concatenate(never_negative)) < 0 or min([*data.sizes, *data.output_sizes]) <= 0:
        raise ValueError("a noise, a range or a period of its plant is negative")
    as_covariance(data.covariance, data.sizes**2)
    for matrix, rows in ((data.state_correlation, count), (data.output_correlation, outputs)):
        if matrix is not None:
            as_covariance(matrix, np.zeros(rows), "a correlation")
    if data.latency is not None and (data.latency.shape != (2, outputs) or data.latency.min() < 0):
        raise ValueError("the delays of its plant do not match its sensors")
    if not np.array_equal(data.x.periods, data.periods[:count]):
        raise ValueError("the periods of its states do not agree")
    if not ((data.lower <= data.mean) & (data.mean <= data.upper)).all():
        raise ValueError("its plant starts outside its bounds")
