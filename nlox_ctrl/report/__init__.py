"""Plots and the HTML report. What they show is computed in `nlox_ctrl.studies`."""
