"""The group fused LASSO at one penalty, along many, and at one that gives a number of changes.

Each function takes a batch: ``Y`` is ``(..., n, d)`` and ``weights`` is ``(..., n - 1)``.
"""

from functools import partial
from operator import itemgetter

from cpbackend.backend import (
    Array,
    compiled,
    each_problem,
    full,
    namespace,
    record,
    scan,
    tree_map,
    while_loop,
    zeros,
)
from cpbackend.backend.small import sequential
from cpbackend.methods.lasso.batch import solve_each
from cpbackend.methods.lasso.working_set import Solution, attainable
from cpbackend.solvers.proximal import row_norms
from cpbackend.solvers.steps import correlations

#: The search lowers the penalty by this factor until it has enough changes, and then bisects.
_DESCENT = 0.7


@sequential(axes=2)
@compiled
def solve_path(
    Y: Array, weights: Array, lams: Array, *, tol: float, max_iter: int
) -> tuple[Solution, ...]:
    """A solution for each penalty of ``lams``, ``(..., L)``, each started from the one before."""
    xp = namespace(Y)

    def step(start: Array, lam: Array) -> tuple[Array, Solution]:
        solution = solve_each(Y, lam[..., None] / weights, start, tol=tol, max_iter=max_iter)
        return solution.multipliers, solution

    stacked = scan(step, xp.zeros_like(weights), xp.moveaxis(lams, -1, 0))[1]
    return tuple(tree_map(itemgetter((i, ...)), stacked) for i in range(lams.shape[-1]))


@sequential(axes=2)
@compiled
def solve_for_count(
    Y: Array, weights: Array, *, count: int, tol: float, max_iter: int
) -> tuple[Array, Solution]:
    """A penalty that gives ``count`` changes, and its solution.

    Failing that, the fewest changes above ``count`` that the search met, or else the most below.
    """
    search = partial(_search, count=count, tol=tol, max_iter=max_iter)
    return each_problem(search, tuple(Y.shape[:-2]), Y, weights)


@record
class _Search:
    trial: Array  #: the next penalty to try
    low: Array  #: a penalty with too many changes, or 0
    high: Array  #: a penalty with too few
    best: tuple[Array, Solution]
    miss: Array  #: how badly the best misses the count
    start: Array
    going: Array


def _search(
    Y: Array, weights: Array, *, count: int, tol: float, max_iter: int
) -> tuple[Array, Solution]:
    xp, n = namespace(Y), Y.shape[0]
    narrowest = 1 + 8 * attainable(tol, Y)
    entries = row_norms(correlations(Y, weights))
    largest = xp.max(entries)
    # Above the second largest entry, a lone change can only be at the largest (Proposition 5.1).
    second = xp.max(xp.where(entries < largest, entries, 0.0))
    first = xp.minimum((largest + second) / 2, largest / narrowest) if count else largest
    # Below this penalty every step in the data is a change already.
    steps = row_norms(Y[1:, :] - Y[:-1, :])
    least = xp.min(xp.where(steps > 0, steps, xp.inf)) * xp.min(weights) / 4
    least = xp.maximum(least, xp.finfo(Y.dtype).eps ** 2 * largest)

    def step(now: _Search) -> _Search:
        solution = solve_each(Y, now.trial / weights, now.start, tol=tol, max_iter=max_iter)
        surplus = xp.astype(xp.count_nonzero(solution.multipliers > 0), xp.int32) - count
        miss = xp.where(surplus >= 0, surplus, n - surplus)
        best = tree_map(partial(xp.where, miss < now.miss), (now.trial, solution), now.best)
        low = xp.where(surplus > 0, now.trial, now.low)
        high = xp.where(surplus > 0, now.high, now.trial)
        trial = xp.where(low > 0, (low + high) / 2, _DESCENT * high)
        going = (miss > 0) & xp.where(low > 0, high > narrowest * low, high > least)
        return _Search(
            trial, low, high, best, xp.minimum(miss, now.miss), solution.multipliers, going
        )

    nothing, zero, unbeaten = xp.zeros_like(weights), zeros((), Y), full((), 2 * n, Y, xp.int32)
    blank = Solution(nothing, nothing, zero, zero, zero > 0, zeros((), unbeaten))
    start = _Search(first, zero, largest, (first, blank), unbeaten, nothing, zero == 0)
    return while_loop(lambda now: now.going, step, start).best
