"""A result as an xarray Dataset, on the coordinates of its data."""

from importlib.util import find_spec
from typing import Any

import numpy as np

from cpbackend.backend import to_numpy, tree_map
from cpbackend.findings import SKIPS, Findings
from cpbackend.inputs.labelled import Cells, Coordinate


def changes_dataset(result: Findings) -> Any:
    """The changes of one problem."""
    if result.valid.ndim:
        raise ValueError(
            "This result is a batch of problems. Use to_frame, or analyse one of them."
        )
    result = tree_map(to_numpy, result)
    points, pvalues = result.changepoints, result.pvalues
    fields = {"changepoint": points, "date": _dates(result, points), "pvalue": pvalues}
    variables = {key: (("change",), x) for key, x in fields.items() if x is not None}
    if result.contributions is None:
        return _dataset(variables, ())
    cells = cells_of(result, result.contributions.shape[-1])
    for key, x in (("jump", result.jumps), ("contribution", result.contributions)):
        if x is not None:
            variables[key] = ("change", *cells.dims), x.reshape(len(points), *cells.shape)  # type: ignore[assignment]
    return _dataset(variables, cells.coords)


def maps(result: Findings) -> Any:
    """Each series' number of changes, and its strongest."""
    cells = cells_of(result, result.valid.shape[0])
    counts, points, jumps, pvalues = strongest_changes(result)
    fields = {
        "changepoint": points,
        "date": _dates(result, points),
        "jump": jumps,
        "pvalue": pvalues,
    }
    found = _dataset(
        {key: (cells.dims, x.reshape(cells.shape)) for key, x in fields.items()}, cells.coords
    )
    found = found.where(found.changepoint > 0)
    return found.assign(n_changes=(cells.dims, counts.reshape(cells.shape)))[["n_changes", *fields]]


def strongest_changes(result: Findings) -> tuple[np.ndarray, ...]:
    """Each series' count, NaN if untested, and its strongest change's point, jump and p-value."""
    changes, flags = tree_map(to_numpy, (result._changes, result.flags))
    used, is_skipped = changes.points > 0, np.any([flags[name] for name in SKIPS], axis=0)
    best = np.arange(len(used)), np.where(used, changes.statistics, -1).argmax(axis=1)
    counts = np.where(is_skipped, np.nan, used.sum(axis=1))
    return counts, changes.points[best], changes.jumps[best][:, 0], changes.pvalues[best]


def cells_of(result: Findings, d: int) -> Cells:
    if isinstance(names := result._names, Cells):
        return names
    return Cells(("series",), (d,), [("series", ("series",), names, ())] if names else [])


def _dates(result: Findings, points: np.ndarray) -> np.ndarray:
    return points if result.times is None else result.times[points]


def _dataset(variables: dict[str, Any], coords: tuple[Coordinate, ...]) -> Any:
    if not find_spec("xarray"):
        raise ImportError("to_xarray needs xarray. Run: pip install xarray")
    import xarray

    found = xarray.Dataset(variables)
    for name, dims, values, attrs in coords:
        if name not in variables:
            shape = [found.sizes[dim] for dim in dims]
            found.coords[name] = dims, values.array.reshape(shape).copy(), dict(attrs)
    return found
