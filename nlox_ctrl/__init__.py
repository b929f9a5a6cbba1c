"""Neural Luenberger (KKL) observers for nonlinear plants with inputs.

The names in `__all__` are the public interface; submodules are not. Each is imported on first
use, so that running a saved observer needs numpy alone.
"""

from __future__ import annotations

import importlib
from typing import Any

from nlox_ctrl.core.version import VERSION

__version__ = VERSION

_HOMES = {
    "core.errors": "NloxError NloxWarning",
    "core.signals": "Status",
    "estimator": "Estimator",
    "assessment": "Assessment",
    "core.trajectory": "Trajectory",
    "plants.variables": "Input Output Parameter State",
    "plants.plant": "Plant",
    "plants.fmu.loading": "from_fmu",
    "plants.signals": "LogNormalSteps MixedSteps NormalSteps",
    "plants.simulation": "simulate",
    "observer": "Observer",
    "loading": "load",
    "logs": "Log read_log read_runs",
    "training.plan": "Plan",
    "training.train": "train",
    "training.controller": "train_controller",
    "training.identify": "identify",
    "training.module": "to_torch",
    "export": "to_c to_casadi to_fmu to_onnx",
    "filters": "EKF MHE UKF tune",
    "filters.particle": "ParticleFilter",
    "paper.baselines": "RiccatiEKF SlidingMode",
    "paper.kkl": "AnalyticKKL",
    "paper.design": "PaperDesign",
    "control": "Controller MPC MPCSettings Task augment",
    "diagnostics": "diagnose",
    "studies.comparison": "compare",
    "studies.importance": "importance prune",
    "control.closed_loop": "closed_loop",
    "studies.sweeps.engine": "sweep",
    "adapters": "from_do_mpc to_control to_do_mpc",
    "adapters.scikit_learn": "Regressor",
    "report": "write_report",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = sorted([*_MODULES, "plots"])


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("nlox_ctrl.report.plots")
    if name not in _MODULES:
        raise AttributeError(f"module 'nlox_ctrl' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"nlox_ctrl.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
