"""The only code that knows which array library it is on. All tuning lives here."""

from cpbackend.backend.arrays import (
    arange,
    astype,
    device,
    full,
    is_traced,
    like,
    median,
    namespace,
    pad,
    prefix_sum,
    to_numpy,
    wide_float,
    widen,
    zeros,
)
from cpbackend.backend.choose import BackendUnavailableError, asarray, available_backends
from cpbackend.backend.columns import (
    UNKNOWN_WIDTH,
    ColumnSource,
    bridge_norms,
    in_groups,
    map_columns,
    reduce_columns,
    sweep,
)
from cpbackend.backend.control import (
    compiled,
    cond,
    custom_gradient,
    each_problem,
    fori_loop,
    scan,
    stop_gradient,
    while_loop,
)
from cpbackend.backend.dispatch import engine
from cpbackend.backend.fast import fast_kernels
from cpbackend.backend.progress import progress
from cpbackend.backend.trees import record, static, tree_add, tree_leaves, tree_map
from cpbackend.backend.types import Array, DType

__all__ = [
    "UNKNOWN_WIDTH",
    "Array",
    "BackendUnavailableError",
    "ColumnSource",
    "DType",
    "arange",
    "asarray",
    "astype",
    "available_backends",
    "bridge_norms",
    "compiled",
    "cond",
    "custom_gradient",
    "device",
    "each_problem",
    "engine",
    "fast_kernels",
    "fori_loop",
    "full",
    "in_groups",
    "is_traced",
    "like",
    "map_columns",
    "median",
    "namespace",
    "pad",
    "prefix_sum",
    "progress",
    "record",
    "reduce_columns",
    "scan",
    "static",
    "stop_gradient",
    "sweep",
    "to_numpy",
    "tree_add",
    "tree_leaves",
    "tree_map",
    "while_loop",
    "wide_float",
    "widen",
    "zeros",
]
