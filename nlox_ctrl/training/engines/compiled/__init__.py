"""The numba kernels: a second copy of the equations in `blocks/`, tested against autograd."""
