"""The Gram summary: all that the rotation-invariant methods need of a panel."""

from typing import Any

from cpbackend.backend import (
    Array,
    ColumnSource,
    astype,
    compiled,
    engine,
    full,
    namespace,
    record,
    reduce_columns,
    static,
    widen,
    without_level,
    zeros,
)


@record
class Levels:
    """Moments over panels of their levels, for the covariance. A level is a first value."""

    mean: Array  #: the mean level: ``(..., 1)``
    scatter: Array  #: the sum of squares of the levels about their mean: ``(..., 1)``
    drift: Array  #: the mean over panels of ``Y - level``: ``(..., n)``
    cross: Array  #: the sum over panels of ``(Y - level) * (level - mean)``: ``(..., n)``


@record
class Summary:
    """What `summarize` keeps of a panel. Its size does not depend on the number of panels.

    ``a + b`` summarises the panels of both, which must cover the same time points.

    Attributes
    ----------
    gram : array, shape (..., n, n)
        ``Z @ Z.T`` for the time-centred data ``Z``, in the widest float of its device.
    n_panels : array, shape (...)
        The number of panels, as a float.
    """

    gram: Array
    n_panels: Array
    _levels: Levels | None
    _prototype: Array  # empty, in the dtype of the data
    _times: Any = static(default=None)

    @property
    def n(self) -> int:
        """The number of time points."""
        return self.gram.shape[-1]

    def __add__(self, other: "Summary") -> "Summary":
        if not isinstance(other, Summary):
            return NotImplemented
        if self.gram.shape != other.gram.shape:
            raise ValueError(
                "Summaries must cover the same time points to be added, but their Gram matrices "
                f"have shapes {tuple(self.gram.shape)} and {tuple(other.gram.shape)}."
            )
        if None not in (self._times, other._times) and self._times != other._times:
            raise ValueError("Summaries must have the same time labels to be added.")
        with engine(self.gram).scope(self.gram):
            return Summary(
                self.gram + other.gram,
                self.n_panels + other.n_panels,
                _pooled(self, other),
                self._prototype + other._prototype,
                other._times if self._times is None else self._times,
            )

    def __radd__(self, other: int) -> "Summary":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __repr__(self) -> str:
        return f"Summary(n={self.n}, n_panels={self.n_panels})"


def gram_summary(Y: Array | ColumnSource | Summary, *, levels: bool = False) -> Summary:
    """Summarise ``Y`` in one pass. Only the covariance needs ``levels``."""
    if isinstance(Y, Summary):
        return Y
    raw = reduce_columns(_summarise_block, Y, merge=Summary.__add__, levels=levels)
    return Summary(double_centred(raw.gram), raw.n_panels, raw._levels, raw._prototype)


def prefers_gram(Y: Array | ColumnSource | Summary) -> bool:
    """Whether the n x n summary is smaller than the panel."""
    return isinstance(Y, Summary) or Y.shape[-1] > Y.shape[-2]


@compiled
def gram_factor(gram: Array) -> Array:
    """``F`` with ``F @ F.T == gram``; NaN if ``gram`` is not finite."""
    xp = namespace(gram)
    size = xp.max(xp.abs(gram), axis=(-2, -1), keepdims=True)
    usable = xp.isfinite(size) & (size > 0)
    values, vectors = xp.linalg.eigh(xp.where(usable, gram / size, 0.0))
    # Eigenvalues at the level of rounding would turn into noise of their square root's size.
    floor = gram.shape[-1] ** 0.5 * xp.finfo(gram.dtype).eps * values[..., -1:]
    return vectors * xp.sqrt(xp.where(values > floor, values, 0.0))[..., None, :] * xp.sqrt(size)


@compiled
def double_centred(matrix: Array) -> Array:
    """A symmetric matrix less its row and column means."""
    xp = namespace(matrix)
    means = xp.mean(matrix, axis=-1, keepdims=True)
    means = means - xp.mean(means, axis=-2, keepdims=True) / 2
    return matrix - (means + means.mT)


def _summarise_block(block: Array, *, levels: bool) -> Summary:
    # One exact subtraction removes any offset; the small sum is centred once, after the pass.
    offsets = without_level(block)
    gram = widen(offsets @ offsets.mT)
    batch, width = block.shape[:-2], block.shape[-1]
    moments = _level_moments(block[..., :1, :], offsets) if levels else None
    return Summary(gram, full(batch, width, gram), moments, zeros((*batch, 0), block))


def _level_moments(levels: Array, offsets: Array) -> Levels:
    xp = namespace(levels)
    first = levels[..., :1]
    rest = widen(levels - first)
    shift = xp.mean(rest, axis=-1, keepdims=True)
    deviations = rest - shift
    narrow = astype(deviations, offsets.dtype)
    # BLAS takes two products with a vector several times faster than one with two columns.
    sums = widen(xp.concat([offsets @ v.mT for v in (xp.ones_like(narrow), narrow)], axis=-1))
    sums = sums - sums[..., :1, :]  # `without_level` may have left the first row in
    return Levels(
        mean=(widen(first) + shift)[..., 0],
        scatter=xp.sum(deviations**2, axis=-1),
        drift=sums[..., 0] / levels.shape[-1],
        cross=sums[..., 1],
    )


def _pooled(left: Summary, right: Summary) -> Levels | None:
    """The pairwise update of Chan, Golub and LeVeque, which never squares a common offset."""
    a, b = left._levels, right._levels
    if a is None or b is None:
        return None
    share = (right.n_panels / (left.n_panels + right.n_panels))[..., None]
    step = b.mean - a.mean
    weighted_step = left.n_panels[..., None] * share * step
    return Levels(
        mean=a.mean + share * step,
        scatter=a.scatter + b.scatter + weighted_step * step,
        drift=a.drift + share * (b.drift - a.drift),
        cross=a.cross + b.cross + weighted_step * (b.drift - a.drift),
    )
