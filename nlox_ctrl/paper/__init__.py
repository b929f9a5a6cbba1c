"""NLOX as published, its baselines and experiments (Woelk, Morris, Tang; arXiv 2602.24252)."""
