"""Recursions along the last axis, cut into chunks of rows that run side by side.

An eager library pays for each call however small its arrays are, so it does better to take √n wide
steps than n narrow ones. A compiled loop has no such cost, and is left whole.
"""

from collections.abc import Callable
from math import isqrt, prod
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np

from cpbackend.backend.basics import identity, namespace, pad, zeros
from cpbackend.backend.control import scan
from cpbackend.backend.engines.dispatch import engine
from cpbackend.backend.trees import tree_leaves, tree_map
from cpbackend.backend.types import Array, Tree

S = TypeVar("S")

#: The values in a state that stays in the cache, along with what a step makes of it.
_CACHED_VALUES = 2**16
#: Chunks take a second pass and must be joined, which fewer than this do not repay.
_LEAST_CHUNKS = 12


def chunk_count(state: Tree, rows: Tree) -> int:
    """Into how many chunks to cut the ``rows`` of a recursion on this ``state``."""
    size = sum(prod(x.shape) for x in tree_leaves(state))
    count = min(isqrt(_length(rows)), _CACHED_VALUES // max(size, 1))
    return 1 if engine(rows).compiles or count < _LEAST_CHUNKS else count


def scan_chunks(
    step: Callable[[S, Tree], tuple[S, Tree]], states: S, rows: Tree, count: int
) -> tuple[S, Tree]:
    """`scan` along the last axis of ``rows``, in ``count`` chunks that each have a state.

    The last axis of ``states``, and of what ``step`` gets and emits, is that of the chunks. An
    array with one row serves for all rows. The others are padded with zeros to fill the chunks.
    """
    xp, n = namespace(tree_leaves(rows)[0]), _length(rows)
    length = -(-n // count)

    def cut(x: Array) -> Array | None:
        if x.shape[-1] < n:
            return None
        x = pad(x, after=count * length - n) if count * length > n else x
        return xp.moveaxis(xp.reshape(x, (*x.shape[:-1], count, length)), -1, 0)

    def joined(x: Array) -> Array:
        x = xp.moveaxis(xp.broadcast_to(x, (*x.shape[:-1], count)), 0, -1)
        return xp.reshape(x, (*x.shape[:-2], count * length))[..., :n]

    def on_whole_row(states: S, row: Tree) -> tuple[S, Tree]:
        return step(states, tree_map(lambda fixed, x: fixed if x is None else x, rows, row))

    states, emitted = scan(on_whole_row, states, tree_map(cut, rows))
    return states, tree_map(joined, emitted)


def unknown_starts(first: Any, count: int) -> Any:
    """Zero in each of ``count`` chunks, and k more columns that follow each entry of its start.

    ``first`` is a named tuple of a mean, ``(m, k, ..., 1)``, and a covariance.
    """
    mean, covariance = tree_map(lambda x: zeros((*x.shape[:-1], count), x), first)
    xp, k = namespace(mean), mean.shape[1]
    units = xp.reshape(identity(k, mean), (k, k, *[1] * (mean.ndim - 2))) + mean[0, ...]
    return type(first)(xp.concat([mean, units]), covariance)


def true_starts(first: Any, ends: Any, evidence: Array) -> Any:
    """The Gaussian state at the start of each chunk (Särkkä and García-Fernández 2021).

    A chunk takes x to ``A x + b``, with covariance C: its ``ends`` from `unknown_starts`. The
    ``evidence`` of its rows about x is their score η above minus their information J.
    """
    xp, (m, k) = namespace(first.mean), first.mean.shape[:2]

    def join(state: Any, chunk: Any) -> tuple[Any, Any]:
        (a, P), ((means, C), evidence) = state, chunk
        score, J = evidence[..., :m, :], -evidence[..., m:, :]
        P = xp.linalg.solve(identity(k, P) + P @ J, P)
        a = a + (score - a @ J) @ P
        b, A = means[..., :m, :], means[..., m:, :]
        return type(first)(a @ A + b, A.mT @ P @ A + C), state

    axes = (0, 1, -1), (-2, -1, 0)
    state, *chunks = tree_map(lambda x: xp.moveaxis(x, *axes), (first, ends, evidence))
    starts = scan(join, tree_map(lambda x: x[0, ...], state), tuple(chunks))[1]
    return tree_map(lambda x: xp.moveaxis(x, *axes[::-1]), starts)


def _length(rows: Tree) -> int:
    return max(x.shape[-1] for x in tree_leaves(rows))


def in_blocks(function: Callable[..., S], size: int, *args: Tree) -> S:
    """``function`` of channels, the first axis of ``args``, whose states have ``size`` values each.

    NumPy takes as many channels at a time as the cache holds.
    """
    first, most = tree_leaves(args)[0], max(_CACHED_VALUES // size, 1)
    if not isinstance(first, np.ndarray) or len(first) <= most:
        return function(*args)
    blocks = (tree_map(itemgetter(slice(c, c + most)), args) for c in range(0, len(first), most))
    return tree_map(lambda *parts: np.concat(parts), *(function(*block) for block in blocks))
