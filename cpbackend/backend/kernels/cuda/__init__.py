"""CUDA kernels for CuPy. Each ``.cu`` file has a module of its name, which plans its launches.

All index in 64 bits, take any strides, total in float64, and use no atomic operation, so a result
repeats from run to run. No plan depends on the device.
"""
