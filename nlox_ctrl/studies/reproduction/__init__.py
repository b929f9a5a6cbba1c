"""The case studies of the paper, repeated."""
