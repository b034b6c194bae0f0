"""The predictors of a panel of regressions, checked against its responses."""

from collections.abc import Mapping
from typing import Any

from cpbackend.backend import UNKNOWN_WIDTH, Array, like, namespace
from cpbackend.inputs.gate import Panel, as_panel
from cpbackend.inputs.labelled import Labels


def is_stacked(data: Any, panel: Panel) -> bool:
    """Whether ``data`` is a frame indexed by series and time, which ``panel`` holds pivoted."""
    return getattr(getattr(data, "index", None), "nlevels", 1) > 1 and len(data) != panel.n


def common_labels(what: str, entry: str, **labels: Labels | None) -> Labels | None:
    """The labels of one axis, on which all the arguments that have any must agree."""
    given = {name: own for name, own in labels.items() if own is not None}
    first, ours = next(iter(given.items()), (None, None))
    for name, theirs in given.items():
        if ours is not None and ours != theirs:
            for k in (k for k in range(len(ours)) if ours[k] != theirs[k]):
                raise ValueError(
                    f"{first} and {name} have different {what}: {entry} {k} is {ours[k]!r} in "
                    f"{first} and {theirs[k]!r} in {name}. Align them, or pass one as a bare array."
                )
    return ours


def as_predictors(X: Any, Y: Panel) -> tuple[Array, dict[str, Labels | None]]:
    """X beside Y, as ``(n, 1, q)`` if the series share it and else ``(n, d, q)``, and the labels of
    the ``times``, the series' ``names`` and the ``predictors``.
    """
    if len(getattr(X, "dims", ())) == 3 and hasattr(X, "to_dataset"):
        X = X.to_dataset(X.dims[-1])
    whole = None if isinstance(X, Mapping) else as_panel(X, name="X", min_rows=1, gaps=True)
    if whole is not None and is_stacked(X, whole):
        X, whole = dict(X.items()) if X.ndim == 2 else {X.name: X}, None
    names: Labels | None
    if whole is None:
        parts = [as_panel(X[key], name=f"X[{key!r}]", min_rows=1, gaps=True) for key in X]
        arrays, names = [part.values[..., None] for part in parts], Labels(list(X))
    else:
        parts, names = [whole], whole.names
        arrays = [whole.values if whole.batch else whole.values[:, None, :]]
    if not parts:
        raise ValueError("X holds no predictor.")
    for part, array in zip(parts, arrays, strict=True):
        if array.ndim != 3 or array.shape[0] != Y.n or array.shape[1] not in (1, Y.d):
            d = "d" if Y.d == UNKNOWN_WIDTH else Y.d
            shared, own = (",", "") if whole is None else (", q", ", q")
            raise ValueError(
                f"{part.name} has shape {tuple(part.values.shape)}, but Y calls for "
                f"({Y.n}{shared}) if the series share it, or else ({Y.n}, {d}{own}). Rows are time."
            )
    times = common_labels("time labels", "row", **{p.name: p.times for p in (*parts, Y)})
    wide = [part for part in parts if whole is None and part.d > 1]
    series = common_labels("series", "column", **{p.name: p.names for p in (*wide, Y)})
    xp = namespace(Y.prototype)
    values = xp.concat(xp.broadcast_arrays(*(like(x, Y.prototype) for x in arrays)), axis=-1)
    return values, {"times": times, "names": series, "predictors": names}
