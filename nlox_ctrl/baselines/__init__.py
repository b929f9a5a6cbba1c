"""Model-based estimators to compare with, each behind the same `step` as a learned observer."""

from nlox_ctrl.baselines.ekf import EKF
from nlox_ctrl.baselines.mhe import MHE
from nlox_ctrl.baselines.tuning import tune
from nlox_ctrl.baselines.ukf import UKF

__all__ = ["EKF", "MHE", "UKF", "tune"]
