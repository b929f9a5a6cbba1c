"""The numba kernels: a second copy of the equations, tested against autograd on the first."""
