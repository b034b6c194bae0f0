"""CUDA kernels for CuPy. Each ``.cu`` file has a module of its name, which plans its launches.

All index in 64 bits, take any strides, total in float64, and add floats in a fixed order, so a
result repeats from run to run. No plan depends on the device.
"""
