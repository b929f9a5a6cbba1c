"""One step of an estimator as a list of operations, and the players that run it."""
