"""Runs a controller's task on a simulated plant, and checks a controller before its export."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from nlox_ctrl.control.costs import Costs, places_of, signal_names, signals
from nlox_ctrl.control.law import ControlLaw, Move, Outcome
from nlox_ctrl.control.mpc import deferred_interrupt
from nlox_ctrl.control.task import Task, known_names, placement, schedule
from nlox_ctrl.control.wiring import Wiring
from nlox_ctrl.core.arrays import Array, as_sample
from nlox_ctrl.core.circle import wrap
from nlox_ctrl.core.errors import NloxError, NloxWarning, whole
from nlox_ctrl.core.metrics import span
from nlox_ctrl.export.estimators import Exported
from nlox_ctrl.plants.fmu.plant import FmuPlant, FmuProcess, FmuRun
from nlox_ctrl.plants.fmu.pool import Failure
from nlox_ctrl.plants.integration import algebraic_hint, quietly
from nlox_ctrl.plants.plant import Plant
from nlox_ctrl.plants.process import Process, Run
from nlox_ctrl.plants.variables import Interval

# From the sample's number and the plant's readings, to the move and the estimate behind it.
Policy = Callable[[int, Array], tuple[Move, Array]]


class Loop:
    """One closed-loop run. `task` replaces `law.task`, to shorten it or to drop disturbances.

    Attributes:
        truth: The plant's run.
        u: Row k is the input that was applied until sample k.
    """

    def __init__(
        self,
        plant: Plant,
        law: ControlLaw,
        seed: int,
        x0: ArrayLike | None,
        task: Task | None = None,
    ) -> None:
        self.plant, self.law, self._task = plant, law, task or law.task
        model, task, samples = law.plant, self._task, self._task.samples
        self.wiring, self._costs = Wiring(plant, model, task), Costs(self._priced(), law.task)
        places_of(plant, task.limits)  # refuses a limit on a signal that the plant lacks
        upsets = task.disturbances
        self._steps = (placement(plant, list(upsets)) @ schedule(upsets, samples)).T
        self._process = self._new_process(x0)
        self.truth = _start(self._process, self._steps, whole("seed", seed, 0), x0)

        initial = dict(zip(model.u_names, self.wiring.actuators.initial, strict=True))
        known = {k: task.known_inputs.get(k, initial[k]) for k in known_names(model, task)}
        self.setpoints = dict(zip(task.setpoints, schedule(task.setpoints, samples), strict=True))
        self._known = dict(zip(known, schedule(known, samples), strict=True))
        self.x_hat = np.empty((samples, len(model.states)))
        self.status = np.empty(samples, dtype=np.int64)
        self.u = np.empty((samples + 1, len(plant.inputs)))
        self.u[0] = self.wiring.actuators.initial[self.wiring.to_plant]

    def _priced(self) -> Plant:
        """Return the plant whose signals the task's costs are written in."""
        return self.plant

    def _new_process(self, x0: ArrayLike | None) -> Process:
        return Process(self.plant)

    def run(self, policy: Policy) -> None:
        self.truth.begin(self.u[0])
        for k in range(len(self.status)):
            move, self.x_hat[k] = policy(k, self.truth.read(k))
            self.u[k + 1], self.status[k] = move.u[self.wiring.to_plant], move.status
            for name, values in self._known.items():
                self.u[k + 1, self.plant.u_names.index(name)] = values[k]
            with deferred_interrupt(), quietly():
                valid = self.truth.advance(k, self.u[k + 1])
            if not valid:
                raise _diverged(self.plant, self.truth.x[k], k)

    def told(self, k: int) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        """Return what the controller is told at sample `k`: u_prev, set-points and forecast."""
        setpoints, forecast = (
            _told(self._task, series, k, self.law._samples)
            for series in (self.setpoints, self._known)
        )
        return self.u[k, self.wiring.to_model], setpoints, forecast

    def through(self, controller: Any) -> Policy:
        """Return the policy of a `Controller`. A sensor that the plant lacks reads NaN."""
        state, sensors = controller.initial_state(), self.plant.y_names
        read = [sensors.index(name) if name in sensors else -1 for name in controller.y_names]

        def policy(k: int, y: Array) -> tuple[Move, Array]:
            nonlocal state
            u_prev, setpoints, forecast = self.told(k)
            readings = np.append(y, np.nan)[read]
            ahead = forecast if controller.mpc else None
            move, state = controller.step(state, readings, u_prev, setpoints, forecast=ahead)
            return move, move.estimate.x_hat[controller._model_states]

        return policy

    def true_state(self, k: int) -> Array:
        """Return the true values of the states of the law's model."""
        offsets = self._steps[k, : self.u.shape[1]], np.zeros(len(self.plant.outputs))
        return np.concatenate([self.truth.x[k], self.truth.p[k], *offsets])[self.wiring.truth()]

    def outcome(self) -> tuple[Array, dict[str, Array]]:
        """Return each sample's cost on the true plant, and the true signals by name."""
        run, u, samples = self.truth, self.u, len(self.status)
        acting, evaluate = _acting(self._process, u, run.w), signals(self.plant).map(samples)
        after = evaluate(run.states[1:].T, acting[1:].T, run.p.T)
        values = evaluate(run.x.T, acting[:-1].T, run.p.T).full()
        return self._cost(after, u), dict(zip(signal_names(self.plant), values, strict=True))

    def _cost(self, after: Any, u: Array) -> Array:
        targets = np.reshape(list(self.setpoints.values()), (-1, len(self.status)))
        symbols = [ca.MX.sym("v", v.shape[0]) for v in (after, u.T, u.T, targets)]
        cost = ca.Function("cost", symbols, [self._costs.stage(*symbols)]).map(len(self.status))
        return cost(after, u[1:].T, np.diff(u, axis=0).T, targets).full().ravel()


class FmuLoop(Loop):
    """A loop whose true plant is an FMU. It has no equations, so the model scales the costs."""

    plant: FmuPlant
    truth: FmuRun
    _process: FmuProcess

    def _priced(self) -> Plant:
        places_of(self.plant, self._task.setpoints)
        return self.law.plant

    def _new_process(self, x0: ArrayLike | None) -> Process:
        plant = self.plant
        if x0 is not None and len(plant._started) < len(plant.states):
            raise NloxError(
                f"x0 needs an FMU whose states can all be set, each given as an nc.State; those of "
                f"{plant.name!r} are not. Leave out x0: the seed then fixes the lead-in."
            )
        if x0 is not None:
            plant = copy.copy(plant)
            plant.lead_in = 0
        return FmuProcess(plant)

    def run(self, policy: Policy) -> None:
        try:
            with self._process.pool, self.truth.held:
                super().run(policy)
        except Failure as failure:
            raise NloxError(
                f"In the closed loop on {self.plant.name!r}, {failure}. {failure.remedy}"
            ) from None

    def outcome(self) -> tuple[Array, dict[str, Array]]:
        plant, run = self.plant, self.truth
        named = dict(
            zip(plant.y_names + plant.x_names, np.c_[run.outputs, run.states].T, strict=True)
        )
        unknown = np.full(len(run.states), np.nan)
        after = np.array([named.get(name, unknown)[1:] for name in signal_names(self.law.plant)])
        costs = self._cost(after, self.u[:, self.wiring.to_model])
        lacking = [name for name in signal_names(self.law.plant) if name not in named]
        if lacking and np.isnan(costs).any():
            raise NloxError(
                f"The task's cost reads one of {lacking}, which {plant.name!r} does not give. "
                "Name it among the FMU's states."
            )
        return costs, {name: named[name][:-1] for name in signal_names(plant)}


def loop_on(plant: Plant, law: ControlLaw, seed: int, x0: ArrayLike | None) -> Loop:
    """Return the loop for this kind of true plant."""
    return (FmuLoop if isinstance(plant, FmuPlant) else Loop)(plant, law, seed, x0)


def excess(values: Array, limits: Interval, period: float) -> Array:
    """Return how far each value lies beyond the limits, which for an angle are an arc."""
    low, high = limits
    if period:
        values = wrap(values, period, (low + high - period) / 2)
    return np.maximum(np.maximum(low - values, values - high), 0.0)


def _start(process: Process, steps: Array, seed: int, x0: ArrayLike | None) -> Run:
    """Draw the run from its own generator, so that every estimator meets the same noise."""
    plant, rng = process.plant, np.random.default_rng(seed)
    first, p = plant.draw_initial_state(rng), plant.draw_parameters(rng)
    first = first if x0 is None else as_sample("x0", x0, plant.x_names)
    if not np.isfinite(first).all():
        raise NloxError(f"x0 must be finite; got {first}.")
    noise = rng.normal(size=(len(steps), len(plant.inputs) + len(plant.outputs)))
    return process.run(rng, first, p, steps, *np.hsplit(noise, [len(plant.inputs)]))


def _told(task: Task, series: Mapping[str, Array], k: int, ahead: int) -> dict[str, Array]:
    """Return each series from sample `k` on if the task previews it, or else its present value."""
    previewed = series if task.preview is True else task.preview or ()
    return {name: v[k : k + ahead] if name in previewed else v[k] for name, v in series.items()}


def _acting(process: Process, u: Array, w: Array) -> Array:
    """Return the inputs that reach the plant just before each sample."""
    rows = np.arange(len(u))
    late = [u[np.maximum(rows - lag.whole, 0), i] for i, lag in enumerate(process.delays.inputs)]
    return np.transpose(late) + np.vstack([np.zeros_like(w[:1]), w])


def _diverged(plant: Plant, x: Array, sample: int) -> NloxError:
    where = ", ".join(f"{name}={value:.4g}" for name, value in zip(plant.x_names, x, strict=True))
    return NloxError(
        f"The closed loop on {plant.name!r} diverged at sample {sample} (from {where}). Run it "
        "with no estimator to see whether the controller can hold the plant at all; if not, "
        f"lengthen the horizon, or ease the set-points and the input limits.{algebraic_hint(plant)}"
    )


_MOST_SAMPLES, _GAP_SHARE = 300, 0.03
# A loop that is worse than IPOPT's by these shares gets a warning, or is refused. They apply to
# the cost, to the share of failed solves, and to the excess over a limit.
_WARNED, REFUSED = 0.05, 0.25
# A cost of 1 is an error of one scale, so differences between costs below this mean nothing.
NEGLIGIBLE_COST = 0.01
# Only this share of the samples must agree: rounding can flip a test, such as to iterate again.
_AGREEING_SHARE = 0.9
_ADVICE = "Raise `iterations` or `moves` in nc.MPCSettings, or the task's move_weight."


class _Score(NamedTuple):
    """A loop's mean cost, its share of failed solves, and each limit's relative excess."""

    cost: float
    failed: float
    excesses: dict[str, float]


class LoopCheck:
    """Runs a `Controller` on its own model, and refuses it if it is much worse than `optimal`.

    The task is run with the embedded solver, with IPOPT (`optimal`), and with the export itself.
    All three get the same noise and the same missing readings.

    Attributes:
        signals: What the controller was given, as the ports of its export, a row a sample.
    """

    def __init__(self, controller: Any, optimal: Any) -> None:
        self._controller, law = controller, controller._law
        self._task = shortened(law.task, law.plant)
        shape = (self._task.samples, len(controller.y_names))
        self._gaps = np.random.default_rng(0).random(shape) < _GAP_SHARE
        if optimal is not None:
            loop = self._loop()
            self._best = self._scored(loop, loop.through(optimal))
        loop, what = self._loop(), "The embedded solver"
        if optimal is None:
            self._best = self._scored(loop, loop.through(controller))
        elif fault := self._fault(what, loop, loop.through(controller), _ADVICE):
            warnings.warn(fault, NloxWarning, stacklevel=2)
        rows = [self._ports(loop, k, loop.truth.y[k]) for k in range(shape[0])]
        self.signals = [np.array(table) for table in zip(*rows, strict=True)]

    def difference(self, what: str, export: Exported) -> float:
        """Let the export control the plant, and return how far its moves differ from Python's.

        The result is a share of an input's range, and is infinite if the export's loop is refused.
        """
        loop, state, errors = self._loop(), export.initial_state()[None], []
        beside, spans = loop.through(self._controller), self._controller.signals.u.span

        def policy(k: int, y: Array) -> tuple[Move, Array]:
            nonlocal state
            ports = export._filled(*(row[None, None] for row in self._ports(loop, k, y)))
            out = export.advance(state, *(table[0] for table in ports))
            move, x_hat = beside(k, y)
            state, u, status = out["next_state"], out["u"][0], Outcome(int(out["status"][0, 0]))
            errors.append(np.max(np.abs(u - move.u) / spans) if status == move.status else np.inf)
            return Move(u.astype(float), status, move.plan), x_hat

        try:
            self._fault(what, loop, policy, "")
        except NloxError:
            return np.inf
        return float(np.sort(errors)[int(_AGREEING_SHARE * len(errors))])

    def _loop(self) -> Loop:
        return Loop(self._controller._law.plant, self._controller._law, 0, None, self._task)

    def _ports(self, loop: Loop, k: int, y: Array) -> list[Array]:
        u_prev, setpoints, forecast = loop.told(k)
        ahead = self._controller._ahead(setpoints, forecast, u_prev, cold=False)
        return [np.where(self._gaps[k], np.nan, y), u_prev, *ahead.values()]

    def _scored(self, loop: Loop, policy: Policy) -> _Score:
        loop.run(lambda k, y: policy(k, np.where(self._gaps[k], np.nan, y)))
        (costs, signals), excesses = loop.outcome(), {}
        for name, limits in self._task.limits.items():
            beyond = excess(signals[name], limits, loop.plant.periods.get(name, 0.0))
            excesses[name] = float(beyond.max() / span(signals[name].min(), signals[name].max()))
        return _Score(costs.mean(), np.mean(loop.status == Outcome.SOLVER_FAILED), excesses)

    def _fault(self, what: str, loop: Loop, policy: Policy, advice: str) -> str | None:
        """Run the loop. Raise if it is much worse than the best; return a warning if a little."""
        best, where = self._best, f"{what} controls {loop.plant.name!r} worse than IPOPT"
        try:
            found = self._scored(loop, policy)
        except NloxError:
            raise NloxError(f"{where}: the loop diverges. {advice}") from None
        extra = (found.cost - best.cost) / max(abs(best.cost), NEGLIGIBLE_COST)
        shares = {
            f"a sample costs {found.cost:.4g}, against {best.cost:.4g}": extra,
            f"it fails in {found.failed:.0%} of the samples": found.failed - best.failed,
        }
        for name, share in found.excesses.items():
            text = f"{name!r} passes its limit by {share:.0%} of its range"
            shares[text] = share - best.excesses[name]
        text, worst = max(shares.items(), key=lambda pair: pair[1])
        if worst > REFUSED:
            raise NloxError(f"{where}: {text}. Nothing was written. {advice}")
        return f"{where}: {text}. {advice}" if worst > _WARNED else None


def shortened(task: Task, plant: Plant, most: int = _MOST_SAMPLES) -> Task:
    """Return the task's first samples, with the disturbances that this plant can take."""
    samples = min(task.samples, most)

    def cut(levels: Mapping[str, Any]) -> dict[str, Any]:
        return dict(zip(levels, schedule(levels, task.samples)[:, :samples], strict=True))

    upsets = {k: v for k, v in task.disturbances.items() if k in plant.u_names + plant.p_names}
    return replace(
        task,
        samples=samples,
        setpoints=cut(task.setpoints),
        known_inputs=cut(task.known_inputs),
        disturbances=cut(upsets),
    )
