"""Loops, branches and derivatives that run eagerly or trace, as the library requires.

State is a tree of arrays whose shapes and dtypes do not change from step to step.
"""

from collections.abc import Callable
from functools import wraps
from math import prod
from typing import Any, ParamSpec, TypeVar

from cpbackend.backend.engines.dispatch import engine
from cpbackend.backend.trees import tree_leaves, tree_map
from cpbackend.backend.types import Array, Tree

P = ParamSpec("P")
R = TypeVar("R")
S = TypeVar("S")


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Compile ``function`` where the library of its first argument compiles.

    Positional arguments are trees of arrays; keyword-only ones are static, so must be hashable.
    Put every loop under such a function, or JAX recompiles it at each call.
    """

    @wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> R:
        return engine(args[0]).compile(function)(*args, **options)

    return call


def cond(test: Array, if_true: Callable[[], R], if_false: Callable[[], R]) -> R:
    """One of two branches. Eagerly this waits for ``test``; under `vmap` both branches run."""
    return engine(test).cond(test, if_true, if_false)


def while_loop(
    going: Callable[[S], Array], step: Callable[[S], S], state: S, *, check_every: int = 1
) -> S:
    """Apply ``step`` while ``going`` holds, which must bound the number of steps.

    An eager accelerator reads ``going`` on the host only every ``check_every`` steps and masks
    the steps between. The result is the same, but ``step`` must not fail on a finished state.
    """
    return engine(state).while_loop(going, step, state, check_every)


def fori_loop(count: int, step: Callable[[Any, S], S], state: S) -> S:
    """Apply ``step(index, state)`` ``count`` times. The index is an int or a traced scalar."""
    return engine(state).fori_loop(count, step, state)


def scan(
    step: Callable[[S, Tree], tuple[S, Tree]], state: S, xs: Tree, *, reverse: bool = False
) -> tuple[S, Tree]:
    """Fold ``step`` over the first, non-empty axis of ``xs``, and stack what it emits."""
    return engine(xs).scan(step, state, xs, reverse)


def each_problem(function: Callable[..., R], batch: tuple[int, ...], *args: Tree) -> R:
    """Apply a function of one problem over the leading axes, of shape ``batch``, of ``args``."""
    if not batch:
        return function(*args)
    runner = engine(args)
    reshape = runner.xp.reshape
    flat = tree_map(lambda x: reshape(x, (prod(batch), *x.shape[len(batch) :])), args)
    stacked = runner.map_first_axis(lambda one: function(*one), flat)
    return tree_map(lambda x: reshape(x, (*batch, *x.shape[1:])), stacked)


def stop_gradient(tree: S) -> S:
    """``tree``, treated as a constant by differentiation."""
    return engine(tree).stop_gradient(tree)


def with_derivative(value: R, function: Callable[..., R], *args: Tree) -> R:
    """``value``, which a search has found, with the derivatives of ``function(*args)``.

    ``function`` is called only under differentiation, so otherwise it costs nothing.
    """
    runner = engine(args)
    if not any(map(runner.is_differentiated, tree_leaves(args))):
        return value
    return runner.with_derivative(value, function, args)


def custom_gradient(
    forward: Callable[..., tuple[R, Tree]],
    backward: Callable[[Tree, R], tuple[Tree, ...]],
    *args: Tree,
) -> R:
    """The first of ``value, saved = forward(*args)``, with a reverse-mode rule of its own.

    ``backward(saved, cotangent)`` returns one gradient for each of ``args``. Forward mode and
    second derivatives raise an error.
    """
    return engine(args).custom_gradient(forward, backward, args)
