"""Changes in the coefficients of a linear regression."""

from functools import partial
from typing import Any

from cpbackend.backend import namespace, pad, replaced
from cpbackend.capabilities import supports
from cpbackend.inputs.arguments import choice, integer, number
from cpbackend.methods.paths import change_count, path_result
from cpbackend.methods.regression.breaks import BreakSearch
from cpbackend.methods.regression.data import Regression, as_regression, beside
from cpbackend.methods.regression.design import Design, Fit
from cpbackend.methods.regression.exact import TRIM, TRIMMED, ExactSearch
from cpbackend.methods.regression.inference import NOISES, Noise
from cpbackend.methods.regression.sample import Split
from cpbackend.methods.regression.segment_models import model_of, separate_fits, sparse_fit
from cpbackend.methods.regression.split_tests import (
    Verdict,
    cusum_limit_test,
    cusum_test,
    limit_constants,
    search_tail,
)
from cpbackend.result import NO_CHANGE, Changes, Flag, Segmentation
from cpbackend.solvers.bellman import Path

METHODS = ("adaptive_lasso", "least_squares", "scad", "mcp", "exact")
TESTS = ("cusum", "chi2", "none")

NOT_CONVERGED = Flag(
    "not_converged",
    "The penalised solver stopped short of its tolerance, so it may have missed a change. "
    'Try fewer blocks, or method="least_squares".',
)
NOT_SIGNIFICANT = Flag(
    "not_significant", "The test does not reject at level alpha: there is no evidence of a change."
)


@supports()
def regression_breaks(
    X: Any,
    y: Any,
    *,
    method: str = "adaptive_lasso",
    test: str = "cusum",
    n_blocks: int | None = None,
    alpha: float = 0.05,
    min_size: int | None = None,
    select_variables: bool = False,
    noise: str = "auto",
    prewhiten: bool = True,
    n_changes: int | None = None,
    fixed: Any = None,
) -> Segmentation:
    """Find where the coefficients of ``y[i] = X[i] @ beta + noise`` change.

    ``method="exact"`` is least squares over all partitions. The other methods cut the rows into
    blocks and pick those where the coefficients seem to step, in time linear in n. Each such change
    is placed to the row by least squares, and kept if it passes ``test`` between its neighbours.
    The answer does not depend on the units of y or of any predictor.

    Parameters
    ----------
    X : array_like, shape (n, q) or (n,)
        The predictors, used as given: for an intercept, include a column of ones.
    y : array_like, shape (n,)
        The response.
    method : {"adaptive_lasso", "least_squares", "scad", "mcp", "exact"}
        "least_squares" compares nearby blocks, and the next two and the default penalise the steps
        between blocks. "exact" takes no ``test``, ``n_blocks`` or ``select_variables``.
    test : {"cusum", "chi2", "none"}
        "cusum" is `regression_cusum_test`. "chi2" is Wald's test with one noise variance for all
        rows. "none", for samples too short to test, returns the steps of a penalised fit as
        they are, at the edges of blocks.
    n_blocks : int, optional
        Changes should be about two blocks apart or more. By default several numbers are tried,
        the fit of least penalised RSS is kept, and a segment that still fails the test is split.
    alpha : float
        The level for all tests together: about the most that the chance of a false change can be.
    min_size : int, optional
        The fewest rows in a segment; by default ``q + 1``, and for "exact" 15% of the rows if that
        is more. It does not go with ``test="none"``.
    select_variables : bool
        Also find which coefficients are zero, and which stay the same across each change.
    noise : {"auto", "white", "robust", "hac"}
        What tests, intervals and standard errors assume. "white" is independent errors of one
        variance. "robust" allows serial correlation and uneven variance. "auto" is "white" if the
        residuals show neither, and otherwise "robust". "hac" is Bai and Perron's kernel estimate,
        which rejects too often in short segments.
    prewhiten : bool
        Whether "hac" first fits a VAR(1).
    n_changes : int, optional
        For "exact". By default, the largest count at which every change is significant.
    fixed : array_like of shape (n, p), or list of names or numbers, optional
        For "exact": predictors whose coefficients do not change. A list picks columns of X. The
        columns of an array follow those of X in the result.

    Returns
    -------
    Segmentation
        With ``coefficients`` and ``standard_errors``, ``(K + 1, q)``, ``rss``, the ``noise`` that
        was used, ``statistics``, ``pvalues`` and ``intervals`` if there was a test, and the flag
        ``unidentified``. "exact" adds ``path``, ``sup_f``, ``sequential_f``, ``sequential_pvalues``
        and the flag ``trimmed``; the others add ``converged`` and the flag ``not_converged``.

    References
    ----------
    Shi, Wu and Jin (2011), sections 3, 4.3 and 5.2, and equation 14; Bai and Perron (1998, 2003).

    Examples
    --------
    >>> import cpbackend as cpb
    >>> X = [[1, t % 7] for t in range(60)]
    >>> y = [2 + (3 if t < 25 else -1) * (t % 7) for t in range(60)]
    >>> result = cpb.regression_breaks(X, y)
    >>> result.changepoints
    array([25])
    >>> result.coefficients.round(6)
    array([[ 2.,  3.],
           [ 2., -1.]])
    """
    method, test = choice(method, "method", METHODS), choice(test, "test", TESTS)
    alpha = number(alpha, "alpha", 0, 1, strict=True)
    for name, switch in (("select_variables", select_variables), ("prewhiten", prewhiten)):
        if switch not in (True, False):
            raise TypeError(f"{name} must be True or False, not {switch!r}.")
    asked = Noise(choice(noise, "noise", NOISES), prewhiten)
    if not prewhiten and noise != "hac":
        raise ValueError('prewhiten applies only with noise="hac".')
    if method == "exact":
        if test != "cusum" or n_blocks is not None or select_variables:
            raise ValueError('method="exact" takes no test, n_blocks or select_variables.')
        return _exact(as_regression(X, y, fixed), asked, n_changes, min_size, alpha)
    if n_changes is not None or fixed is not None:
        raise ValueError('n_changes and fixed need method="exact".')
    if test == "none" and method == "least_squares":
        raise ValueError('method="least_squares" needs a test. Pass test="cusum" or "chi2".')
    if test == "none" and min_size is not None:
        raise ValueError('min_size does not apply with test="none". Set n_blocks instead.')
    regression = as_regression(X, y)
    n, q = regression.X.n, regression.X.d
    margin = q + 1 if min_size is None else integer(min_size, "min_size", q)
    least = max(margin, q + 1)
    regression.require_rows(2 * least, f"for two segments of {least} with {q} predictor(s)")

    data = regression.windows(margin)
    if n_blocks is not None:
        n_blocks = integer(n_blocks, "n_blocks", 2, n)
        if method == "least_squares" and n_blocks > n // q:
            raise ValueError(
                f'n_blocks must be at most {n // q} with method="least_squares", which fits {q} '
                "coefficients in each block. Pass fewer blocks, or another method."
            )
    search = BreakSearch(data, method, test, alpha)
    breaks = search.with_best_blocks() if n_blocks is None else search.with_blocks(n_blocks)
    design, segments = regression.design, regression.segments(breaks.points)
    used = regression.noise(asked, segments)
    if used.kind != "white" and test != "none":
        breaks = search.retested(breaks, partial(_retest, design, used, margin))
        segments = regression.segments(breaks.points)
    if select_variables:
        model = sparse_fit(data, design, breaks.points, used)
    else:
        model = separate_fits(segments, used)
    converged = breaks.converged and model.converged
    changes = _changes(design, used, breaks.points, breaks.verdicts)
    flags = {NOT_CONVERGED: not converged}
    return regression.result("regression_breaks", changes, model, used, flags, converged=converged)


def _exact(
    regression: Regression, asked: Noise, n_changes: int | None, min_size: int | None, alpha: float
) -> Segmentation:
    design, X, q = regression.design, regression.X, len(regression.changing)
    margin = max(int(TRIM * X.n), X.d + 1) if min_size is None else integer(min_size, "min_size", q)
    least = max(2 * margin, X.d + q + 1)
    regression.require_rows(least, f"for two segments of {margin} with {X.d} predictor(s)")
    count = None if n_changes is None else change_count(n_changes, X, margin)
    xp = namespace(design.Y)
    xp.empty(2**21)  # once it has freed so much at once, glibc keeps the memory of the tiles
    search = ExactSearch(design, margin, count)
    if asked.kind == "auto":
        asked = regression.noise(asked, [search.fit(search.count(Noise("white"), alpha))])
    count = search.count(asked, alpha)

    counts = range(search.longest + 1)
    fits = [search.fit(k) for k in counts]
    sequential = xp.reshape([search.sequential(k, asked) for k in counts[:-1]], (-1, 2))
    result = regression.result(
        "regression_breaks",
        search.changes(count, asked),
        model_of(Fit(design, search.points(count)), asked),
        asked,
        {TRIMMED: search.is_trimmed(count)},
        sup_f=xp.asarray([asked.test(fits[k]).statistic / k for k in counts[1:]]),
        sequential_f=sequential[:, 0],
        sequential_pvalues=sequential[:, 1],
    )
    points = xp.stack([pad(search.points(k), after=counts[-1] - k, value=X.n) for k in counts])
    path = Path(points, xp.asarray([fit.rss for fit in fits]) * regression.units[-1] ** 2)
    whole = path_result(result.method, X, beside(X, path), valid=result.valid, flags={})
    return replaced(result, path=whole.path)


def _retest(design: Design, noise: Noise, margin: int, split: Split) -> Verdict:
    """The test of a window's best split under errors that are not white."""
    if split.gain <= 0:
        return Verdict(0.0, 1.0)
    test = noise.test(design.between(split.start, split.start + split.size, split.point))
    tail = search_tail(float(test.level), split.size, float(test.freedom), margin)
    return Verdict(float(test.statistic), min(noise.allowance * tail, 1.0))


def _changes(
    design: Design, noise: Noise, points: list[int], verdicts: list[Verdict] | None
) -> Changes:
    xp, edges = namespace(design.Y), [0, *points, design.n]
    places = xp.asarray(points or [NO_CHANGE])  # a result has a slot
    if verdicts is None:
        return Changes(places)
    windows = zip(edges, edges[1:], edges[2:], strict=False)
    ends = [noise.interval(design.between(a, b, k)) + a for a, k, b in windows]
    statistics, pvalues = xp.asarray(verdicts or [Verdict(0.0, 1.0)]).T
    return Changes(places, statistics, pvalues, xp.asarray(ends or [(0, 0)]))


@supports()
def regression_cusum_test(
    X: Any, y: Any, *, alpha: float = 0.05, calibration: str = "finite", noise: str = "auto"
) -> Segmentation:
    """Test for one change in the coefficients of a regression, in time linear in n.

    The statistic is the largest ``n * (RSS - RSS[k]) / RSS``, where ``RSS[k]`` is that of separate
    regressions before and after row k, and each side has at least q rows. Like `locate`, this
    returns the best place whether or not it is significant: read ``pvalues``, or the flag
    ``not_significant``. Only an exact fit gives no change point.

    Parameters
    ----------
    X : array_like, shape (n, q) or (n,)
        The predictors, used as given: for an intercept, include a column of ones.
    y : array_like, shape (n,)
        The response.
    alpha : float
        The level at which the flag is set.
    calibration : {"finite", "limit"}
        "limit" is the paper's Gumbel limit, which rejects far too often unless q is small.
        "finite" approximates the tail at the actual n and q.
    noise : {"auto", "white", "robust", "hac"}
        As in `regression_breaks`. Unless it is "white", the statistic is Wald's at the same place.

    Returns
    -------
    Segmentation
        With ``statistics``, ``pvalues``, ``intervals``, the ``statistic`` at each place, the
        ``coefficients``, ``standard_errors`` and ``rss`` of the split fit, the ``noise`` that was
        used, and the flags ``not_significant`` and ``unidentified``.

    References
    ----------
    Shi, Wu and Jin (2011), appendix A.1.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> result = cpb.regression_cusum_test([1] * 10, [0, 1, 0, 1, 0, 1, 7, 8, 7, 8])
    >>> result.changepoints, result.pvalues < 0.001
    (array([6]), array([ True]))
    """
    alpha = number(alpha, "alpha", 0, 1, strict=True)
    calibration = choice(calibration, "calibration", ("finite", "limit"))
    asked = Noise(choice(noise, "noise", NOISES))
    regression = as_regression(X, y)
    n, q = regression.X.n, regression.X.d
    regression.require_rows(2 * q + 1, f"to test two regressions on {q} predictor(s)")
    if calibration == "limit" and limit_constants(n, q)[1] <= 0:
        raise ValueError(
            f'calibration="limit" is undefined for {n} rows and {q} predictor(s). Use "finite".'
        )

    design, (split, gains) = regression.design, regression.windows(q).profile()
    used = regression.noise(asked, [Fit(design, [split.point])])
    is_white = used.kind == "white"
    verdict = cusum_test(split, margin=q) if is_white else _retest(design, used, q, split)
    if calibration == "limit":
        verdict = cusum_limit_test(split, verdict.statistic)
    points, verdicts = ([split.point], [verdict]) if verdict.statistic > 0 else ([], [])
    return regression.result(
        "regression_cusum_test",
        _changes(design, used, points, verdicts),
        separate_fits(regression.segments(points), used),
        used,
        {NOT_SIGNIFICANT: verdict.pvalue > alpha},
        statistic=gains * (verdict.statistic / split.gain if points else 0.0),
    )
