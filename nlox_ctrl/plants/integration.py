"""The reference integration of a plant: CVODES, which is safe on stiff equations."""

from __future__ import annotations

import contextlib
import functools
import io
from collections.abc import Callable, Iterable, Iterator
from threading import Lock
from typing import Any

import casadi as ca
import numpy as np

from nlox_ctrl.core.arrays import Array
from nlox_ctrl.plants.model import PlantModel
from nlox_ctrl.plants.rewriting import operations
from nlox_ctrl.plants.variables import interval
from nlox_ctrl.tape.buffers import Buffered

# A state beyond this has run away.
DIVERGED = 1e30


def _transposed(function: ca.Function) -> Callable[..., Array]:
    return lambda *arguments: function(*arguments).full().T


class Fallbacks:
    """Functions that do one job, tried in turn. Each is built when it is first needed."""

    def __init__(self, functions: Iterable[ca.Function], *, buffered: bool = False) -> None:
        self._waiting = map(Buffered if buffered else _transposed, functions)
        self._built: list[Any] = [next(self._waiting)]
        self._lock = Lock()

    def __call__(self, *arguments: Any) -> Array | None:
        """Return the first valid result, transposed; or else the last one; or None if all raise."""
        result, index = None, 0
        while (function := self._function(index)) is not None:
            with contextlib.suppress(RuntimeError):
                result = function(*arguments)
                if np.abs(result).max() < DIVERGED:
                    break
            index += 1
        return result

    def _function(self, index: int) -> Any:
        with self._lock:
            if index == len(self._built):
                self._built.append(next(self._waiting, None))
            return self._built[index]


CVODES = {
    "reltol": 1e-8,
    "abstol": 1e-11,
    "max_num_steps": 20_000,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}
# A state that stays below this is integrated in units of its own size.
_SMALL = 1e-4
_PILOT_SAMPLES = 24
_JUMPS = {ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_LT, ca.OP_LE, ca.OP_FLOOR, ca.OP_CEIL}
_STEPS_AT_A_JUMP, _SMALL_STEPS = 500, 128

# share of a sample -> the function (x, u, p) -> the state after it
Method = Callable[[float], ca.Function]


def quietly() -> contextlib.AbstractContextManager[object]:
    """Hide the page of solver internals that CasADi prints before it raises."""
    return contextlib.redirect_stderr(io.StringIO())


def methods(plant: PlantModel) -> Iterator[Method]:
    """Yield the ways to advance a plant exactly, the usual one first."""
    if plant.discrete:
        yield lambda _share: plant._reference[0]
        return
    integrator = functools.partial(_integrator, plant, state_scales(plant))
    if _can_jump(plant._reference[0]):
        yield functools.partial(integrator, "newton", max_num_steps=_STEPS_AT_A_JUMP)
        yield functools.partial(_in_small_steps, plant)
    for iteration in ("newton", "functional", "differences"):
        yield functools.partial(integrator, iteration)


def runge_kutta(rate: Callable[..., Any], x: Any, held: Any, h: float) -> Any:
    k1 = rate(x, held)
    k2 = rate(x + h / 2 * k1, held)
    k3 = rate(x + h / 2 * k2, held)
    k4 = rate(x + h * k3, held)
    return x + h / 6 * (k1 + 2 * (k2 + k3) + k4)


def _can_jump(function: ca.Function) -> bool:
    parts = [function, *function.find_functions()]
    graphs = [part for part in parts if part.is_a("SXFunction") or part.is_a("MXFunction")]
    tables = any("Spline" in part.class_name() for part in parts)
    return tables or any(operations(part) & _JUMPS for part in graphs)


def _in_small_steps(plant: PlantModel, share: float) -> ca.Function:
    """Return one sample in fixed Runge-Kutta steps, for a state that sticks where its rate jumps.

    CVODES stalls at such a jump, as with dry friction at rest, whereas fixed steps chatter across
    it. If twice as many steps give another result, the plant is too stiff, and this returns NaN.
    """
    f = plant._reference[0]
    x, u, p = symbols = [ca.MX.sym("v", f.numel_in(i)) for i in range(3)]
    ends = []
    for count in (_SMALL_STEPS, 2 * _SMALL_STEPS):
        moved = runge_kutta(lambda at, _: f(at, u, p), x, None, share * plant.dt / count)
        step = ca.Function("step", symbols, [moved])
        ends.append((step.expand() if f.is_a("SXFunction") else step).fold(count)(x, u, p))
    sizes = ca.fabs(x) + plant.dt * ca.fabs(f(x, u, p)) + state_scales(plant)
    agree = ca.mmin(ca.fabs(ends[1] - ends[0]) < 0.01 * sizes)
    return ca.Function("sample", symbols, [ca.if_else(agree, ends[1], np.nan)])


def flows(plant: PlantModel, samples: int = 1) -> Iterator[ca.Function]:
    """Yield `flow` for each of the methods."""
    return (_repeated(plant, method(1.0), samples) for method in methods(plant))


def flow(plant: PlantModel, samples: int = 1) -> ca.Function:
    """Return the function (x0, u, p) -> the states after each of `samples` steps, as columns.

    `u` has a column for each step, and acts with no dead time. Where CVODES fails, the call raises
    RuntimeError.
    """
    return next(flows(plant, samples))


def algebraic_hint(plant: PlantModel) -> str:
    """Return a further cause of a failed integration, for a plant that can have it."""
    names = [state.name for state in plant.algebraic]
    hint = f" The residuals may have no solution there, or {names} need a better `initial` guess."
    return hint if names else ""


def _repeated(plant: PlantModel, step: ca.Function, samples: int) -> ca.Function:
    x0 = ca.MX.sym("x0", len(plant.states))
    u = ca.MX.sym("u", len(plant.inputs), samples)
    p = ca.MX.sym("p", len(plant.parameters))
    states = step.mapaccum(samples)(x0, u, ca.repmat(p, 1, samples))
    return ca.Function("flow", [x0, u, p], [states], ["x0", "u", "p"], ["x"])


def _integrator(
    plant: PlantModel, scales: Array, iteration: str, share: float, **more: int
) -> ca.Function:
    """Return one sample by CVODES. It restarts at each sample, or the input's jumps would fail it.

    A kink such as sqrt(fmax(h, 0)) turns the Jacobian of the "newton" iteration into NaN. The
    "functional" one needs none, and "differences" serves a plant that is also stiff.
    """
    sizes = [len(plant.states), len(plant.inputs), len(plant.parameters)]
    x, u, p = (ca.SX.sym("v", size) for size in sizes)
    scale = ca.DM(scales)
    rate = plant._reference[0](x * scale, u, p) / scale
    if iteration == "differences":
        by_differences = {"enable_fd": True, "enable_forward": False, "enable_reverse": False}
        by_differences |= {"enable_jacobian": False, "never_inline": True}
        rate = ca.Function("rate", [x, u, p], [rate], by_differences)(x, u, p)
    kind = "functional" if iteration == "functional" else "newton"
    options = CVODES | more | {"nonlinear_solver_iteration": kind}
    problem = {"x": x, "p": ca.vertcat(u, p), "ode": rate}
    integrator = ca.integrator("cvodes", "cvodes", problem, 0.0, share * plant.dt, options)
    x, u, p = (ca.MX.sym("v", size) for size in sizes)
    reached = integrator(x0=x / scale, p=ca.vertcat(u, p))["xf"]
    return ca.Function("sample", [x, u, p], [reached * scale])


@functools.lru_cache(maxsize=16)
def state_scales(plant: PlantModel) -> Array:
    """Return the unit that each state is integrated in: 1, or its own size if that is small.

    A state that starts at or near zero shows its size in a short pilot run.
    """
    sizes = np.array([np.abs(interval(state.name, state.initial)).max() for state in plant.states])
    if (sizes < _SMALL).any():
        rng, first = np.random.default_rng(0), _scales(sizes)
        advance = Fallbacks(_integrator(plant, first, way, 1.0) for way in ("newton", "functional"))
        x, p = plant.draw_initial_state(rng), plant.nominal_parameters
        for _ in range(_PILOT_SAMPLES):
            with quietly():
                reached = advance(x, [rng.uniform(*entry.bounds) for entry in plant.inputs], p)
            if reached is None or not np.isfinite(reached).all():
                break
            x, sizes = reached[0], np.fmax(sizes, np.abs(reached[0]))
            if (sizes >= _SMALL).all():
                break
    return _scales(sizes)


def _scales(sizes: Array) -> Array:
    return np.where((sizes > 0) & (sizes < _SMALL), sizes, 1.0)
