"""The only code that knows which array library it is on. All tuning lives here."""

# ruff: noqa: F401

from cpbackend.backend.basics import (
    arange,
    astype,
    between,
    device,
    from_host,
    full,
    identity,
    is_differentiated,
    is_traced,
    like,
    median,
    namespace,
    pad,
    prefix_sum,
    to_device,
    to_numpy,
    unshared,
    wide_float,
    widen,
    without_level,
    zeros,
)
from cpbackend.backend.choose import BackendUnavailableError, asarray, available_backends
from cpbackend.backend.columns import (
    UNKNOWN_WIDTH,
    ColumnSource,
    bridge_norms,
    gathered,
    host_blocks,
    in_groups,
    map_columns,
    needs_scratch,
    problem_of,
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
    with_derivative,
)
from cpbackend.backend.engines.dispatch import engine, is_array, is_dask
from cpbackend.backend.engines.torch_compile import uncompiled
from cpbackend.backend.kernels import choice as kernel_choice
from cpbackend.backend.progress import progress
from cpbackend.backend.trees import record, replaced, static, tree_add, tree_leaves, tree_map
from cpbackend.backend.types import Array, DType
