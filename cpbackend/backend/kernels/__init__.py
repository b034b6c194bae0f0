"""Kernels for NumPy (Numba) and CuPy (CUDA), which `choice` hands out. Each has a portable twin."""
