"""Fitting each part of an observer."""
