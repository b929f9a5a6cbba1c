"""Exports, all generated from an estimator's tape. They see only its operations, not its kind."""

from nlox_ctrl.export.c_files import to_c
from nlox_ctrl.export.casadi_function import to_casadi
from nlox_ctrl.export.estimators import as_estimator
from nlox_ctrl.export.fmu import to_fmu
from nlox_ctrl.export.onnx_file import to_onnx

__all__ = ["as_estimator", "to_c", "to_casadi", "to_fmu", "to_onnx"]
