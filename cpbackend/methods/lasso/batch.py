"""Batches of group fused LASSO problems.

On NumPy the portable solver is a Python loop over the batch. With Numba a large batch, or a long
panel, goes to a kernel first, and the loop gets only the problems that the kernel gave up.
"""

from collections.abc import Callable
from functools import partial
from math import prod
from operator import itemgetter
from typing import TypeVar

from cpbackend.backend import (
    Array,
    astype,
    each_problem,
    kernel_choice,
    namespace,
    tree_leaves,
    tree_map,
)
from cpbackend.methods.lasso.working_set import (
    Solution,
    attainable,
    relative_gap,
    solve,
)

R = TypeVar("R")


def solve_each(Y: Array, radii: Array, start: Array, *, tol: float, max_iter: int) -> Solution:
    """`solve` for ``Y`` of shape ``(..., n, d)``."""
    one, batch = partial(solve, tol=tol, max_iter=max_iter), tuple(Y.shape[:-2])
    if (kernel := kernel_choice.for_lasso(Y)) is None:
        return each_problem(one, batch, Y, radii, start)
    Y, radii, start = args = _flattened(batch, Y, radii, start)
    tol = attainable(tol, radii)
    tried = kernel.attempt(Y, radii, start, tol=tol, max_iter=max_iter, fits=False)
    z, norms = tried.multipliers, tried.norms
    gap = relative_gap(z, norms, tried.rss, radii)
    solution = Solution(z, z * norms, tried.rss, gap, tried.solved & (gap <= tol), tried.rounds)
    return _completed(solution, solution.converged, one, args, batch)


def fit_each(
    one: Callable[[Array, Array, Array], tuple[Array, Array]],
    Y: Array,
    lam: Array,
    weights: Array,
    *,
    tol: float,
    max_iter: int,
) -> tuple[Array, Array]:
    """``one(Y, lam, weights)``, which gives a fit and whether it converged, over a batch."""
    xp, batch = namespace(Y), tuple(Y.shape[:-2])
    # The taut string, which `one` tries on a single series, is faster still.
    if Y.shape[-1] == 1 or (kernel := kernel_choice.for_lasso(Y)) is None:
        return each_problem(one, batch, Y, lam, weights)
    Y, lam, weights = args = _flattened(batch, Y, lam, weights)
    radii, tol = lam[:, None] / weights, attainable(tol, weights)
    tried = kernel.attempt(Y, radii, xp.zeros_like(radii), tol=tol, max_iter=max_iter, fits=True)
    return _completed((astype(tried.fits, Y.dtype), tried.solved), tried.solved, one, args, batch)


def _flattened(batch: tuple[int, ...], *arrays: Array) -> tuple[Array, ...]:
    return tuple(namespace(x).reshape(x, (prod(batch), *x.shape[len(batch) :])) for x in arrays)


def _completed(
    results: R, done: Array, one: Callable[..., R], args: tuple[Array, ...], batch: tuple[int, ...]
) -> R:
    """The kernel's ``results`` in the shape of the batch, with ``one`` filling in the rest."""
    xp = namespace(done)
    for index in xp.nonzero(~done)[0]:
        result = one(*map(itemgetter(index), args))
        for whole, part in zip(tree_leaves(results), tree_leaves(result), strict=True):
            whole[index] = part
    return tree_map(lambda x: xp.reshape(x, (*batch, *x.shape[1:])), results)
