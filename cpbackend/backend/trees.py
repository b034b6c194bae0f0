"""Nested containers of arrays, which JAX calls pytrees, without needing JAX."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

from cpbackend.backend.types import Array, Tree

T = TypeVar("T")

#: Each record class, with the names of its fields that hold arrays.
RECORDS: dict[type, tuple[str, ...]] = {}
#: Told of each new record class, by libraries that keep a registry of their own.
RECORD_LISTENERS: list[Callable[[type], None]] = []


def static(**options: Any) -> Any:
    """Mark a field of a `record` as hashable metadata rather than an array."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def record(cls: type[T]) -> type[T]:
    """Make ``cls`` an immutable dataclass that passes through loops, `jit` and `vmap`."""
    made: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    RECORDS[made] = tuple(f.name for f in dataclasses.fields(made) if "static" not in f.metadata)
    for listener in RECORD_LISTENERS:
        listener(made)
    return made


def replaced(old: T, **fields: Any) -> T:
    """A record with some fields replaced. The others are shared, whatever reading them does."""
    return type(old)(**{**vars(old), **fields})


def tree_map(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """Apply ``function`` to the corresponding leaves of trees of one structure."""
    if tree is None:
        return None
    kind = type(tree)
    if kind in RECORDS:
        fields = {
            name: tree_map(function, *(vars(t).get(name) for t in (tree, *others)))
            for name in RECORDS[kind]
        }
        return replaced(tree, **fields)
    if isinstance(tree, tuple | list):
        items = [tree_map(function, *group) for group in zip(tree, *others, strict=True)]
        return kind(*items) if hasattr(tree, "_fields") else kind(items)
    if isinstance(tree, dict):
        return {key: tree_map(function, tree[key], *(t[key] for t in others)) for key in tree}
    return function(tree, *others)


def tree_leaves(tree: Tree) -> list[Array]:
    """The leaves of a tree, in order."""
    if type(tree) in RECORDS:
        tree = [vars(tree).get(name) for name in RECORDS[type(tree)]]
    elif isinstance(tree, dict):
        tree = list(tree.values())
    elif not isinstance(tree, tuple | list):
        return [] if tree is None else [tree]
    return [leaf for branch in tree for leaf in tree_leaves(branch)]


def tree_add(left: Tree, right: Tree) -> Tree:
    """The leafwise sum of two trees."""
    return tree_map(operator.add, left, right)
