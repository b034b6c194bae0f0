"""NumPy, on device memory, in place of the libraries that come only as GPU code."""

import ctypes
import sys
from functools import partial
from types import ModuleType

import numpy as np
from numpy.lib.stride_tricks import as_strided

from tests.emulation import meter

#: By `cudaDataType`.
_FLOATS = {0: np.float32, 1: np.float64}


def _at(address, dtype, shape, strides=None):
    """Device memory as a NumPy array."""
    first = np.frombuffer((ctypes.c_char * 16).from_address(address), dtype)
    return as_strided(first, shape, strides or np.empty(shape, dtype).strides)


def _view(x):
    return _at(x.data.ptr, x.dtype, x.shape, x.strides) if x.size else np.empty(x.shape, x.dtype)


def _matrices(addresses, dtype, rows, columns, pitch, transposed=False):
    if transposed:
        return [matrix.T for matrix in _matrices(addresses, dtype, columns, rows, pitch)]
    assert pitch >= max(1, rows), "cuBLAS refuses this leading dimension"
    size = np.dtype(dtype).itemsize
    return [_at(address, dtype, (rows, columns), (size, size * pitch)) for address in addresses]


def _multiply(dtype, flip_a, flip_b, m, n, k, a, a_pitch, b, b_pitch, c, c_pitch):
    """CuPy's products always have ``alpha = 1`` and ``beta = 0``."""
    meter.note(traffic=len(c) * (m * k + k * n + m * n) * np.dtype(dtype).itemsize)
    lefts = _matrices(a, dtype, m, k, a_pitch, flip_a)
    rights = _matrices(b, dtype, k, n, b_pitch, flip_b)
    with np.errstate(all="ignore"):
        for left, right, out in zip(lefts, rights, _matrices(c, dtype, m, n, c_pitch), strict=True):
            out[...] = left @ right


def _cublas():
    def gemm(dtype, handle, ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
        _multiply(dtype, ta, tb, m, n, k, [a], lda, [b], ldb, [c], ldc)

    def gemm_ex(handle, ta, tb, m, n, k, alpha, a, _a, lda, b, _b, ldb, beta, c, kind, ldc, *_):
        _multiply(_FLOATS[kind], ta, tb, m, n, k, [a], lda, [b], ldb, [c], ldc)

    def listed(dtype, handle, ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, count):
        a, b, c = (_at(pointers, np.intp, (count,)).tolist() for pointers in (a, b, c))
        _multiply(dtype, ta, tb, m, n, k, a, lda, b, ldb, c, ldc)

    def strided(handle, ta, tb, m, n, k, alpha, *rest):
        a, b, c, count = rest[0:4], rest[4:8], rest[9:13], rest[13]
        dtype, operands = np.dtype(_FLOATS[c[1]]), []
        for address, _, pitch, step in (a, b, c):
            operands += [[address + i * step * dtype.itemsize for i in range(count)], pitch]
        _multiply(dtype, ta, tb, m, n, k, *operands)

    def geam(dtype, handle, ta, tb, m, n, alpha, a, lda, beta, b, ldb, c, ldc):
        """CuPy calls this only to change an array's order."""
        (out,) = _matrices([c], dtype, m, n, ldc)
        meter.note(traffic=2 * out.nbytes)
        out[...] = _matrices([a], dtype, m, n, lda, ta)[0]

    def constant(name):
        if name.startswith("CUBLAS_"):
            return 0
        raise AttributeError(f"The emulated cuBLAS has no {name}.")

    module = ModuleType("cupy_backends.cuda.libs.cublas")
    vars(module).update(__getattr__=constant, create=lambda: 1, destroy=lambda handle: None)
    vars(module).update(gemmEx=gemm_ex, sgemmEx=gemm_ex, gemmStridedBatchedEx=strided)
    for letter, dtype in (("s", np.float32), ("d", np.float64)):
        for name, function in (("gemm", gemm), ("gemmBatched", listed), ("geam", geam)):
            setattr(module, letter + name, partial(function, dtype))
    return module


def _sort(dtype, data, keys, shape, descending=False):
    assert not descending
    values = _at(data, dtype, tuple(shape))
    meter.note(traffic=2 * values.nbytes)
    values.sort(kind="stable")


def _argsort(dtype, order, data, keys, shape, descending=False):
    assert not descending
    if all(shape):
        values = _at(data, dtype, tuple(shape))
        meter.note(traffic=2 * values.nbytes + 8 * values.size)
        _at(order, np.int64, tuple(shape))[...] = values.argsort(kind="stable")


def _factorise(function, *arrays, **options):
    """A function of NumPy's. Like cuSOLVER, it works in a copy of its input."""
    import cupy

    def on_device(host):
        out = cupy.empty(host.shape, host.dtype)
        _view(out)[...] = host
        return out

    assert all(x.device == cupy.cuda.Device() for x in arrays if isinstance(x, cupy.ndarray))
    copies = [on_device(_view(x)) if isinstance(x, cupy.ndarray) else x for x in arrays]
    meter.note(traffic=2 * copies[0].nbytes)
    result = function(*(_view(x) if isinstance(x, cupy.ndarray) else x for x in copies), **options)
    return tuple(map(on_device, result)) if isinstance(result, tuple) else on_device(result)


def install():
    import cupy
    import cupy_backends.cuda.libs
    from cupy.cuda import thrust

    cublas = _cublas()
    cupy_backends.cuda.libs.cublas = sys.modules[cublas.__name__] = cublas
    thrust.sort, thrust.argsort = _sort, _argsort
    cupy.fft.rfft = partial(_factorise, np.fft.rfft)
    for name in ("eigh", "eigvalsh", "cholesky", "inv", "qr", "solve", "svd"):
        setattr(cupy.linalg, name, partial(_factorise, getattr(np.linalg, name)))
