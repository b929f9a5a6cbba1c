"""Training with no state labels."""
