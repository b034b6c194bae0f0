"""Vectors of fixed length that are only partly in use, and how to avoid paying for the rest."""

from collections.abc import Callable
from typing import TypeVar

from cpbackend.backend.basics import arange, astype, namespace
from cpbackend.backend.engines.dispatch import engine
from cpbackend.backend.trees import tree_map
from cpbackend.backend.types import Array

T = TypeVar("T")


def slots_in_use(mask: Array) -> int:
    """A length, at least one, that holds as many slots as ``mask`` marks.

    Where shapes are compiled, it is the length of the mask. Problems that run in lockstep get one
    more than any needs, and their results are lengthened by repeating that unused slot.
    """
    return engine(mask).slots_in_use(mask)


def where_needed(mask: Array, function: Callable[[T], Array], rows: T, otherwise: float) -> Array:
    """``function(rows)`` in the rows that ``mask`` marks, and ``otherwise`` in the rest.

    ``rows`` is a tree of arrays whose first axis is the mask's, and ``function`` treats each row
    alone. It may be given unmarked rows too.
    """
    xp, count = namespace(mask), slots_in_use(mask)
    if 2 * count > mask.shape[0]:
        found = function(rows)
    else:
        chosen = xp.argsort(astype(~mask, xp.int8))[:count]
        found = function(tree_map(lambda x: xp.take(x, chosen, axis=0), rows))
        places = xp.cumulative_sum(astype(mask, arange(0, 0, mask).dtype)) - 1
        found = xp.take(found, xp.maximum(places, 0), axis=0)
    return xp.where(xp.reshape(mask, (-1,) + (1,) * (found.ndim - 1)), found, otherwise)
