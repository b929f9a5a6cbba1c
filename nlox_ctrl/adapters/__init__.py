"""Bridges to do-mpc, python-control and scikit-learn."""

from nlox_ctrl.adapters.do_mpc import from_do_mpc, to_do_mpc
from nlox_ctrl.adapters.python_control import to_control

__all__ = ["from_do_mpc", "to_control", "to_do_mpc"]
