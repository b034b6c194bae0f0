"""Numba kernels for NumPy input, which `choice` hands out. Each has a portable twin."""
