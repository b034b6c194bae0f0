"""Least squares in many windows of rows at once, and at every split of each.

The data are ``series``, ``(q + 1, n)``: the predictors, then the response. Each window is
orthonormalised by itself, so neither a trend nor a jump elsewhere costs it any digits.
"""

from cpbackend.backend import (
    Array,
    arange,
    astype,
    compiled,
    engine,
    namespace,
    pad,
    prefix_sum,
    record,
    scan,
    zeros,
)
from cpbackend.backend.linalg import qr_triangle


@record
class Fits:
    """The regressions of W windows. With collinear predictors, inverses are Moore-Penrose."""

    coefficients: Array  #: (W, q)
    rss: Array  #: (W,)
    rounding: Array  #: (W,), the sum of squares that rounding alone could leave
    rank: Array  #: (W,)
    root: Array  #: (W, q, q), with ``root.T @ root == X.T @ X``
    inverse_root: Array  #: (W, q, q)


@record
class Splits:
    """The best split of each of W windows into two regressions."""

    point: Array  #: (W,), in rows from the start of the data
    gain: Array  #: (W,), the fall in the RSS; zero if no split is allowed or helps
    rss: Array  #: (W,), with no split
    rank: Array  #: (W,)


@compiled
def fit_windows(series: Array, starts: Array, stops: Array, *, width: int, eps: float) -> Fits:
    """Regress in each window, of at most ``width >= q`` rows, on data of precision ``eps``."""
    return _regress(_gather(series, starts, stops, width), eps)[0]


@compiled
def split_windows(
    series: Array, starts: Array, stops: Array, margin: Array, *, width: int, eps: float
) -> tuple[Splits, Array]:
    """The best splits ``margin`` or more rows from either end, and the gains of all: (W, width).

    With C and S the sums of ``x xᵀ`` and of ``x * residual`` before a split, and C⁰ that of
    ``x xᵀ`` after it, the gain is ``Sᵀ C⁻¹ S + Sᵀ C⁰⁻¹ S``: Shi, Wu and Jin's (A.3).
    """
    xp = namespace(series)
    fits, basis, residuals = _regress(_gather(series, starts, stops, width), eps)
    columns = xp.permute_dims(xp.concat([basis, residuals], axis=1), (1, 0, 2))
    # Summing from each end, rather than subtracting from the total, keeps short sides accurate.
    explained = _explained(xp.stack([columns, xp.flip(columns, axis=-1)], axis=1))
    before, after = explained[0, ...], pad(xp.flip(explained[1, :, :-1], axis=-1), after=1)
    unsplit = before[:, -1:]  # zero, but for the rounding of the coefficients

    sizes = arange(1, width + 1, starts, starts.dtype)
    allowed = (sizes >= margin) & (sizes <= (stops - starts)[:, None] - margin)
    gains = before + after - unsplit
    gains = xp.where(allowed & (gains > fits.rounding[:, None]), gains, 0.0)
    point = starts + astype(xp.argmax(gains, axis=-1), starts.dtype) + 1
    return Splits(point, xp.max(gains, axis=-1), fits.rss - unsplit[:, 0], fits.rank), gains


def _gather(series: Array, starts: Array, stops: Array, width: int) -> Array:
    """The windows, filled out with zeros: ``(W, q + 1, width)``."""
    xp = namespace(series)
    index = starts[:, None] + arange(0, width, starts, starts.dtype)
    inside = index < stops[:, None]
    taken = xp.take(series, xp.reshape(xp.where(inside, index, 0), (-1,)), axis=1)
    windows = xp.reshape(taken, (-1, *index.shape)) * astype(inside, series.dtype)
    return xp.permute_dims(windows, (1, 0, 2))


def _regress(windows: Array, eps: float) -> tuple[Fits, Array, Array]:
    """The fits, an orthonormal basis of each window's predictors, and the residuals."""
    xp = namespace(windows)
    Xt, y = windows[:, :-1, :], windows[:, -1:, :]
    triangle = qr_triangle(Xt.mT)
    norms = xp.sqrt(xp.sum(triangle**2, axis=-2, keepdims=True))
    norms = xp.where(norms > 0, norms, 1.0)
    _, singular, Vt = xp.linalg.svd(triangle / norms)
    negligible = max(eps**0.75, 4 * y.shape[-1] ** 0.5 * float(xp.finfo(y.dtype).eps))
    kept = (singular > negligible)[..., None]
    singular = xp.where(kept, singular[..., None], 1.0)
    directions = xp.where(kept, Vt, 0.0)
    to_basis = directions / singular / norms

    basis = to_basis @ Xt
    beta = y @ basis.mT @ to_basis
    beta = beta + (y - beta @ Xt) @ basis.mT @ to_basis  # one step of iterative refinement
    residuals = y - beta @ Xt
    terms = xp.vecdot(y, y) + xp.sum((norms * beta) ** 2, axis=-1)
    fits = Fits(
        coefficients=beta[:, 0, :],
        rss=xp.vecdot(residuals, residuals)[:, 0],
        rounding=(4 * eps) ** 2 * terms[:, 0],
        rank=xp.sum(astype(kept, y.dtype), axis=(-2, -1)),
        root=Vt.mT @ (directions * singular * norms),
        inverse_root=to_basis.mT @ Vt,
    )
    return fits, basis, residuals


def _explained(columns: Array) -> Array:
    """What regression explains of the last of ``columns``, ``(q + 1, ..., L)``, in each prefix.

    Time is cut into slabs, so that the running q x q sums never take much memory.
    """
    xp = namespace(columns)
    size, *batch, length = columns.shape
    elements = (size - 1) * size * batch[0] * batch[1] * length
    count = min(-(-4 * elements // engine(columns).block_size), length)
    slab = -(-length // count)

    def step(total: Array, part: Array) -> tuple[Array, Array]:
        sums = total + prefix_sum(part[:-1, None, ...] * part[None, ...], -1)
        return sums[..., -1:], _quadratic_form(sums)

    padded = pad(columns, after=count * slab - length)
    slabs = xp.moveaxis(xp.reshape(padded, (size, *batch, count, slab)), -2, 0)
    _, forms = scan(step, zeros((size - 1, size, *batch, 1), columns), slabs)
    return xp.reshape(xp.moveaxis(forms, 0, -2), (*batch, -1))[..., :length]


def _quadratic_form(sums: Array) -> Array:
    """``Sᵀ C⁻ S`` from ``[C S]``, ``(q, q + 1, ...)``, by elimination that skips empty pivots."""
    xp = namespace(sums)
    q = sums.shape[0]
    empty = 8 * float(xp.finfo(sums.dtype).eps) * sum(sums[j, j, ...] for j in range(q))
    form = 0.0
    for _ in range(q):
        pivot = sums[0, 0, ...]
        multipliers = sums[0, 1:, ...] / xp.where(pivot > empty, pivot, xp.inf)
        form = form + multipliers[-1, ...] * sums[0, -1, ...]
        if sums.shape[0] > 1:
            sums = sums[1:, 1:, ...] - sums[1:, :1, ...] * multipliers
    return form
