"""Experiments that put the parts together. Each returns plain data."""
