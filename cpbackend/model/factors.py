"""What the series of a panel share: common factors, and how many series the rest are worth.

Both come from second differences of the rows, or of their block means. Products of those that are
far apart owe nothing to serial dependence, or to any one change.
"""

from typing import NamedTuple

from cpbackend.backend import Array, arange, astype, between, identity, median, namespace, pad
from cpbackend.backend.positive import solve_positive
from cpbackend.model.units import steps_of
from cpbackend.stats.windows import running_sums

#: The blocks of rows in which a drift is sought: enough that a few steps touch less than half.
_BLOCKS = 48


class Factors(NamedTuple):
    """Of P panels."""

    courses: Array  #: ``(P, n, k)``, with zeros where there is no factor
    bulk: Array  #: what is left of the values
    dimension: Array  #: ``(P,)``: the number of independent series that the bulk is worth
    drifts: Array  #: whether any factor shows in blocks of rows alone


def factors_of(values: Array, sources: Array, rows: int) -> Factors:
    """For ``values``, ``(P, n, m)``, that are sums of so many series of so many ``rows``."""
    xp, (_, n, m) = namespace(values), values.shape
    courses, drifts = values[..., :0], sources < 0
    if n >= 2 * _BLOCKS and m > 1:
        loadings = _of_drift(values, sources)
        courses, drifts = values @ loadings, xp.any(loadings != 0, axis=(1, 2))
        values = values - courses @ loadings.mT
    if n >= 25 and (count := min(4, m // 2)):
        loadings = _loadings(
            *_differences(values, 1), sources - astype(drifts, sources.dtype), count
        )
        found = values @ loadings
        values, courses = values - found @ loadings.mT, xp.concat([courses, found], axis=-1)
    lengths = {1, max(n // 48, 1)}
    dimension = xp.min(xp.stack([_dimension(*_differences(values, x)) for x in lengths]), axis=0)
    # Cleaning biases a gain by about 1 / rows, which no number of series averages away.
    dimension = 1 / (1 / xp.minimum(dimension, xp.maximum(sources, 1.0)) + 0.5 / rows**2)
    return Factors(courses, values, xp.maximum(dimension, 1.0), drifts)


def net_of(values: Array, courses: Array) -> Array:
    """Each column less its regression on the ``courses``, which is taken on its observed steps."""
    xp, (*batch, n, d), k = namespace(values), values.shape, courses.shape[-1] + 1
    lag = max(n // 24, 1)  # over which a walk outgrows the noise on it
    moves, steps = (x[..., lag:, :] - x[..., :-lag, :] for x in (courses, values))
    weights, steps = astype(steps == steps, steps.dtype), xp.where(steps == steps, steps, 0.0)
    design = pad(moves, 0, 1, value=1) * _usual(moves)
    squares = xp.reshape(design[..., None] * design[..., None, :], (*batch, n - lag, k * k))
    grams = xp.reshape(weights.mT @ squares, (*batch, d, k, k)) + identity(k, values)
    return values - courses @ solve_positive(grams, (steps.mT @ design)[..., None])[..., :-1, 0].mT


def _usual(steps: Array) -> Array:
    """1, but for the rows that may be changes: those 7 median deviations longer than the rest."""
    xp, lengths = namespace(steps), namespace(steps).vecdot(steps, steps)
    centre = median(lengths)[..., None]
    limit = centre + 7 * median(xp.abs(lengths - centre))[..., None]
    return astype((lengths <= limit) | (limit == 0), steps.dtype)[..., None]


def _of_drift(values: Array, sources: Array) -> Array:
    """The panel's main direction if it keeps moving along that, and otherwise zeros.

    A step moves it once. The ratios are set by the cases of ``bench.study_drift``.
    """
    xp, length = namespace(values), values.shape[1] // _BLOCKS
    means = _means(values, length)
    steps = steps_of(_means(means, 2))

    def main(steps: Array) -> tuple[Array, Array]:
        path = _detrended(running_sums(steps))
        strengths, courses = _principal(path @ path.mT)
        return strengths / path.shape[1], xp.linalg.qr(path.mT @ courses[..., :1])[0]

    direction = main(steps)[1]
    across = steps - steps @ direction @ direction.mT
    across = across - xp.mean(across * _usual(across), axis=1, keepdims=True)
    strengths, direction = main(steps - across * (1 - _usual(across)))  # large steps would tilt it
    drifts, moves = strengths[:, 0] > 1.7 * strengths[:, 1], means[:, 1:, :] + means[:, :-1, :]
    rough, all_rough = (_typical(steps_of(x)) / length for x in (values @ direction, values))
    # A bend would pass for a drift in the first differences, and a few steps in the second.
    for order, ratio in ((1, 2.5), (2, 2.0)):
        moves, white = moves[:, 2:, :] - moves[:, :-2, :], 4 * order - 2  # per unit of roughness
        along = (moves @ direction)[..., 0]
        along = median((along - median(along)[..., None]) ** 2)
        centred = moves - xp.mean(moves, axis=1, keepdims=True)
        across = _typical(centred - centred @ direction @ direction.mT)
        # Series that wander a little leave slow waves in their first directions, such as the
        # second's with three half-turns. Those with more memory have a background for it all.
        wave = 4 * strengths[:, 1] * (6 * xp.pi / means.shape[1]) ** (2 * order)
        usual = 0.45 * (across / xp.maximum(sources - 1, 1.0) + wave)  # the median of χ²(1)
        drifts = drifts & (along > ratio * xp.maximum(usual, white * rough))
        drifts = drifts & (across < 1.5 * white * all_rough) & (usual > 1e-9 * along)
    return xp.where(drifts[:, None, None], direction, 0.0)


def _typical(x: Array) -> Array:
    """The median of the rows' squared lengths."""
    return median(namespace(x).vecdot(x, x))


def _detrended(x: Array) -> Array:
    xp, time = namespace(x), arange(0, x.shape[1], x, x.dtype)[:, None] - (x.shape[1] - 1) / 2
    return x - xp.mean(x, axis=1, keepdims=True) - time @ (time.T @ x) / xp.sum(time**2)


def _principal(gram: Array) -> tuple[Array, Array]:
    """The eigenvalues and the eigenvectors, largest first. Bad input is reported elsewhere."""
    xp = namespace(gram)
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(gram), gram, 0.0))
    return xp.flip(values, axis=-1), xp.flip(vectors, axis=-1)


def _means(values: Array, length: int) -> Array:
    xp, (count, n, m) = namespace(values), values.shape
    whole = values[:, : n // length * length, :]
    return xp.mean(xp.reshape(whole, (count, n // length, length, m)), axis=2)


def _differences(values: Array, length: int) -> tuple[Array, Array]:
    """At most 256 of them, a guard for time; and a mask of the pairs that are far apart."""
    xp, means, blocks = namespace(values), _means(values, length), values.shape[1] // length
    size = min(blocks - 2, 256)
    rows = arange(0, size, values) * (blocks - 2) // size
    before, middle, after = (xp.take(means, rows + k, axis=1) for k in range(3))
    bends = 2 * middle - before - after
    bends = bends - xp.mean(_usual(bends) * bends, axis=1, keepdims=True)
    apart = xp.abs(rows - rows[:, None]) > min(2 + blocks // 48, 12)
    return bends * _usual(bends), astype(apart, values.dtype)


def _loadings(bends: Array, apart: Array, sources: Array, count: int) -> Array:
    """Orthonormal columns for the factors that are clear of noise, and zeros for the rest."""
    xp, rows = namespace(bends), bends.shape[1]
    gram = bends @ bends.mT
    unit = xp.maximum(xp.linalg.trace(gram) / rows, 1e-18)[:, None, None]
    strengths, courses = (x[..., :count] for x in _principal(apart * gram / unit))
    # The Marchenko-Pastur edge of what the stronger factors leave, widened for the second
    # differences' own dependence.
    left = xp.maximum(1 - xp.cumulative_sum(strengths, axis=-1) / rows, 0.0)
    aspect = rows / xp.maximum(sources[:, None] - arange(1, count + 1, bends, bends.dtype), 1.0)
    aspect = xp.maximum(aspect, 2 / rows)  # what cleaning leaves, however many series there are
    is_noise = strengths <= left * (1.5 * aspect + 4 * xp.sqrt(aspect))
    is_clear = xp.cumulative_sum(astype(is_noise, bends.dtype), axis=-1) == 0
    return xp.where(is_clear[:, None, :], xp.linalg.qr(bends.mT @ courses)[0], 0.0)


def _dimension(bends: Array, apart: Array) -> Array:
    """``tr(Ω)² / tr(Ω²)`` for the covariance Ω across series: one over the cosines' variance."""
    xp = namespace(bends)
    gram = bends @ bends.mT
    roots = xp.sqrt(xp.maximum(xp.linalg.diagonal(gram), 1e-18))
    cosines = gram / roots[:, None, :] / roots[..., None]
    ones = xp.linalg.diagonal(cosines)  # but for rows of zeros
    pairs = xp.maximum(xp.sum(apart * ones[:, None, :] * ones[..., None], axis=(1, 2)), 1.0)
    mean, square = (xp.sum(apart * x, axis=(1, 2)) / pairs for x in (cosines, cosines**2))
    return 1 / between(square - mean**2, 1e-9, 1.0)
