"""Rows of a table that each need a different amount of work, on NumPy or under a JAX trace.

NumPy does what is needed and no more. A trace has fixed shapes, so it does all and masks the rest.
"""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import TypeVar

import numpy as np

from cpbackend.backend.basics import arange, between, full, namespace
from cpbackend.backend.control import cond, while_loop
from cpbackend.backend.trees import tree_map
from cpbackend.backend.types import Array, Tree

S = TypeVar("S")


def marked(mask: Array) -> Array:
    """The places that each row of ``mask``, ``(C, n)``, marks: ``(C, K)``, padded with n.

    K is at least 1. Under a trace it is n.
    """
    xp, (count, n) = namespace(mask), mask.shape
    if not isinstance(mask, np.ndarray):
        return xp.sort(xp.where(mask, arange(0, n, mask), n), axis=-1, stable=False)
    rows, places = np.divmod(np.flatnonzero(mask), n)
    lengths = np.bincount(rows, minlength=count)
    table = np.full((count, lengths.max(initial=1)), n)
    table[np.arange(table.shape[1]) < lengths[:, None]] = places
    return table


def widest(mask: Array) -> int:
    """The most places that a row of ``mask`` marks, and at least 1. Under a trace it is all."""
    return int(mask.sum(axis=1).max(initial=1)) if isinstance(mask, np.ndarray) else mask.shape[1]


def picked(table: Array, places: Array) -> Array:
    """``table[c, places[c, k]]``. A place beyond either end gets the value at that end."""
    xp, n = namespace(table), table.shape[1]
    places = between(places, 0, n - 1)
    if isinstance(table, np.ndarray):
        return table.ravel().take(places + n * np.arange(len(table))[:, None])
    return xp.take_along_axis(table, places, axis=1)


def greatest(values: Array, places: Array, n: int, least: float) -> Array:
    """At each of n places in each row, the greatest of ``least`` and the ``values`` put there.

    ``values`` and ``places`` are ``(C, K)``. What is put at n is dropped.
    """
    rows = arange(0, values.shape[0], places)[:, None]
    table = full((values.shape[0], n + 1), least, values)
    if not isinstance(table, np.ndarray):
        return table.at[rows, places].max(values)[:, :n]
    np.maximum.at(table.ravel(), (places + (n + 1) * rows).ravel(), values.ravel())
    return table[:, :n]


def peaks(values: Array, groups: Array, count: int) -> tuple[Array, Array]:
    """The greatest of the ``values``, ``(C, n)``, in each of ``count`` groups; and its first place.

    An empty group has the place n.
    """
    xp, n = namespace(values), values.shape[1]
    top = greatest(values, groups, count, -xp.inf)
    places = marked((values == picked(top, groups)) & (groups < count))
    owners = xp.where(places < n, picked(groups, places), count)
    return top, -greatest(-places, owners, count, -n)


def cells(places: Array, n: int) -> Array:
    """For each row, the slot of the nearest of some ``places``, which are padded with n."""
    xp = namespace(places)
    starts = xp.where(places[:, 1:] < n, (places[:, :-1] + places[:, 1:]) // 2 + 1, n)
    return xp.cumulative_sum(greatest(xp.ones_like(starts), starts, n, 0), axis=1)


def while_any(
    going: Callable[[S], Array], step: Callable[..., S], most: Array, state: S, *args: Tree
) -> S:
    """Each row takes ``step(state, *args)`` while it is ``going``, and at ``most`` so many times.

    Every array has the axis of the rows first, and ``step`` treats each row alone.
    """
    xp, mask = namespace(most), going(state)
    if not isinstance(mask, np.ndarray):

        def masked(loop: tuple[Array, S]) -> tuple[Array, S]:
            return loop[0] - 1, chosen(going(loop[1]), step(loop[1], *args), loop[1])

        return while_loop(lambda x: (x[0] > 0) & xp.any(going(x[1])), masked, (most, state))[1]
    first, rows, ended = state, np.arange(len(mask)), []
    for done in range(most):
        if not mask.any():
            break
        if not mask.all():
            ended += [tree_map(itemgetter(~mask), (rows, state))] if done else []
            rows, state, args = tree_map(itemgetter(mask), (rows, state, args))
        mask = going(state := step(state, *args))

    def joined(old: np.ndarray, *parts: np.ndarray) -> np.ndarray:
        whole = old.copy()
        for own, part in zip((rows, *(x[0] for x in ended)), parts, strict=True):
            whole[own] = part
        return whole

    is_whole = len(rows) == len(going(first))
    return state if is_whole else tree_map(joined, first, state, *(x[1] for x in ended))


def chosen(mask: Array, new: S, old: S) -> S:
    """``new`` in the rows that ``mask`` marks, and ``old`` in the rest."""
    xp = namespace(mask)
    if isinstance(mask, np.ndarray) and (mask.all() or not mask.any()):
        return new if mask.all() else old
    return tree_map(
        lambda a, b: xp.where(xp.reshape(mask, (-1,) + (1,) * (a.ndim - 1)), a, b), new, old
    )


def quantiles(values: Array, mask: Array, shares: Array | float) -> Array:
    """Of the ``values`` that ``mask`` marks in each row, ``(C, q)``; 0 in a row that has none."""
    xp, count = namespace(values), namespace(values).count_nonzero(mask, axis=1)[:, None]
    ordered = xp.sort(xp.where(mask, values, xp.inf), axis=1, stable=False)
    return xp.where(count > 0, picked(ordered, xp.astype(count * shares - 0.5, count.dtype)), 0.0)


def switch(index: Array | int, branches: Sequence[Callable[..., S]], *args: Tree) -> S:
    """``branches[index](*args)``, for the index of a `fori_loop`."""
    first, *rest = branches
    if not rest:
        return first(*args)
    return cond(index == 0, lambda: first(*args), lambda: switch(index - 1, rest, *args))
