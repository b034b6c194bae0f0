"""The ``sample_weight=`` argument."""

from typing import Any

import numpy as np

from cpbackend.backend import Array, engine, is_traced, to_numpy
from cpbackend.inputs.gate import Panel, as_floating


def read_weights(sample_weight: Any, panel: Panel) -> Array | None:
    """A known precision for each row, ``(n,)``: in float64 on the host, or as it is if traced."""
    if sample_weight is None:
        return None
    weights = as_floating(sample_weight, "sample_weight")
    if tuple(weights.shape) != (panel.n,):
        raise ValueError(
            f"sample_weight must have one entry for each of the {panel.n} rows of {panel.name}, "
            f"but its shape is {tuple(weights.shape)}."
        )
    if is_traced(weights):
        if engine(weights) is not engine(panel.prototype):
            raise TypeError(f"sample_weight is traced, so {panel.name} must be a JAX array too.")
        return weights
    _require_same_rows(sample_weight, panel)
    weights = to_numpy(weights).astype(np.float64)
    if (bad := ~(np.isfinite(weights) & (weights > 0))).any():
        row = int(np.argmax(bad))
        raise ValueError(
            f"sample_weight must be finite and positive, but at row {row} it is {weights[row]}. "
            "It is 1 / variance; drop a row that should not count."
        )
    return weights


def _require_same_rows(series: Any, panel: Panel) -> None:
    """Weights go by position, so the labels of a pandas or xarray series must not say otherwise."""
    index: Any = series.get_index(series.dims[0]) if hasattr(series, "dims") else None
    if not hasattr(index := getattr(series, "index", index), "is_monotonic_increasing"):
        return
    own, rows = index.to_numpy(), np.arange(panel.n)
    if np.array_equal(own, rows):
        return
    # Labels of another kind, as when the time is a column, can only be held to their order.
    times: Any = None if panel.times is None else panel.times.array
    is_alike = times is not None and times.dtype.kind == own.dtype.kind
    if not (np.array_equal(own, times) if is_alike else index.is_monotonic_increasing):
        raise ValueError(
            f"The index of sample_weight differs from the rows of {panel.name}. Reindex it, or "
            "pass sample_weight.to_numpy() to match them by position."
        )
