"""The particle filter: slow, but close to the best estimate that a model allows."""

from nlox_ctrl.filters.particle.estimator import ParticleFilter

__all__ = ["ParticleFilter"]
