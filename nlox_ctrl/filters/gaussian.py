"""The steps on a mean and a covariance, which filtering, replaying and smoothing share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca

from nlox_ctrl.blocks.block import normal_quantile
from nlox_ctrl.filters.kalman import Gaussian
from nlox_ctrl.filters.recursive import PredictorCorrector
from nlox_ctrl.filters.settings import Settings


@dataclass(frozen=True, eq=False, repr=False)
class GaussianSteps(Settings, PredictorCorrector):
    """The EKF's prediction and correction. The UKF overrides both."""

    def _predicted(self, gaussian: Gaussian, u: ca.MX) -> tuple[Gaussian, ca.MX]:
        """Return the prediction of the next sample, and its cross-covariance with this one."""
        jacobian = self._model.jacobian(gaussian.mean, u)
        following = self._kalman.predict(gaussian, u, gaussian.mean, jacobian)
        return following, gaussian.covariance @ jacobian.T

    def _corrected(self, gaussian: Gaussian, y: ca.MX, present: ca.MX) -> Gaussian:
        return self._kalman.correct(gaussian, y, present, about=gaussian.mean)

    def _half_width(self, ops: Any, variances: Any, level: float) -> Any:
        x = self.signals.x
        spread = ops.sqrt(ops.maximum(x.by_vector(variances), 0.0)) * self._resolved["band_factor"]
        return x.within_circle(ops, spread * normal_quantile(level))

    @property
    def _rejections(self) -> slice:
        """Where each sensor's count of outliers in a row lies in the belief."""
        start = self._kalman.size * (1 + self._kalman.size)
        return slice(start, start + len(self.y_names))
