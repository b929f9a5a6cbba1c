"""The two ways to compute gradients and updates: PyTorch, the reference, and compiled kernels."""
