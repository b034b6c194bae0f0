"""Changes in volatility and correlation, by Sparsified Binary Segmentation."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from itertools import product
from typing import Any, Literal

from cpbackend import backend
from cpbackend.backend import Array, full, is_traced, like, namespace, pad, tree_map
from cpbackend.backend.small import suits_host, via_host
from cpbackend.capabilities import supports
from cpbackend.inputs.arguments import choice, generator, integer, number, require_memory
from cpbackend.inputs.gate import Panel, as_panel
from cpbackend.methods.sbs.null import ar1_quantiles
from cpbackend.methods.sbs.periodograms import Periodograms, in_own_units
from cpbackend.methods.sbs.sequences import Columns
from cpbackend.methods.sbs.sparsified import AGGREGATES
from cpbackend.methods.sbs.splitting import Change, Evidence, Search, find_changes
from cpbackend.methods.sbs.thresholds import FamilyWise, Fixed, Simulated, Threshold
from cpbackend.result import NO_CHANGE, Changes, Segmentation, segmentation

Aggregate = Literal["threshold", "average", "max"]

#: The most arrays of p x p that a segment's work holds at once.
_GRIDS = 12


@supports("batch")
def sbs(
    Y: Any,
    *,
    threshold: float | None = None,
    aggregate: Aggregate = "threshold",
    alpha: float = 0.05,
    neighbourhood: int | None = None,
    n_drivers: int = 5,
    progress: bool = True,
) -> Segmentation:
    """Find changes in the levels of non-negative sequences, such as squared returns.

    Each column is taken to be a piecewise constant level times squared Gaussian noise. On a
    segment of n rows its normalised CUSUM is::

        C(u) = sqrt(n / (u * (n - u))) * abs(sum(y[:u] / mean(y) - 1))

    The segment is split where the sum of the CUSUMs that exceed their threshold is largest, so
    columns without a change add no noise, and then each side is searched in turn.

    Parameters
    ----------
    Y : array_like, shape (..., n, d) or (n,)
        Non-negative, with at least 16 rows. The units of a column do not matter.
    threshold : float, optional
        One threshold for every CUSUM. By default each column has its own, which allows for its
        serial dependence, for the number of columns and for the skewness near a segment's ends.
    aggregate : {"threshold", "average", "max"}
        What a split maximises: the thresholded sum, the mean or the largest of the CUSUMs.
    alpha : float
        The chance of any false change that the default threshold aims at.
    neighbourhood : int, optional
        A threshold must be exceeded at every place this near to a change, and changes are further
        apart than this. By default ``floor(sqrt(n) / 2)``.
    n_drivers : int
        How many columns to name for each change.
    progress : bool
        Whether a long run shows a progress bar on a terminal.

    Returns
    -------
    Segmentation
        ``statistic`` is the aggregate on the whole sample. ``statistics``, ``contributions`` and
        ``drivers`` are for each change between its neighbours. Column j is the driver ``(j, j)``,
        and ``(-1, -1)`` fills the places left when few columns exceed their threshold.

    See Also
    --------
    sbs_mvts : The same search on the variances and correlations of a multivariate series.

    References
    ----------
    Cho and Fryzlewicz (2015), section 2.

    Examples
    --------
    >>> import numpy as np, cpbackend as cpb
    >>> returns = np.random.default_rng(0).normal(size=(600, 40))
    >>> returns[400:, :3] *= 3
    >>> result = cpb.sbs(returns**2, n_drivers=3)
    >>> result.changepoints, np.sort(result.drivers[0, :, 0])
    (array([401]), array([0, 1, 2]))
    """
    panel = as_panel(Y, min_rows=16)
    rules = _rules(panel, threshold, aggregate, neighbourhood, n_drivers)
    alpha = number(alpha, "alpha", 0, 1, strict=True)
    fixed = None if threshold is None else Fixed(number(threshold, "threshold", 0, strict=True))
    bits = namespace(panel.prototype).finfo(panel.prototype.dtype).bits
    panel.require_room(3 * bits / 8, "sbs", "Use fewer series.")  # the sums and their CUSUMs
    _check_values(panel)
    _refuse_negatives(panel)

    def searches(values: Array) -> list[Search]:
        columns = Columns(values)
        return [Search(columns, fixed or FamilyWise(columns, alpha, rules["radius"]), **rules)]

    search = partial(_search_each, panel, searches, None, rules["n_drivers"], progress)
    return _fit("sbs", panel, panel.d, search)


@supports("batch")
def sbs_mvts(
    X: Any,
    *,
    threshold: float | Literal["paper"] | None = None,
    aggregate: Aggregate = "threshold",
    alpha: float = 0.05,
    n_scales: int | None = None,
    neighbourhood: int | None = None,
    n_drivers: int = 5,
    rng: Any = None,
    progress: bool = True,
) -> Segmentation:
    """Find changes in the variances, autocorrelations and cross-correlations of p series.

    With w the Haar wavelet coefficients at a scale, this runs `sbs` on the p (p + 1) / 2
    sequences ``w[:, j] ** 2`` and ``(w[:, j] - sign(cor(w[:, j], w[:, l])) * w[:, l]) ** 2``, and
    merges the changes of the scales. Time grows as ``p ** 2 * n`` and memory as ``p * (p + n)``.

    Parameters
    ----------
    X : array_like, shape (..., n, p) or (n,)
        At least 32 rows. The wavelets take differences, so log prices serve as they are. The
        units of a series do not matter, except under ``threshold="paper"``.
    threshold : float or "paper", optional
        By default each sequence has a threshold that allows for its serial dependence, its heavy
        tails and the number of sequences. "paper" is the 99% quantile from simulated AR(1)
        series, whose false alarms grow with p. A number is one threshold for every CUSUM.
    aggregate, alpha, neighbourhood, n_drivers, progress
        As for `sbs`.
    n_scales : int, optional
        How many scales to search, from the finest. By default ``floor(2 * log(log(n)))``.
    rng : int or numpy.random.Generator, optional
        For the simulation behind ``threshold="paper"``. Nothing else is random.

    Returns
    -------
    Segmentation
        ``scales`` has the finest scale that found each change, and ``drivers`` the pairs
        ``(j, l)`` with the largest CUSUMs there: ``(j, j)`` is a series' own periodogram, and
        ``(-1, -1)`` an unused place. ``contributions`` gives half of each pair's part to each of
        its series. ``statistic`` is the aggregate on the whole sample at the finest scale.

    References
    ----------
    Cho and Fryzlewicz (2015), section 3.

    Examples
    --------
    Two of twenty series become correlated, and no variance changes:

    >>> import numpy as np, cpbackend as cpb
    >>> X = np.random.default_rng(0).normal(size=(800, 20))
    >>> X[500:, 7] = 0.96 * X[500:, 2] + 0.28 * X[500:, 7]
    >>> result = cpb.sbs_mvts(X)
    >>> result.changepoints, result.scales, result.drivers[0, 0]
    (array([496]), array([1]), array([2, 7]))
    """
    panel = as_panel(X, name="X", min_rows=32)
    rules = _rules(panel, threshold, aggregate, neighbourhood, n_drivers)
    alpha = number(alpha, "alpha", 0, 1, strict=True)
    if n_scales is None:
        n_scales = int(2 * math.log(math.log(panel.n)))
    # The longest wavelet may cover a quarter of the sample.
    count = integer(n_scales, "n_scales", 1, panel.n.bit_length() - 3)
    if isinstance(threshold, str):
        choice(threshold, "threshold, if not a number or None,", ["paper"])
    elif threshold is not None:
        threshold = number(threshold, "threshold", 0, strict=True)
    seed = int(generator(rng).integers(2**63))
    require_memory(
        _GRIDS * 8 * panel.d**2,
        f"The pairs of the {panel.d:,} series of X",
        "Use fewer series, or call sbs on their squared differences to leave the pairs out.",
    )
    _check_values(panel)

    def search(values: Array, scale: int) -> Search:
        pairs = Periodograms(values, scale)
        rule: Threshold
        if threshold is None:
            rule = FamilyWise(pairs, alpha / count, rules["radius"])
        elif threshold == "paper":
            rule = Simulated(values, ar1_quantiles(panel.n, scale, seed, generator))
        else:
            rule = Fixed(threshold)
        return Search(pairs, rule, **rules)

    def searches(values: Array) -> list[Search]:
        values = _in_one_unit(values, panel) if threshold == "paper" else in_own_units(values)
        return [search(values, scale) for scale in range(1, count + 1)]

    search_all = partial(_search_each, panel, searches, count, rules["n_drivers"], progress)
    return _fit("sbs_mvts", panel, panel.d * (panel.d + 1) // 2, search_all)


def _rules(
    panel: Panel, threshold: Any, aggregate: str, neighbourhood: int | None, n_drivers: int
) -> dict[str, Any]:
    """The checked arguments that every `Search` takes."""
    if neighbourhood is None:
        neighbourhood = math.isqrt(panel.n) // 2
    radius = integer(neighbourhood, "neighbourhood", 0, (panel.n - 3) // 2)
    return {
        "aggregate": choice(aggregate, "aggregate", AGGREGATES),
        "radius": radius,
        "n_drivers": integer(n_drivers, "n_drivers", 1, 10_000),
        "guard": radius if threshold is None else 0,
    }


def _check_values(panel: Panel) -> None:
    if is_traced(panel.values):
        raise TypeError(
            f"{panel.name} is traced, but the segments to search depend on its values. Call this "
            "outside jit, vmap and grad; it compiles its own steps."
        )
    panel.check(namespace(panel.values).sum(panel.values, axis=-2))


def _refuse_negatives(panel: Panel) -> None:
    xp = namespace(panel.values)
    if xp.min(panel.values) < 0:
        places = backend.to_numpy(panel.values < 0).nonzero()
        raise ValueError(
            f"Y has {len(places[0])} negative value(s), the first at "
            f"{panel.place(tuple(int(axis[0]) for axis in places))}. sbs needs non-negative "
            "sequences: square them, or call sbs_mvts on the series themselves."
        )


def _in_one_unit(X: Array, panel: Panel) -> Array:
    """``X`` over the range of its widest series, so that no square overflows or vanishes."""
    xp = namespace(X)
    ranges = backend.to_numpy(xp.max(X, axis=0) / 2 - xp.min(X, axis=0) / 2)
    widest = float(ranges.max()) or 1.0
    lost = (ranges > 0) & (ranges < widest * 1e4 * math.sqrt(xp.finfo(X.dtype).smallest_normal))
    if lost.any():
        small, large = (
            int(j) if panel.names is None else panel.names[int(j)]
            for j in (lost.argmax(), ranges.argmax())
        )
        raise ValueError(
            f"Series {small!r} of X is too small beside series {large!r} for both to be squared in "
            f"float{xp.finfo(X.dtype).bits}. Bring the series to like units."
        )
    # A power of two changes no digit, and a constant series may be far larger than any range.
    unit = 2.0 ** (math.frexp(widest)[1] - 1)
    return xp.where(like(ranges > 0, X, xp.bool), X, 0.0) / unit


def _fit(method: str, panel: Panel, sequences: int, search: Callable[..., Any]) -> Segmentation:
    Y = backend.stop_gradient(panel.values)
    changes, statistic = (via_host(search) if suits_host(Y, panel.n * sequences) else search)(Y)
    valid = full(panel.batch, True, Y, namespace(Y).bool)
    return segmentation(method, panel, changes, valid=valid, statistic=statistic)


def _search_each(
    panel: Panel,
    searches: Callable[[Array], list[Search]],
    n_scales: int | None,
    n_drivers: int,
    progress: bool,
    Y: Array,
) -> tuple[Changes, Array]:
    """Search each problem of the batch, and give all as many slots as the one with most changes."""
    xp = namespace(Y)
    problems = list(product(*map(range, panel.batch)))
    bar = backend.progress("Segmenting", len(problems) * (n_scales or 1) * panel.n, "rows")
    with bar if progress else nullcontext(lambda _: None) as advance:
        fits = [find_changes(searches(Y[(*at, ...)]), panel.n, advance) for at in problems]

    slots = max(1, *(len(found) for found, _ in fits))
    unused = like(NO_CHANGE, Y, backend.arange(0, 1, Y).dtype)
    nothing = Changes(
        points=unused,
        statistics=full((), 0, Y),
        contributions=full(panel.d, 0, Y),
        scales=unused if n_scales else None,
        drivers=full((n_drivers, 2), NO_CHANGE, unused),
    )

    def slot(change: Change, evidence: Evidence) -> Changes:
        return Changes(
            points=like(change.point, unused),
            statistics=evidence.statistic,
            contributions=evidence.contributions,
            scales=like(change.source + 1, unused) if n_scales else None,
            drivers=evidence.drivers,
        )

    def stacked(*arrays: Array, shape: tuple[int, ...] = (*panel.batch, slots)) -> Array:
        return xp.reshape(xp.stack(arrays), (*shape, *arrays[0].shape))

    filled = [[*map(slot, found, found.values()), *[nothing] * slots][:slots] for found, _ in fits]
    skipped = 1 if n_scales else 0  # the first row has no wavelet coefficient
    curves = [pad(curve[: panel.n - 1 - skipped], before=skipped) for _, curve in fits]
    changes = tree_map(stacked, *(one for row in filled for one in row))
    return changes, stacked(*curves, shape=panel.batch)
