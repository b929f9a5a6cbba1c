"""A learned controller's trial: its loops beside the MPC's, and the poles at its set-points."""

from __future__ import annotations

import contextlib
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlox_ctrl.control.augmentation import with_unknowns
from nlox_ctrl.control.closed_loop import LoopResult, mean_cost, result_of
from nlox_ctrl.control.controller import Controller
from nlox_ctrl.control.costs import Costs
from nlox_ctrl.control.law import Outcome
from nlox_ctrl.control.loop import NEGLIGIBLE_COST, REFUSED, Loop, shortened
from nlox_ctrl.control.mpc import MPC
from nlox_ctrl.control.poles import Linearisation
from nlox_ctrl.control.policy import Policy
from nlox_ctrl.control.problem import MPCSettings
from nlox_ctrl.control.task import schedule
from nlox_ctrl.core.errors import NloxError, NloxWarning
from nlox_ctrl.core.text import aligned
from nlox_ctrl.filters import tune

LEARNED, REFERENCE = "learned", "mpc"
_SEEDS, _MOST_SAMPLES, _MOST_SETPOINTS = range(9000, 9004), 600, 8
# With fewer, the search ends before it tries the noise of each state.
_TUNING_TRIALS = 100
# Above these multiples of the MPC's cost, a controller gets a warning, or is refused.
_WORSE, _MUCH_WORSE = 1.2, 2.0
# A state that the task leaves to drift has a pole at 1, give or take rounding.
_UNSTABLE = 1 + 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Trial:
    """Runs of the task that training never saw.

    The MPC has IPOPT, and a tuned EKF that also estimates the disturbances and the parameters.

    Attributes:
        loops: The runs of "learned" and of "mpc", with the same seeds; none if one diverged.
        poles: For each of the task's set-points, the poles of the linearised loop in the z-plane,
            largest first. There are none without an equilibrium, as in a motor that turns.
    """

    loops: dict[str, list[LoopResult]]
    poles: list[tuple[dict[str, float], Any]]
    _costs: Costs

    @property
    def ratio(self) -> float:
        """The learned cost divided by the MPC's, each less the cost of the cheapest sample."""
        if not self.loops[REFERENCE]:
            return np.nan
        # An economic cost has no natural zero.
        least = min(loop.costs.min() for runs in self.loops.values() for loop in runs)
        ours, theirs = (mean_cost(runs) - least for runs in self.loops.values())
        negligible = NEGLIGIBLE_COST * self._costs.size
        return float(max(ours, negligible) / max(theirs, negligible))

    def judge(self, advice: str) -> None:
        """Refuse a loop that is unstable or much worse than the MPC's, and warn of a worse one."""
        faults = ["its loop diverges"] * (not self.loops[LEARNED])
        for setpoints, poles in self.poles:
            if len(poles) and abs(poles[0]) > _UNSTABLE:
                faults.append(f"its loop is unstable at {_named(setpoints)}")
        worse = f"it costs {self.ratio:.2f} times as much as the MPC"
        faults += [worse] * (self.ratio > _MUCH_WORSE)
        for name, size in self._costs.limit_sizes.items() if all(self.loops.values()) else ():
            ours, theirs = (_passed(runs, name)["largest"] for runs in self.loops.values())
            if ours - theirs > REFUSED * size:
                faults.append(f"it passes the limit on {name!r} by {ours:.3g}")
        if faults:
            raise NloxError(f"The learned controller is refused: {faults[0]}. {advice}\n{self}")
        if self.ratio > _WORSE:
            warnings.warn(f"In its trial, {worse}. {advice}", NloxWarning, stacklevel=3)

    def rows(self) -> list[list[str]]:
        """Return the table of the loops, with its header."""
        limits = self._costs.limit_sizes
        table = [["controller", "mean cost", "worst run", "status not 0"]]
        table[0] += [f"{name} past its limit" for name in limits]
        for key, found in self.to_dict()["loops"].items():
            cells = ["diverged", *["-"] * (2 + len(limits))]
            if found:
                # The EKF was tuned for its cost, on too few runs to set its alarms.
                flagged = f"{found['flagged']:.1%}" if key == LEARNED else "-"
                cells = [f"{found['cost']:.4g}", f"{found['worst']:.4g}", flagged]
                cells += [
                    f"{v['share']:.1%}, by {v['largest']:.3g}" for v in found["violations"].values()
                ]
            table.append([key, *cells])
        return table

    def pole_rows(self) -> list[list[str]]:
        """Return the table of the largest poles, with its header."""
        table = [["set-points", "largest poles"]]
        for setpoints, poles in self.poles:
            texts = [
                f"{pole.real:.4f}" + (f" ± {pole.imag:.4f}j" if pole.imag >= 5e-5 else "")
                for pole in poles[poles.imag > -5e-5][:3]
            ]
            table.append([_named(setpoints), ", ".join(texts) or "no state of rest"])
        return table

    def to_dict(self) -> dict[str, Any]:
        """Return the figures as JSON data. A loop that diverged has none."""
        loops = {
            key: {
                "cost": mean_cost(runs),
                "worst": max(loop.cost for loop in runs),
                "flagged": float(np.mean([loop.status != Outcome.SOLVED for loop in runs])),
                "violations": {name: _passed(runs, name) for name in runs[0].limits},
            }
            if runs
            else None
            for key, runs in self.loops.items()
        }
        poles = [
            {"setpoints": wanted, "poles": [[z.real, z.imag] for z in found.tolist()]}
            for wanted, found in self.poles
        ]
        return {"loops": loops, "poles": poles}

    def __repr__(self) -> str:
        return f"{aligned(self.rows())}\n\n{aligned(self.pole_rows())}"


def trial_of(controller: Controller, policy: Policy) -> Trial:
    """Run the trial. The learned controller takes no preview, so the MPC gets none."""
    law = controller._law
    plant, whole = law.plant, replace(law.task, preview=False)
    task = shortened(whole, plant, _MOST_SAMPLES)
    loops: dict[str, list[LoopResult]] = {LEARNED: [], REFERENCE: []}

    def runs(of: Controller) -> list[LoopResult]:
        return [result_of(Loop(plant, of._law, seed, None, task), of) for seed in _SEEDS]

    with contextlib.suppress(NloxError):
        loops[LEARNED] = runs(controller)
    with contextlib.suppress(NloxError):
        model = with_unknowns(plant, whole.disturbances)
        ekf = tune("ekf", model, [loop.run for loop in loops[LEARNED]], trials=_TUNING_TRIALS)
        loops[REFERENCE] = runs(Controller(ekf, MPC(model, whole, MPCSettings(solver="ipopt"))))
    levels = np.unique(schedule(whole.setpoints, whole.samples).T, axis=0)
    chosen = np.unique(np.linspace(0, len(levels) - 1, _MOST_SETPOINTS).round().astype(int))
    loop = Linearisation(law, policy)
    poles = [
        (dict(zip(whole.setpoints, v.tolist(), strict=True)), loop.poles(v)) for v in levels[chosen]
    ]
    return Trial(loops, poles, Costs(plant, whole))


def _passed(runs: list[LoopResult], name: str) -> dict[str, float]:
    found = [loop.violations[name] for loop in runs]
    share = float(np.mean([entry["share"] for entry in found]))
    return {"share": share, "largest": max(entry["largest"] for entry in found)}


def _named(setpoints: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in setpoints.items()) or "its optimum"
