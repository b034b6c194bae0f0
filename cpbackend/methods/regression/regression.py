"""Changes in the coefficients of a linear regression."""

from typing import Any

from cpbackend.capabilities import supports
from cpbackend.inputs.arguments import choice, integer, number
from cpbackend.methods.regression.breaks import BreakSearch
from cpbackend.methods.regression.data import as_regression
from cpbackend.methods.regression.segment_models import separate_fits, sparse_fit
from cpbackend.methods.regression.split_tests import cusum_limit_test, cusum_test, limit_constants
from cpbackend.result import Flag, Segmentation

METHODS = ("adaptive_lasso", "least_squares", "scad", "mcp")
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
) -> Segmentation:
    """Find where the coefficients of ``y[i] = X[i] @ beta + noise`` change.

    The rows are cut into blocks, and ``method`` picks the blocks where the coefficients seem to
    step. Each such change is placed to the row by least squares, and kept if it passes ``test``
    between its neighbours. The noise is taken to be independent over time. The answer does not
    depend on the units of y or of any predictor.

    Parameters
    ----------
    X : array_like, shape (n, q) or (n,)
        The predictors, used as given: for an intercept, include a column of ones.
    y : array_like, shape (n,)
        The response.
    method : {"adaptive_lasso", "least_squares", "scad", "mcp"}
        "least_squares" compares nearby blocks. The others penalise the steps between blocks.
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
        The fewest rows in a segment; by default ``q + 1``. It does not go with ``test="none"``.
    select_variables : bool
        Also find which coefficients are zero, and which stay the same across each change.

    Returns
    -------
    Segmentation
        With ``coefficients`` and ``standard_errors``, ``(K + 1, q)``, ``rss`` and ``converged``,
        ``statistics`` and ``pvalues`` if there was a test, and the flags ``unidentified`` and
        ``not_converged``.

    References
    ----------
    Shi, Wu and Jin (2011), sections 3, 4.3 and 5.2, and equation 14.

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
    if select_variables not in (True, False):
        raise TypeError(f"select_variables must be True or False, not {select_variables!r}.")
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
    model = (sparse_fit if select_variables else separate_fits)(data, breaks.points)
    converged = breaks.converged and model.converged
    return regression.result(
        "regression_breaks",
        breaks.points,
        breaks.verdicts,
        model,
        {NOT_CONVERGED: not converged},
        converged=converged,
    )


@supports()
def regression_cusum_test(
    X: Any, y: Any, *, alpha: float = 0.05, calibration: str = "finite"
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

    Returns
    -------
    Segmentation
        With ``statistics``, ``pvalues``, the ``statistic`` at each place, the ``coefficients``,
        ``standard_errors`` and ``rss`` of the split fit, and the flags ``not_significant`` and
        ``unidentified``.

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
    regression = as_regression(X, y)
    n, q = regression.X.n, regression.X.d
    regression.require_rows(2 * q + 1, f"to test two regressions on {q} predictor(s)")
    if calibration == "limit" and limit_constants(n, q)[1] <= 0:
        raise ValueError(
            f'calibration="limit" is undefined for {n} rows and {q} predictor(s). Use "finite".'
        )

    data = regression.windows(q)
    split, gains = data.profile()
    verdict = cusum_test(split, margin=q) if calibration == "finite" else cusum_limit_test(split)
    points, verdicts = ([split.point], [verdict]) if verdict.statistic > 0 else ([], [])
    return regression.result(
        "regression_cusum_test",
        points,
        verdicts,
        separate_fits(data, points),
        {NOT_SIGNIFICANT: verdict.pvalue > alpha},
        statistic=gains * (verdict.statistic / split.gain if points else 0.0),
    )
