"""The orthonormal cosine transform (DCT-II) along the first axis, less the mean's coefficient."""

import math
from collections.abc import Callable

import numpy as np

from cpbackend.backend.basics import arange, namespace, pad
from cpbackend.backend.lanes import Lanes
from cpbackend.backend.threads import threads_for
from cpbackend.backend.types import Array


def to_cosines(values: Array) -> Array:
    """For ``k = 1, ..., n - 1``, the sum over t of ``values[t] √(2/n) cos(π k (t + ½) / n)``."""
    if isinstance(values, np.ndarray):
        from scipy.fft import dct

        workers = threads_for(values)
        if values.flags.f_contiguous:  # SciPy's result is by rows, whatever it is given
            return dct(values.T, norm="ortho", workers=workers).T[1:]
        return dct(values, axis=0, norm="ortho", workers=workers)[1:]
    if isinstance(values, Lanes):
        return _in_each_lane(to_cosines, values)
    xp, n = namespace(values), values.shape[0]
    sums = xp.fft.rfft(values, n=2 * n, axis=0)[1:n, ...]
    cos, sin = _half_turns(n, values)
    return cos * xp.real(sums) + sin * xp.imag(sums)


def from_cosines(coefficients: Array) -> Array:
    """The values of mean zero that have these coefficients."""
    if isinstance(coefficients, np.ndarray):
        from scipy.fft import idct

        return idct(pad(coefficients, 1, axis=0), axis=0, norm="ortho", overwrite_x=True)
    if isinstance(coefficients, Lanes):
        return _in_each_lane(from_cosines, coefficients)
    xp, n = namespace(coefficients), coefficients.shape[0] + 1
    cos, sin = (
        xp.fft.rfft(pad(turn * coefficients, 1, axis=0), n=2 * n, axis=0)[:n, ...]
        for turn in _half_turns(n, coefficients)
    )
    return xp.real(cos) + xp.imag(sin)


def _in_each_lane(transform: Callable[[Array], Array], x: Lanes) -> Lanes:
    return Lanes(transform(x.data.swapaxes(0, 1)).swapaxes(0, 1))


def _half_turns(n: int, x: Array) -> tuple[Array, Array]:
    xp = namespace(x)
    angles = xp.reshape(arange(1, n, x, x.dtype) * (math.pi / (2 * n)), (-1,) + (1,) * (x.ndim - 1))
    return xp.cos(angles) * math.sqrt(2 / n), xp.sin(angles) * math.sqrt(2 / n)
