"""Records as JAX pytrees, which `jax.export` can also serialise."""

import pickle
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import jax
import jax.export

from cpbackend.backend.trees import RECORDS

#: A record's static fields, and the keys of each field that is a dict.
_Layout = tuple[tuple[tuple[str, Any], ...], tuple[tuple[str, tuple[Any, ...]], ...]]


def register(kind: Any) -> None:
    """Tell JAX of a record class."""
    names = RECORDS[kind]
    static = [name for name in kind.__dataclass_fields__ if name not in names]

    def flatten(tree: Any) -> tuple[list[tuple[Any, Any]], _Layout]:
        fields = {name: vars(tree).get(name) for name in names}
        # JAX serialises a dict only if its keys are strings, so they go with the static fields.
        keys = {name: tuple(sorted(x)) for name, x in fields.items() if isinstance(x, dict)}
        fields |= {name: tuple(fields[name][key] for key in keys[name]) for name in keys}
        layout = tuple((name, getattr(tree, name)) for name in static), tuple(keys.items())
        return [(jax.tree_util.GetAttrKey(name), x) for name, x in fields.items()], layout

    def unflatten(layout: _Layout, children: Iterable[Any]) -> Any:
        fields = dict(zip(names, children, strict=True))
        for name, keys in layout[1]:
            if isinstance(fields[name], tuple):  # JAX also builds trees of placeholders
                fields[name] = dict(zip(keys, fields[name], strict=True))
        return kind(**fields, **dict(layout[0]))

    jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)
    # An exported function is a program, so whoever loads it trusts it as far as a pickle.
    with suppress(ValueError):  # the name is taken if a module is reloaded
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=f"{kind.__module__}.{kind.__qualname__}",
            serialize_auxdata=pickle.dumps,
            deserialize_auxdata=pickle.loads,
        )
