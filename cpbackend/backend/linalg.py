"""Linear algebra that the Array API lacks."""

import numpy as np

from cpbackend.backend.basics import like, namespace, to_numpy
from cpbackend.backend.types import Array


def qr_triangle(x: Array) -> Array:
    """The R of a QR factorisation. NumPy is spared forming Q, which a compiler drops itself."""
    return np.linalg.qr(x, mode="r") if isinstance(x, np.ndarray) else namespace(x).linalg.qr(x)[1]


def solve_banded(bands: Array, right: Array) -> Array:
    """The x with ``A @ x == right``, given ``bands[w + i - j, j] == A[i, j]``: ``(2w + 1, n)``.

    Elimination is sequential, so it runs on the host, in O(n w²), and cannot be traced.
    """
    from scipy.linalg.lapack import dgbsv  # whose wrapper costs as much as a small solve

    width = bands.shape[0] // 2
    work = np.empty((3 * width + 1, bands.shape[1]), order="F")  # pivoting fills the first rows
    work[width:] = to_numpy(bands)
    *_, x, failure = dgbsv(width, width, work, to_numpy(right), overwrite_ab=True)
    if failure:
        raise np.linalg.LinAlgError("The banded matrix is singular.")
    return like(x, right)
