"""Batches of small positive definite systems.

JAX on a CPU deadlocks if every one of its threads enters a batched LAPACK call at once, since each
then waits for the others to do its work. So where shapes are compiled, this eliminates by itself.
"""

from cpbackend.backend.basics import arange, astype, namespace
from cpbackend.backend.control import fori_loop
from cpbackend.backend.engines.dispatch import engine
from cpbackend.backend.types import Array


def solve_positive(matrix: Array, right: Array) -> Array:
    """``inv(matrix) @ right``: ``right`` after the row operations that clear ``matrix``."""
    xp, size = namespace(matrix), matrix.shape[-1]
    if not engine(matrix).compiles:
        return xp.linalg.solve(matrix, right)
    rows = arange(0, size, matrix)[:, None]
    least = float(xp.finfo(matrix.dtype).eps) ** 2

    def step(j: int, table: Array) -> Array:
        pivot = xp.maximum(table[..., j, j], least)[..., None, None]
        row, column = table[..., j, :][..., None, :], table[..., :, j][..., None]
        cleared = table - astype(rows != j, table.dtype) * column / pivot * row
        return xp.where(rows == j, row / pivot, cleared)

    return fori_loop(size, step, xp.concat([matrix, right], axis=-1))[..., size:]
