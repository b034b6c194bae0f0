"""Linear recursions along the first axis, of row vectors x and of matrices X.

    x[t] = x[t-1] A[t] + b[t]        X[t] = A[t]' X[t-1] A[t] + C[t]

Two such maps make a third, so an eager library need not pay for a call at every row.
"""

from collections.abc import Callable
from math import prod
from operator import itemgetter
from typing import Any

from cpbackend.backend.basics import arange, namespace
from cpbackend.backend.control import scan
from cpbackend.backend.engines.dispatch import engine
from cpbackend.backend.trees import tree_leaves, tree_map
from cpbackend.backend.types import Array, Tree

#: A, b and C. Where C is None, so is X.
Map = tuple[Array, Array, Array]
State = tuple[Array, Array]

#: With this many values in each A, the arithmetic outweighs the calls, and halving would double it.
_WIDE = 1024


def linear_recursion(
    system: Callable[[Any], Map],
    keep: Callable[[Array, Array, Any], Any],
    rows: Tree,
    *,
    backwards: bool,
) -> Any:
    """``keep(x, X, row)`` for each of the ``rows``, from zero, with the maps ``system(row)``.

    Both functions get one row or a block of them, so that only a block's matrices are ever held.
    """
    runner, n = engine(rows), tree_leaves(rows)[0].shape[0]
    xp = runner.xp

    def ordered(tree: Tree) -> Tree:
        return tree_map(lambda x: xp.flip(x, axis=0), tree) if backwards else tree

    def step(state: State, row: Tree) -> tuple[State, Tree]:
        state = _after(state, system(row))
        return state, keep(*state, row)

    first = system(_at(rows, 0))
    state = tree_map(xp.zeros_like, first[1:])
    if runner.compiles:
        return scan(step, state, rows, reverse=backwards)[1]
    # A step holds about sixteen copies of its maps.
    rows, kept = ordered(rows), []
    length = max(runner.block_size // (16 * prod(first[0].shape)), 1)
    for start in range(0, n, length):
        block = _at(rows, slice(start, min(start + length, n)))
        states = _states(state, system(block))
        kept.append(keep(*states, block))
        state = _at(states, -1)
    return ordered(tree_map(lambda *parts: xp.concat(parts), *kept))


def _states(state: State, maps: Map) -> State:
    """After each of the ``maps``: first after each pair of them, and then between (Blelloch)."""
    xp, (n, *shape) = namespace(maps[0]), maps[0].shape
    if n < 8 or (prod(shape) >= _WIDE and not engine(maps).steps_are_costly):
        return scan(lambda before, own: (_after(before, own),) * 2, state, maps)[1]
    first, second = _at(maps, slice(0, n - 1, 2)), _at(maps, slice(1, n, 2))
    odd = _states(state, (first[0] @ second[0], *_after(first[1:], second)))
    before = tree_map(lambda x, y: xp.concat([x[None, ...], y[: (n - 1) // 2, ...]]), state, odd)
    even, rows = _after(before, _at(maps, slice(0, n, 2))), arange(0, n, maps[0])
    places = rows // 2 + rows % 2 * ((n + 1) // 2)
    return tree_map(lambda x, y: xp.take(xp.concat([x, y]), places, axis=0), even, odd)


def _after(state: State, own: Map) -> State:
    (x, X), (A, b, C) = state, own
    return x @ A + b, None if C is None else A.mT @ (X @ A) + C


def _at(tree: Tree, rows: int | slice) -> Tree:
    return tree_map(itemgetter((rows, ...)), tree)
