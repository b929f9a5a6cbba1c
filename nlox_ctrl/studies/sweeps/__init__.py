"""Sweeps: the engine, its folder and workers, and the trial of `nlox sweep`."""
