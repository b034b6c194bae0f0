"""Branches and loops that part the lanes, and join them again."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from cpbackend.backend.engines.dispatch import ENGINES
from cpbackend.backend.engines.portable import Engine
from cpbackend.backend.lanes import functions
from cpbackend.backend.lanes.array import Lanes, active, only
from cpbackend.backend.trees import tree_leaves, tree_map
from cpbackend.backend.types import Array, Device, DType, Tree

R = TypeVar("R")


def in_lockstep(function: Callable[..., R], *args: Tree) -> R:
    """``function`` of each problem along the first axis of NumPy ``args``, stacked."""
    count = len(tree_leaves(args)[0])
    with only(np.arange(count)):
        found = function(*tree_map(Lanes, args))
        return tree_map(lambda x: np.broadcast_to(x.data, (count, *x.shape)), found)


class LanesEngine(Engine):
    syncs_are_costly = False
    compiles_shapes = True

    def device(self, x: Array) -> Device:
        return None

    def wide_float(self, x: Array) -> DType:
        return np.float64

    def is_traced(self, x: Array) -> bool:
        return True

    def is_differentiated(self, x: Array) -> bool:
        return False

    def slots_in_use(self, mask: Array) -> int:
        return min(mask.shape[0], int(mask.data.sum(axis=1).max()) + 1)

    def cond(self, test: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
        takes = test.data
        if takes.all() or not takes.any():
            return if_true() if takes[0] else if_false()
        outcomes = []
        for lanes, branch in ((active()[takes], if_true), (active()[~takes], if_false)):
            with only(lanes):
                outcomes.append(tree_map(lambda x: x.data, branch()))
        return tree_map(lambda a, b: _joined(takes, a, b), *outcomes)

    def while_loop(
        self,
        going: Callable[[Tree], Array],
        step: Callable[[Tree], Tree],
        state: Tree,
        check_every: int,
    ) -> Tree:
        while (test := going(state)).data.all():
            state = step(state)
        return self.cond(test, lambda: self.while_loop(going, step, step(state), 1), lambda: state)


def _joined(takes: np.ndarray, if_true: np.ndarray, if_false: np.ndarray) -> Lanes:
    """Where the lengths differ, the shorter repeats its last slot: see `slots_in_use`."""
    if if_true is if_false:
        return Lanes(if_true)
    shape = tuple(map(max, if_true.shape[1:], if_false.shape[1:]))
    whole = np.empty((len(takes), *shape), np.result_type(if_true, if_false))
    for lanes, part in ((takes, if_true), (~takes, if_false)):
        short = [(0, full - own) for full, own in zip(shape, part.shape[1:], strict=True)]
        whole[lanes] = part if part.shape[1:] == shape else np.pad(part, [(0, 0), *short], "edge")
    return Lanes(whole)


ENGINES[Lanes] = LanesEngine(functions)
