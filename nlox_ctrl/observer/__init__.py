"""The learned observer: its equations, its weights and its file. It needs numpy alone."""

from nlox_ctrl.observer.observer import Assessment, Observer, load

__all__ = ["Assessment", "Observer", "load"]
