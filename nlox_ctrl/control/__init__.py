"""Model predictive control from an estimated state."""

from nlox_ctrl.control.augmentation import augment
from nlox_ctrl.control.controller import Controller
from nlox_ctrl.control.mpc import MPC
from nlox_ctrl.control.problem import MPCSettings
from nlox_ctrl.control.task import Task

__all__ = ["MPC", "Controller", "MPCSettings", "Task", "augment"]
