"""The extended Kalman filter, in discrete time."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca

from nlox_ctrl.baselines.filter import Filter


@dataclass(frozen=True, eq=False, repr=False)
class EKF(Filter):
    """The extended Kalman filter: `nc.EKF(plant, process_noise=..., measurement_noise=...)`.

    It takes the settings of `Filter`. `nc.tune(nc.EKF, plant, runs)` chooses them from data.
    """

    def _predict(self, belief: ca.MX, u: ca.MX) -> ca.MX:
        gaussian, *rest = self._split(belief)
        return self._join(self._kalman.predict(gaussian, u, about=gaussian.mean), *rest)

    def _correct(self, belief: ca.MX, y: ca.MX, present: ca.MX) -> ca.MX:
        gaussian, *rest = self._split(belief)
        return self._join(self._kalman.correct(gaussian, y, present, about=gaussian.mean), *rest)
