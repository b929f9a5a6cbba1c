"""Model-based estimators to compare with, each behind the same `step` as a learned observer."""

from nlox_ctrl.filters.ekf import EKF
from nlox_ctrl.filters.mhe import MHE
from nlox_ctrl.filters.tuning import tune
from nlox_ctrl.filters.ukf import UKF

__all__ = ["EKF", "MHE", "UKF", "tune"]
