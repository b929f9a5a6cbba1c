"""Learning an observer. With `paper/`, it is the only package that imports torch or numba."""
