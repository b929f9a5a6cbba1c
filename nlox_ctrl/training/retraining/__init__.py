"""Going on from an observer without losing what it knew."""
