"""A `Plant` from a do-mpc model, and an estimator for do-mpc's loop."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import casadi as ca
from numpy.typing import ArrayLike

from nlox_ctrl.core.arrays import Array, as_sample
from nlox_ctrl.core.errors import NloxError, unknown_name
from nlox_ctrl.core.matching import places
from nlox_ctrl.export import as_estimator
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.rewriting import call_on_scalars
from nlox_ctrl.plants.variables import Input, Output, Parameter, State

Variable = TypeVar("Variable", State, Input, Output, Parameter)
# Not 0, where a square's derivative vanishes, and a logarithm or a quotient is infinite.
_GUESS = 1.0


class ModelSignals:
    """A do-mpc model's scalar signals, by name. The entries of a vector `v` are `v_0`, `v_1`, ...

    `echoes` maps an input to the measurement that only repeats it, as do-mpc's MHE needs them.
    """

    def __init__(self, model: Any) -> None:
        if not hasattr(model, "_meas_fun"):
            raise NloxError(
                "model must be a do_mpc.model.Model on which setup() has been called; "
                f"got {type(model).__name__}."
            )
        self.x, self.u, self.tvp, self.p, self.y, self.z = map(
            _scalar_names, (model.x, model.u, model.tvp, model.p, model.y, model.z)
        )
        groups = (self.x, self.u, self.z, self.tvp, self.p)
        self.symbols = {name: ca.SX.sym(name) for group in groups for name in group}
        given = [self.column(group) for group in groups]
        [self.dynamics] = call_on_scalars(model._rhs_fun, [*given, ca.SX.zeros(model.n_w)])
        [self.residuals] = call_on_scalars(model._alg_fun, [*given, ca.SX.zeros(model.n_w)])
        [measured] = call_on_scalars(model._meas_fun, [*given, ca.SX.zeros(model.n_v)])
        self.measurements = dict(zip(self.y, ca.vertsplit(ca.densify(measured)), strict=True))
        self.echoes = {
            name: measurement
            for measurement, expression in self.measurements.items()
            for name in self.u + self.tvp
            if ca.is_equal(expression, self.symbols[name])
        }

    def column(self, names: Sequence[str]) -> Any:
        """Return the symbols of these signals as a column."""
        return ca.vertcat(ca.SX(0, 1), *(self.symbols[name] for name in names))


def _scalar_names(group: Any) -> list[str]:
    sizes = {key: group[key].numel() for key in group.keys()}  # noqa: SIM118 (not a dict)
    return [key if size == 1 else f"{key}_{n}" for key, size in sizes.items() for n in range(size)]


def from_do_mpc(
    model: Any,
    *,
    dt: float,
    states: Sequence[State],
    inputs: Sequence[Input] = (),
    parameters: Sequence[Parameter] = (),
    outputs: Sequence[Output | str] | None = None,
    name: str = "plant",
    algebraic: Sequence[State] = (),
) -> Plant:
    """Return a do-mpc model as a `Plant`, with its signals in the model's own order.

    The model gives the equations; the arguments give what it lacks, matched by name. The entries
    of a vector variable `v` are named `v_0`, `v_1`, and so on.

    Args:
        model: A continuous or discrete `do_mpc.model.Model`, set up.
        dt: The sample time.
        states: Every state, with where simulated runs start.
        inputs: Every input, with its bounds.
        parameters: Every parameter, with its value. A time-varying one goes here if it is to be
            held constant, and in `inputs` if it is a known signal, which MPC then never moves.
        outputs: The measurements to use, with their noise. The default is all of them, noise-free,
            but for those that only repeat an input. One that depends on an input reads the input
            that acted until the sample, as do-mpc's simulator has it.
        name: A title for reports.
        algebraic: First guesses and bounds for the algebraic states, if Newton's method needs
            them. One that is left out has the first guess 1.

    Examples:
        >>> import do_mpc
        >>> model = do_mpc.model.Model("continuous")
        >>> model.set_rhs("level", -model.set_variable("_x", "level"))
        >>> model.setup()
        >>> tank = nc.from_do_mpc(model, dt=0.1, states=[nc.State("level", (0, 1))])
    """
    signals = ModelSignals(model)
    if outputs is None:
        outputs = [key for key in signals.y if key not in signals.echoes.values()]
    named = [outputs] if isinstance(outputs, str) else outputs
    sensors = _ordered(
        Output, [Output(o) if isinstance(o, str) else o for o in named], [], signals.y
    )
    states = _ordered(State, states, signals.x)
    inputs = _ordered(Input, inputs, signals.u, signals.tvp)
    constant = [key for key in signals.tvp if key not in _names(inputs)]
    parameters = _ordered(Parameter, parameters, signals.p + constant)
    inputs = [replace(u, manipulated=False) if u.name in signals.tvp else u for u in inputs]
    stated = _ordered(State, algebraic, [], signals.z)
    unstated = [State(key, _GUESS) for key in signals.z if key not in _names(stated)]
    algebraic = _ordered(State, stated + unstated, signals.z)
    groups = ([*states, *algebraic], inputs, parameters)
    x, u, p = (signals.column(_names(group)) for group in groups)
    y = ca.vertcat(ca.SX(0, 1), *(signals.measurements[sensor.name] for sensor in sensors))
    plant = Plant(
        name=name,
        states=states,
        inputs=inputs,
        outputs=sensors,
        parameters=parameters,
        dynamics=ca.Function("dynamics", [x, u, p], [ca.densify(signals.dynamics)]),
        measure=ca.Function("measure", [x, u, p], [y]),
        algebraic=algebraic,
        residuals=ca.Function("residuals", [x, u, p], [signals.residuals]) if algebraic else None,
        discrete=model.model_type == "discrete",
        dt=dt,
    )
    plant._integer_inputs = frozenset(_scalar_names({key: model.u[key] for key in model.integer}))
    return plant


def _names(variables: Sequence[Any]) -> list[str]:
    return [variable.name for variable in variables]


def _ordered(
    kind: type[Variable], given: Sequence[Variable], needed: list[str], optional: Sequence[str] = ()
) -> list[Variable]:
    """Return `given` in the model's order, and refuse an unknown or a missing name."""
    what, known = kind.__name__.lower(), [*needed, *optional]
    if not isinstance(given, Sequence) or not all(isinstance(entry, kind) for entry in given):
        raise NloxError(f"{what}s must be a list of nc.{kind.__name__}(...); got {given!r}.")
    for name in _names(given):
        if name not in known:
            raise unknown_name(f"{what} of the do-mpc model", name, known)
    lacking = [name for name in needed if name not in _names(given)]
    if lacking:
        raise NloxError(f"Add an nc.{kind.__name__}(...) to {what}s for each of {lacking}.")
    return sorted(given, key=lambda entry: known.index(entry.name))


_READS = "The estimator reads"


class DoMpcEstimator:
    """Keeps an estimator's state between calls of `make_step`, as do-mpc's estimators do."""

    # Assigning `x0`, as do-mpc's scripts do, must fail and not be ignored.
    __slots__ = ("_estimator", "_state", "_wiring")

    def __init__(self, estimator: Any, wiring: _Wiring | None) -> None:
        self._estimator, self._wiring = estimator, wiring
        self.reset()

    def reset(self) -> None:
        """Make the next call a cold start."""
        self._state = self._estimator.initial_state()

    def make_step(self, y_next: ArrayLike | None, u_prev: ArrayLike | None = None) -> Array:
        """Return the estimate as a column, given `y_next = simulator.make_step(u_prev)`."""
        if self._wiring is not None:
            y_next, u_prev = self._wiring.signals(y_next, u_prev)
        x_hat, self._state = self._estimator.step(self._state, y_next, u_prev)
        return (x_hat if self._wiring is None else x_hat[self._wiring.x]).reshape(-1, 1)


class _Wiring:
    """Matches a do-mpc model's signals with an estimator's, by name."""

    def __init__(self, estimator: Any, model: Any) -> None:
        if not hasattr(estimator, "x_names"):
            raise NloxError(
                "This estimator has no signal names to match with the model's. Leave the model "
                "out, and pass the signals in the estimator's own order."
            )
        signals = ModelSignals(model)
        self._y_names = signals.y
        self._u_names = signals.u + [name for name in signals.tvp if name in estimator.u_names]
        self.x = places(signals.x, estimator.x_names, "The model needs", "state of the estimator")
        self._y = places(estimator.y_names, self._y_names, _READS, "measurement of the model")
        self._u = places(estimator.u_names, self._u_names, _READS, "input of the model")
        echoes = [signals.echoes.get(name) for name in estimator.u_names]
        self._echoes = [signals.y.index(echo) for echo in echoes if echo]

    def signals(self, y_next: ArrayLike | None, u_prev: ArrayLike | None) -> tuple[Array, Any]:
        y = as_sample("y_next", y_next, self._y_names)
        if u_prev is not None:
            return y[self._y], as_sample("u_prev", u_prev, self._u_names)[self._u]
        return y[self._y], y[self._echoes] if len(self._echoes) == len(self._u) else None


def to_do_mpc(estimator: Any, model: Any = None) -> DoMpcEstimator:
    """Return an object with do-mpc's `x0 = make_step(y_next, u0)`, and `reset()`.

    Args:
        estimator: Any estimator, or an export or its file.
        model: The loop's `do_mpc.model.Model`. With it, signals are matched by name, and
            `make_step(y_next)` is enough if the model measures its inputs, as for do-mpc's MHE.
            Without it, they are taken in the estimator's own order.

    Examples:
        >>> x0 = nc.to_do_mpc(observer).make_step([0.07], [0.4])
    """
    estimator = as_estimator(estimator)
    return DoMpcEstimator(estimator, None if model is None else _Wiring(estimator, model))
