"""Sums and means over stretches of time."""

from cpbackend.backend import Array, arange, astype, namespace, pad, prefix_sum, widen


def running_sums(values: Array) -> Array:
    """Row i is the sum of the rows before it. Time is the second axis from the end."""
    return pad(astype(prefix_sum(widen(values)), values.dtype), 1, axis=-2)


def local_means(values: Array, reach: int) -> tuple[Array, Array]:
    """Means over the rows within ``reach`` of each row, and the numbers of those rows."""
    xp, n = namespace(values), values.shape[0]
    rows, sums = arange(0, n, values), running_sums(values)
    start, stop = xp.maximum(rows - reach, 0), xp.minimum(rows + (reach + 1), n)
    counts = astype(stop - start, values.dtype)[:, None]
    return (xp.take(sums, stop, axis=0) - xp.take(sums, start, axis=0)) / counts, counts
