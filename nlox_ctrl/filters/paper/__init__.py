"""The three continuous-time baselines of Woelk, Morris and Tang (arXiv 2602.24252)."""

from nlox_ctrl.filters.paper.kkl import AnalyticKKL
from nlox_ctrl.filters.paper.riccati import RiccatiEKF
from nlox_ctrl.filters.paper.sliding_mode import SlidingMode

__all__ = ["AnalyticKKL", "RiccatiEKF", "SlidingMode"]
