"""Changes that are common to a panel of regressions."""

from typing import Any

from cpbackend.backend import (
    Array,
    between,
    compiled,
    is_traced,
    like,
    namespace,
    replaced,
    to_numpy,
    tree_map,
)
from cpbackend.backend.small import SMALL, on_host_if_small
from cpbackend.capabilities import supports, working_on
from cpbackend.inputs.arguments import choice, integer, number
from cpbackend.methods.paths import change_count
from cpbackend.methods.regression.data import UNIDENTIFIED, beside
from cpbackend.methods.regression.design import Design, Fit
from cpbackend.methods.regression.exact import TRIM, TRIMMED, ExactSearch
from cpbackend.methods.regression.inference import NOISES, Noise, coefficients
from cpbackend.methods.regression.noise import MOST_PERSISTENT
from cpbackend.methods.regression.panel_data import PanelData
from cpbackend.result import Segmentation, segmentation


@supports("jit", "stream", "dask")
def panel_breaks(
    X: Any,
    Y: Any,
    *,
    slopes: str = "own",
    intercepts: str | None = "fixed",
    n_changes: int | None = None,
    min_size: int | None = None,
    noise: str = "auto",
    alpha: float = 0.05,
    missing: str = "skip",
) -> Segmentation:
    """Find the rows at which the coefficients of d regressions change together.

    The model is ``Y[t, i] = intercept[i] + X[t, i] @ beta[i] + noise``, and the changes minimise
    the RSS of all series. So a series counts by its variance: scale those in unlike units. If the
    series share X and have no gaps, Y is read twice and only its Gram matrix is searched.

    Parameters
    ----------
    X : array_like, shape (n, q) or (n, d, q), or mapping
        The predictors, without a constant: shared by the series, or each one's own. A mapping has
        an ``(n, d)`` or ``(n,)`` array or frame under each predictor's name. X and Y may also be
        pandas objects that are indexed by series and time.
    Y : array_like, shape (n, d)
        The responses. It may be a stream or a Dask array.
    slopes : {"own", "common"}
        Whether each series has its own coefficients, or all have the same.
    intercepts : {"fixed", "changing", None}
        Each series has its own, which lasts throughout or changes with the slopes; or has none.
    n_changes : int, optional
        By default, the largest count at which every change is significant. `jit` needs it.
    min_size : int, optional
        The fewest rows in a segment; by default 15% of them.
    noise : {"auto", "white"}
        "auto" allows errors that are correlated over time and across series, and of uneven
        variance; so do "robust" and "hac". "white" takes them as independent, with one variance.
    alpha : float
        About the chance of a false change.
    missing : {"skip", "raise"}
        "skip" leaves out each value that is NaN or has a NaN predictor, and then holds Y in memory.

    Returns
    -------
    Segmentation
        With ``statistics``, ``pvalues``, ``intervals``, ``contributions``, ``rss``, ``noise``,
        ``intercepts``, ``(K + 1, d)``, and the flags ``trimmed`` and ``unidentified``.
        ``coefficients`` and ``standard_errors`` are ``(K + 1, d, q)``, or ``(K + 1, q)`` if common.

    References
    ----------
    Bai and Perron (2003); Baltagi, Feng and Kao (2016); Ditzen, Karavias and Westerlund (2025).

    Examples
    --------
    >>> import numpy as np
    >>> import cpbackend as cpb
    >>> rng = np.random.default_rng(0)
    >>> market, returns = rng.normal(2, size=(120, 1)), rng.normal(size=(120, 30))
    >>> returns[80:, 7] += 6 * market[80:, 0]
    >>> result = cpb.panel_breaks(market, returns)
    >>> result.changepoints, result.movers(80)[0].panel, result.coefficients.shape
    (array([80]), 7, (2, 30, 1))
    """
    choice(slopes, "slopes", ("own", "common"))
    alpha = number(alpha, "alpha", 0, 1, strict=True)
    if intercepts is not None:
        choice(intercepts, "intercepts, unless None,", ("fixed", "changing"))
    used = Noise("white" if choice(noise, "noise", NOISES) == "white" else "robust")
    gaps = choice(missing, "missing", ("skip", "raise")) == "skip"
    with working_on(Y):
        data = PanelData(X, Y, intercepts, gaps)
        panel, n = data.panel, data.panel.n
        least = data.X.shape[-1] * (slopes == "own") + (intercepts is not None) + 1
        margin = max(int(TRIM * n), least) if min_size is None else min_size
        margin = integer(margin, "min_size", least)
        if n < 2 * margin:
            raise ValueError(
                f"X and Y are too short: they have {n} rows and need at least {2 * margin}, for "
                f"two segments of {margin} with {data.X.shape[-1]} predictor(s)."
            )
        count = None if n_changes is None else change_count(n_changes, panel, margin)
        design, unit = data.design(slopes)
        if is_traced(design):
            if count is None:
                raise TypeError("Under jit the number of changes must be known. Pass n_changes.")
        elif design.Y.shape[0] * n * design.Y.shape[2] <= SMALL:  # its many steps suit the host
            design = tree_map(lambda x: to_numpy(x).astype(float), design)
        with working_on(design.Y):
            data.require_identified(design)
            search = ExactSearch(design, margin, count)
            count = search.count(used, alpha)
            fit = Fit(design, search.xp.unstack(search.points(count)))
            found = search.changes(count, used), search.is_trimmed(count), fit.rss
            common = _common_slopes(fit, used) if slopes == "common" else None
        (changes, trimmed, rss), common = beside(panel, (found, common))

        xp, points = data.xp, changes.points[:count]
        levels, errors, shares = _each_series(data, points, used)
        q = data.X.shape[-1]
        details = {"intercepts": levels[..., q] if intercepts else None}
        levels, errors = levels[..., :q], errors[..., :q]
        if common is not None:
            levels, errors = (x * panel.output(unit) for x in common)
            details = {"intercepts": _intercepts(data, points, levels) if intercepts else None}
        result = segmentation(
            "panel_breaks",
            panel,
            replaced(changes, contributions=shares),
            valid=data.valid,
            flags={TRIMMED: trimmed, UNIDENTIFIED: xp.any(xp.isnan(errors))},
            rss=rss * panel.output(unit) ** 2,
            coefficients=levels,
            standard_errors=errors,
            **details,
        )
    return replaced(result, noise=used.kind, _predictors=data.predictors)


def _common_slopes(fit: Fit, noise: Noise) -> tuple[Array, Array]:
    """The coefficients and their standard errors: ``(K + 1, q)``."""
    xp, block, shape = namespace(fit.rss), fit.spans[1], (len(fit.edges) - 1, -1)
    errors = noise.errors(fit, block, block.influence)
    errors = xp.where(xp.linalg.diagonal(block.lost) > 1e-3, xp.nan, errors)
    return xp.reshape(coefficients(fit)[1], shape), xp.reshape(errors, shape)


def _intercepts(data: PanelData, points: Array, slopes: Array) -> Array:
    """Each series' mean, less what the common slopes explain of it: ``(K + 1, d)``."""
    means, explained = _means(data.predictors_only("common"), points, like(slopes, data.X))
    return data.across(_products, means) - data.panel.output(explained)


@on_host_if_small
def _means(design: Design, points: Array, slopes: Array) -> tuple[Array, Array]:
    xp = namespace(points)
    fit = Fit(design, xp.unstack(points))
    means = fit.spans[0].influence @ fit.layout()[:, 0, :].mT
    explained = xp.vecdot(design.common, fit.segments @ slopes)
    return means, xp.vecdot(means.mT, explained[:, None, :]).mT


def _products(Y: Array, columns: Array) -> Array:
    return columns.mT @ Y


def _each_series(data: PanelData, points: Array, noise: Noise) -> tuple[Array, Array, Array]:
    """Each series' own coefficients and standard errors, and its share in each change."""
    xp, count = data.xp, points.shape[0]
    weights = _weights(data.predictors_only("own"), points, is_white=noise.kind == "white")
    levels, errors, evidence = data.across(_regress, *weights)
    d = evidence.shape[-1]
    evidence = xp.sum(xp.reshape(evidence, (max(count, 1), -1, d)), axis=1)
    shares = evidence / xp.maximum(xp.sum(evidence, axis=1, keepdims=True), 1e-30)
    levels, errors = (xp.reshape(x, (count + 1, -1, d)).mT for x in (levels, errors))
    return levels, errors, shares


@on_host_if_small
def _weights(design: Design, points: Array, *, is_white: bool) -> tuple[Array, ...]:
    """The arguments of `_regress`."""
    xp = namespace(points)
    fit = Fit(design, xp.unstack(points))
    (block,), layout, spare = fit.spans, fit.layout(), fit.spare[..., None]
    sums = xp.reshape(layout, (-1, layout.shape[-1]))
    h = block.influence @ sums.mT
    lagged = xp.vecdot(h.mT[..., 1:], h.mT[..., :-1]) / (xp.vecdot(h.mT, h.mT) + 1e-30)
    weights = h**2 / xp.maximum(1 - fit.leverage, 1e-3)
    if is_white:
        weights = fit.segments @ (fit.segments.mT @ h**2 / xp.maximum(spare, 1e-3))
    is_lost = block.is_lost(sums) | xp.repeat(spare[..., 0] < 0.5, layout.shape[1], axis=1)
    steps = [fit.steps(k)[0].basis for k in range(points.shape[0])] or [block.basis[..., :1]]
    return (
        block.basis,
        block.basis.mT @ h,
        xp.where(is_lost[:, None, :], xp.nan, weights),
        lagged[..., None] * float(not is_white),
        block.basis.mT @ xp.concat(steps, axis=-1),
    )


@compiled
def _regress(
    Y: Array, basis: Array, to_levels: Array, weights: Array, persistence: Array, steps: Array
) -> tuple[Array, Array, Array]:
    """A variance is White's, times ``(1 + ρ r) / (1 - ρ r)`` for the lag-one correlations ρ of the
    series' residuals and r of the estimate's weights. Evidence is in units of the series' noise.
    """
    xp, limits = namespace(Y), namespace(Y).finfo(Y.dtype)
    projection = basis.mT @ Y
    residuals = Y - basis @ projection
    squares = residuals**2
    noise = xp.sum(squares, axis=-2, keepdims=True) + float(limits.smallest_normal)
    noise = noise + float(limits.eps) * xp.sum(projection**2, axis=-2, keepdims=True)
    lagged = xp.sum(residuals[..., 1:, :] * residuals[..., :-1, :], axis=-2, keepdims=True)
    product = between(lagged / noise * persistence, -MOST_PERSISTENT, MOST_PERSISTENT)
    errors = xp.sqrt(weights.mT @ squares * (1 + product) / (1 - product))
    return to_levels.mT @ projection, errors, (steps.mT @ projection) ** 2 / noise
