"""Learning an observer. This is the only package that imports torch or numba."""

from nlox_ctrl.training.paper import PaperDesign
from nlox_ctrl.training.pipeline import train

__all__ = ["PaperDesign", "train"]
