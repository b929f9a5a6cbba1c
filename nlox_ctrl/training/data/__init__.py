"""Runs as training reads them: split, cut into segments, augmented and laid out in tables."""
