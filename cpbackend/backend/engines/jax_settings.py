"""The settings of JAX that the library's mathematics is written for, whatever the caller's are."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def own_settings() -> Iterator[None]:
    """Also a decorator, for a derivative's rule: JAX may trace it after the call has returned."""
    with (
        jax.default_matmul_precision("highest"),  # a GPU would round float32 to TF32's ten bits
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        # Masked slots hold NaN and infinity by design, and bad input is diagnosed from the result.
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield
