"""The real CuPy wheel on a CPU, for machines with no GPU.

``driver``     stands in for CUDA's runtime and driver: device memory is a range of host memory
``compiler``   builds each kernel, CuPy's own and ours, with g++ against ``cuda.h``
``grid.cpp``   runs a kernel's threads in turn, and counts what they load and store
``libraries``  NumPy in place of cuBLAS, cuSOLVER, cuFFT and Thrust
``meter``      the counts

It shows what is computed, launched, moved and allocated. It shows nothing of speed, of a GPU's own
rounding, or of CUB, which is off. It hooks private names, so `pyproject.toml` pins the wheel.
"""

import ctypes
import os
import sys


def has_gpu():
    """Asked of the driver itself, since CuPy cannot be emulated once it is imported."""
    try:
        cuda = ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return False
    count = ctypes.c_int()
    return not cuda.cuInit(0) and not cuda.cuDeviceGetCount(ctypes.byref(count)) and count.value > 0


def install():
    """Give CuPy two emulated devices, neither of which can read the other's memory."""
    assert "cupy" not in sys.modules, "CuPy's modules bind the driver's functions as they load"
    os.environ["CUPY_ACCELERATORS"] = ""
    from tests.emulation import driver, libraries

    driver.install()
    libraries.install()


def is_active():
    return "tests.emulation.driver" in sys.modules
