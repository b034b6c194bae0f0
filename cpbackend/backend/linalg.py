"""Linear algebra that the Array API lacks."""

import numpy as np

from cpbackend.backend.arrays import like, namespace, to_numpy
from cpbackend.backend.types import Array


def qr_triangle(x: Array) -> Array:
    """The R of a QR factorisation. NumPy is spared forming Q, which a compiler drops itself."""
    return np.linalg.qr(x, mode="r") if isinstance(x, np.ndarray) else namespace(x).linalg.qr(x)[1]


def solve_banded(bands: Array, right: Array) -> Array:
    """The x with ``A @ x == right``, given ``bands[w + i - j, j] == A[i, j]``: ``(2w + 1, n)``.

    Elimination is sequential, so it runs on the host, in O(n w²), and cannot be traced.
    """
    from scipy import linalg

    width = bands.shape[0] // 2
    x = linalg.solve_banded((width, width), to_numpy(bands), to_numpy(right), check_finite=False)
    return like(x, right)
