"""Names for what the Array API leaves untyped."""

from collections.abc import Callable
from typing import Any, TypeAlias

Array: TypeAlias = Any
DType: TypeAlias = Any
Device: TypeAlias = Any
Namespace: TypeAlias = Any

#: Arrays nested in tuples, lists, dicts and records. ``None`` is an empty tree.
Tree: TypeAlias = Any
#: Maps a block of columns to ``(total, columns)``; see `cpbackend.backend.sweep`.
Kernel: TypeAlias = Callable[..., tuple[Tree, Tree]]
#: Joins the totals of two adjacent sets of columns. It must be associative.
Merge: TypeAlias = Callable[[Tree, Tree], Tree]
