"""Numba kernels for NumPy input, loaded by `fast_kernels`. Each has a portable twin."""
