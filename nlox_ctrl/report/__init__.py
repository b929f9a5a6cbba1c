"""Plots and the HTML report. What they show is computed in `nlox_ctrl.studies`."""

from nlox_ctrl.report.deployment import write_report

__all__ = ["write_report"]
