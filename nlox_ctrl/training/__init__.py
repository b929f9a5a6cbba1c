"""Learning an observer. Only this package and `paper/` import torch or numba."""
