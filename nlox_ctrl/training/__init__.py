"""Learning an observer. This is the only package that imports torch or numba."""

from nlox_ctrl.training.fit.paper import PaperDesign
from nlox_ctrl.training.pipeline import train
from nlox_ctrl.training.plan import Plan

__all__ = ["PaperDesign", "Plan", "train"]
