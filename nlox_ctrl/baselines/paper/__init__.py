"""The three continuous-time baselines of Woelk, Morris and Tang (arXiv 2602.24252)."""

from nlox_ctrl.baselines.paper.kkl import AnalyticKKL
from nlox_ctrl.baselines.paper.riccati import RiccatiEKF
from nlox_ctrl.baselines.paper.sliding_mode import SlidingMode

__all__ = ["AnalyticKKL", "RiccatiEKF", "SlidingMode"]
