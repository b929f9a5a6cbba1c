"""Experiments that use the other parts together. Each returns plain data."""
