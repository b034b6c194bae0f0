"""The digest, split into the channels that are tested apart.

A channel is a set of columns whose squares are summed and that share a noise model:

- the *bulk*: all panels, less their common factors, for a change in many of them;
- each *factor*, which would otherwise drown the bulk, for a change along it;
- each *suspect*: one panel, for a change in a few.
"""

from collections.abc import Callable

from cpbackend.backend import (
    Array,
    arange,
    astype,
    cond,
    engine,
    full,
    median,
    namespace,
    pad,
    record,
    replaced,
    slots_in_use,
    static,
    zeros,
)
from cpbackend.backend.rows import by_columns, in_stretches, rows_at
from cpbackend.methods.detect.digest import Digest
from cpbackend.methods.detect.standardize import outlier_rates, skewness
from cpbackend.stats.windows import running_sums

_FACTORS = 6
#: A guard: a factor of fewer rows is too short to test alone, so its changes would be lost.
_LEAST_ROWS = 25
#: Rows from which the covariance across panels is estimated.
_ROWS = 256
#: How the level is shared between the bulk, the factors and the single panels.
_SHARES = (0.55, 0.25, 0.2)
#: A guard against changes: no squared step counts for more than this many median ones.
_LONG_STEP = 6.0
#: A floor for variances in noise units, whose square float32 still holds.
_TINY = 1e-18


@record
class Channels:
    values: Array  #: ``(n, columns)``: the bulk's columns, then one for each other channel
    sums: Array  #: their `running_sums`
    spikes: Array  #: `running_sums`, by channel, of how far each row stands from both neighbours
    #: Each channel's effective number of panels: ``tr(Ω)² / tr(Ω²)`` for their covariance Ω.
    dimension: Array
    #: The share of it that matches the skewness of a gain, which is ``tr(Ω²)³ / tr(Ω³)²``.
    thinning: Array
    #: The number of tests that each channel stands for, over its share of the level.
    multiplicity: Array
    #: The share of each factor's gain that the error in its loadings leaves in the bulk.
    leaks: Array
    #: How often a value is an outlier, in each channel that is a single panel; else zero.
    outlier_rate: Array
    skewness: Array  #: likewise
    #: The most of any row that was filled in, where a calm says nothing of the noise.
    filled: Array
    active: Array
    rounding: Array
    bulk_width: int = static()

    @property
    def n(self) -> int:
        return self.values.shape[0]

    @property
    def factors(self) -> slice:
        return slice(1, 1 + self.leaks.shape[0])

    @property
    def is_suspect(self) -> Array:
        return arange(0, self.dimension.shape[0], self.values) >= self.factors.stop

    def pooled(self, squares: Array) -> Array:
        """Squares by column, ``(..., columns)``, summed by channel."""
        return _pooled(squares, self.bulk_width)

    def by_column(self, x: Array) -> Array:
        """Values by channel, ``(..., channels)``, repeated for each of its columns."""
        xp = namespace(x)
        if self.bulk_width == 1:
            return x
        bulk = xp.broadcast_to(x[..., :1], (*x.shape[:-1], self.bulk_width))
        return xp.concat([bulk, x[..., 1:]], axis=-1)

    def up_to_last(self, wanted: Array) -> tuple[slice, slice]:
        """The channels up to the last that is ``wanted``, and their columns."""
        xp, numbers = namespace(wanted), arange(0, wanted.shape[0], wanted)
        count = slots_in_use(numbers <= xp.max(xp.where(wanted, numbers, 0)))
        return slice(0, count), slice(0, self.bulk_width + count - 1)

    def among(self, chosen: Array, counts: Array) -> tuple["Channels", Array, Array]:
        """The ``chosen`` channels, which begin with the bulk and all factors; their numbers; and
        their columns. One for which ``counts`` is false is dropped or, if shapes are fixed, muted.
        """
        xp, leaks = namespace(chosen), self.leaks
        multiplicity = xp.where(counts, xp.take(self.multiplicity, chosen), xp.inf)
        if not engine(chosen).compiles_shapes:
            stays = xp.argsort(astype(~counts, chosen.dtype))[: int(xp.count_nonzero(counts))]
            chosen, multiplicity = xp.take(chosen, stays), xp.take(multiplicity, stays)
            leaks = xp.take(
                leaks, stays[1 : int(xp.count_nonzero(counts[: self.factors.stop]))] - 1
            )
        columns = xp.concat([arange(0, self.bulk_width, chosen), chosen[1:] + self.bulk_width - 1])
        by_column = {
            name: xp.take(vars(self)[name], columns, axis=1) for name in ("values", "sums")
        }
        by_channel = {
            name: xp.take(vars(self)[name], chosen, axis=-1)
            for name in ("spikes", "dimension", "thinning", "outlier_rate", "skewness")
        }
        kept = replaced(self, leaks=leaks, multiplicity=multiplicity, **by_column, **by_channel)
        return kept, chosen, columns


def split_channels(digest: Digest) -> Channels:
    """Find the common factors, and measure what is left."""
    values, xp = digest.values, namespace(digest.values)
    n, m = values.shape
    rows = arange(0, min(n - 1, _ROWS), values) * (n - 1) // min(n - 1, _ROWS)
    # Products of steps this far apart owe nothing to serial dependence, or to any one change.
    apart = astype(xp.abs(rows - rows[:, None]) > min(2 + n // 24, 12), values.dtype)

    slots = min(_FACTORS, m // 4) if n >= _LEAST_ROWS else 0
    bulk, scores, leaks = values, values[:, :0], values[0, :0]
    if slots:
        loadings, leaks = _factors(_steps(values, rows), apart, digest.sources, slots)
        scores = values @ loadings
        bulk = values - scores @ loadings.mT
    dimension = skew_dimension = full((), 1.0, values)
    if m > 1:
        dimension, skew_dimension = effective_dimensions(_steps(bulk, rows), apart, digest.sources)

    suspects = by_columns(digest.suspects)
    suspects = suspects - xp.mean(suspects, axis=0)
    columns = by_columns(xp.concat([by_columns(bulk), scores, suspects], axis=1))
    others = columns.shape[1] - m
    return Channels(
        columns,
        running_sums(columns),
        running_sums(_pooled(_spikes(columns), m)),
        pad(dimension[None], 0, others, value=1),
        pad((skew_dimension / dimension)[None], 0, others, value=1),
        _multiplicity(leaks > 0, suspects.shape[1], digest.active),
        leaks,
        _outlier_rate(values, suspects, digest.active, 1 + others),
        pad(_of_each(skewness, suspects), 1 + scores.shape[1]) if others else skewness(values),
        1 - xp.min(digest.seen) / xp.maximum(xp.max(digest.seen), 1.0),
        digest.active,
        xp.maximum(digest.rounding, _TINY),
        bulk_width=m,
    )


def _pooled(squares: Array, width: int) -> Array:
    if width == 1:
        return squares
    xp = namespace(squares)
    bulk = xp.sum(squares[..., :width], axis=-1, keepdims=True)
    return xp.concat([bulk, squares[..., width:]], axis=-1)


def _spikes(values: Array) -> Array:
    """The product of each row's distances from its two neighbours: an outlier's, not a step's."""
    steps = values[1:, :] - values[:-1, :]
    first = steps[:1, :] * (steps[:1, :] + steps[1:2, :])
    last = steps[-1:, :] * (steps[-1:, :] + steps[-2:-1, :])
    return namespace(values).concat([first, -steps[:-1, :] * steps[1:, :], last], axis=0)


def _of_each(measure: Callable[[Array], Array], columns: Array) -> Array:
    return in_stretches(lambda some: measure(columns[:, some]), columns.shape[1], columns.mT)


def _outlier_rate(values: Array, suspects: Array, panels: Array, n_channels: int) -> Array:
    xp, n_suspects = namespace(values), suspects.shape[1]
    if n_suspects == 0:
        return outlier_rates(values)
    rates = _of_each(outlier_rates, suspects)
    pooled = xp.sum(rates) / xp.minimum(xp.maximum(panels, 1.0), n_suspects)
    bulk = xp.where(panels > 1, 0.0, pooled)
    return xp.concat([bulk[None], pad(xp.maximum(rates, pooled), n_channels - n_suspects - 1)])


def _multiplicity(is_factor: Array, n_suspects: int, panels: Array) -> Array:
    xp = namespace(panels)
    n_factors = xp.sum(astype(is_factor, panels.dtype))
    bulk, factors, lone = _SHARES
    whole = bulk + factors * xp.minimum(n_factors, 1.0) + lone * astype(panels > 1, panels.dtype)
    each_factor = xp.where(is_factor, whole * n_factors / factors, xp.inf)
    each_suspect = xp.where(panels > 1, whole * panels / lone, xp.inf)
    return xp.concat(
        [
            (whole / bulk)[None],
            each_factor,
            xp.broadcast_to(each_suspect, (n_suspects,)),
        ]
    )


def _steps(values: Array, rows: Array) -> Array:
    """The steps after ``rows``, with the few long ones, which may be changes, shortened."""
    steps = rows_at(values, rows + 1) - rows_at(values, rows)
    # The mean step is a trend, and no factor. It is taken once the long steps cannot sway it.
    steps = steps - drift(steps)
    return steps * _shortening(steps)[:, None]


def drift(steps: Array) -> Array:
    """The mean of rows of steps, with none longer than `_LONG_STEP` allows."""
    return _shortening(steps) @ steps / steps.shape[0]


def _shortening(steps: Array) -> Array:
    xp = namespace(steps)
    lengths = xp.sum(steps * steps, axis=1)
    limit = _LONG_STEP * median(lengths)
    return xp.sqrt(xp.where((lengths > limit) & (limit > 0), limit / lengths, 1.0))


def _factors(steps: Array, apart: Array, panels: Array, slots: int) -> tuple[Array, Array]:
    """Orthonormal loadings, ``(m, slots)`` at most, and leaks of the factors clear of noise."""
    xp, (rows, m) = namespace(steps), steps.shape
    gram = steps @ steps.mT
    unit = xp.maximum(xp.linalg.trace(gram) / rows, _TINY)
    products = apart * gram / unit
    # The Marchenko-Pastur edge, with room for the serial dependence of steps.
    aspect = rows / xp.maximum(panels, 1.0)
    edge = 1 + 3 * (2 * xp.sqrt(aspect) + aspect)

    def found() -> tuple[Array, Array]:
        strengths, courses = _leading(products, slots)
        clear = strengths > edge
        loadings, triangle = xp.linalg.qr(steps.mT @ courses)
        energies = xp.where(clear, xp.linalg.diagonal(triangle) ** 2 / unit, 0.0)
        rest = xp.maximum(1 - xp.sum(energies) / rows, _TINY**0.5)
        return xp.where(clear, loadings, 0.0), xp.where(clear, 2 * rest / energies, 0.0)

    # The sum of the eigenvalues' fourth powers bounds the largest, and is far cheaper.
    may_clear = xp.sum((products @ products.mT) ** 2) > edge**4
    loadings, leaks = cond(may_clear, found, lambda: (zeros((m, slots), gram), zeros(slots, gram)))
    used = slots_in_use(leaks > 0)
    return loadings[:, :used], leaks[:used]


def effective_dimensions(steps: Array, apart: Array, panels: Array) -> tuple[Array, Array]:
    """The two effective dimensions, from U-statistics for the traces of Ω² and Ω³."""
    xp = namespace(steps)
    gram = steps @ steps.mT
    gram = gram / xp.maximum(xp.max(gram), _TINY)
    lengths = xp.linalg.diagonal(gram)
    products = apart * gram
    norms = apart * xp.sqrt(lengths * lengths[:, None])
    second = xp.sum(products * products) / xp.maximum(xp.sum(norms * norms), _TINY)
    third = xp.sum(products @ products * products) / xp.maximum(
        xp.sum(norms @ norms * norms), _TINY
    )
    second = xp.maximum(second, 1 / xp.maximum(panels, 1.0))
    third = xp.minimum(xp.maximum(third, second**2), second**1.5)
    return 1 / second, second**3 / third**2


def _leading(matrix: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues of a symmetric matrix, in falling order, and their vectors."""
    xp = namespace(matrix)
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix, 0.0))
    return xp.flip(values)[:count], xp.flip(vectors, axis=1)[:, :count]
