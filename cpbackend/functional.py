"""Curves, surfaces and mixtures of them, as panels that every estimator takes.

The estimators see a panel only through inner products between its rows. Scaling each value by
the root of its quadrature weight turns those into integrals.
"""

from functools import partial
from typing import Any

from cpbackend.backend import (
    Array,
    arange,
    compiled,
    custom_gradient,
    engine,
    like,
    namespace,
    pad,
    widen,
)
from cpbackend.capabilities import supports
from cpbackend.inputs.arguments import integer
from cpbackend.inputs.conditions import blanked, require
from cpbackend.inputs.cubes import Cube
from cpbackend.inputs.frames import from_frame
from cpbackend.inputs.gate import Panel, as_floating, as_panel
from cpbackend.inputs.labelled import LabelledPanel
from cpbackend.stats.cusum import centred

__all__ = ["mix", "panel", "quadrature", "scores"]


@supports("jit", "vmap")
def quadrature(grid: Any, *grids: Any) -> Array:
    """Weights of the trapezoid rule, so that ``sum(weights * f)`` integrates f over the grid.

    Parameters
    ----------
    grid, *grids : array_like, shape (m,)
        The increasing points at which a function is observed, one array for each argument.

    Returns
    -------
    array, with an axis for each grid

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.functional.quadrature([0, 0.2, 1])
    array([0.1, 0.5, 0.4])
    """
    weights = _trapezoid(as_floating(grid, "grid"))
    for other in grids:
        weights = weights[..., None] * _trapezoid(like(as_floating(other, "grid"), weights))
    return weights


@supports("jit", "vmap", "grad")
def panel(Y: Any, weights: Any) -> Array | LabelledPanel:
    """Functional data as an ordinary panel, in which sums of squares are integrals.

    Parameters
    ----------
    Y : array_like, shape (n, ..., m)
        Time first, then any axes of panels, then the axes of the grid.
    weights : array_like
        Non-negative weights, such as those of `quadrature`, shaped like the last axes of ``Y``.

    Returns
    -------
    array, shape (n, columns)
        A `LabelledPanel` if ``Y`` had labels. Missing values stay missing.

    References
    ----------
    Torgovitski (2015), "Panel data segmentation under finite time horizon", section 2.4.

    Examples
    --------
    >>> import cpbackend as cpb, numpy as np
    >>> grid = np.linspace(0, 1, 30) ** 2
    >>> curves = np.random.default_rng(0).normal(size=(40, 5, 30))
    >>> curves[25:] += np.sin(np.pi * grid)
    >>> cpb.locate(cpb.functional.panel(curves, cpb.functional.quadrature(grid))).changepoints
    array([25])
    """
    labelled = from_frame(Y, "Y")
    values = as_floating(Y if labelled is None else labelled.values, "Y")
    if 0 in values.shape:
        raise ValueError(f"Y is empty: its shape is {tuple(values.shape)}.")
    weights = as_floating(weights, "weights")
    if isinstance(labelled, Cube) and weights.shape != values.shape[1:]:  # its grid was flattened
        values = namespace(values).reshape(values, labelled.whole.shape)
    scaled = values * _root_weights(weights, values, values.shape[1:])
    flat = namespace(scaled).reshape(scaled, (scaled.shape[0], -1))
    if labelled is None:
        return flat
    return LabelledPanel(flat, labelled.times, labelled.names if values.ndim == 2 else None)


@supports("batch", "jit", "vmap", "grad")
def mix(Y: Any, *others: Any) -> Array | LabelledPanel:
    """Panels over the same times, side by side: single series, vectors and results of `panel`.

    Each counts in proportion to its variance, so bring them to comparable units first.

    Parameters
    ----------
    Y, *others : array_like, shape (..., n, d) or (n,)
        The others are moved to the library and device of ``Y``.

    Returns
    -------
    array, shape (..., n, the sum of d)
        A `LabelledPanel` if any of them had time labels.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.functional.mix([1, 2], cpb.functional.panel([[1, 1], [3, 3]], [4, 1]))
    array([[1., 2., 1.],
           [2., 6., 3.]])
    """
    parts = [as_panel(data, name=f"Panel {k}") for k, data in enumerate((Y, *others))]
    first, times = parts[0], [part.times for part in parts if part.times is not None]
    if any((part.batch, part.n) != (first.batch, first.n) for part in parts):
        shapes = ", ".join(str(tuple(part.values.shape)) for part in parts)
        raise ValueError(f"The panels must differ only in their last axis, but are {shapes}.")
    if any(labels != times[0] for labels in times):
        raise ValueError("The panels must have the same time labels. Align them first.")
    xp = namespace(first.values)
    mixed = xp.concat([_beside(part, first.values) for part in parts], axis=-1)
    if not times:
        return mixed
    names = [name for part in parts if part.names is not None for name in part.names.array]
    return LabelledPanel(mixed, times[0].array, names if len(names) == mixed.shape[-1] else None)


@supports("batch", "jit", "vmap")
def scores(Y: Any, n_components: int, *, weights: Any = None) -> Array | LabelledPanel:
    """One series of curves as uncorrelated panels: its Karhunen-Loève scores, of unit variance.

    The noise's covariance is estimated from the differences of successive curves, which a change
    hardly touches. That assumes curves that are independent over time.

    Parameters
    ----------
    Y : array_like, shape (..., n, m)
        A curve in each row.
    n_components : int
        How many scores to keep, from the largest variance down. Keep it well below n.
    weights : array_like, shape (m,), optional
        Those of `quadrature`. By default all points count alike.

    Returns
    -------
    array, shape (..., n, n_components)
        Centred over time. A `LabelledPanel` if ``Y`` had time labels.

    References
    ----------
    Torgovitski (2015), "Panel data segmentation under finite time horizon", section 2.5.

    Examples
    --------
    >>> import cpbackend as cpb, numpy as np
    >>> paths = np.random.default_rng(0).normal(size=(200, 50)).cumsum(axis=1)
    >>> paths[120:] += 5 * np.sin(np.linspace(0, 3 * np.pi, 50))
    >>> cpb.locate(cpb.functional.scores(paths, 8)).changepoints
    array([120])
    """
    data = as_panel(Y)
    count = integer(n_components, "n_components", 1, min(data.n - 1, data.d))
    valid, curves = data.check(), data.values
    if weights is not None:
        curves = curves * _root_weights(weights, curves, curves.shape[-1:])
    result, varied = _scores(curves, count=count)
    message = f"Y varies in fewer than n_components = {count} directions. Ask for fewer."
    result = blanked(data.output(result), valid & require(varied, message))
    return result if data.times is None else LabelledPanel(result, data.times.array)


@compiled
def _scores(curves: Array, *, count: int) -> tuple[Array, Array]:
    xp, (n, m) = namespace(curves), curves.shape[-2:]
    steps = widen(curves[..., 1:, :] - curves[..., :-1, :]) / (2 * (n - 1)) ** 0.5
    steps = xp.where(xp.isfinite(steps), steps, 0.0)
    spreads, basis = custom_gradient(partial(_leading, count), _leading_pulled_back, steps)
    # Libraries differ in the signs that they return; this makes each largest entry positive.
    signs = xp.where(xp.max(basis, axis=-1) >= -xp.min(basis, axis=-1), spreads, -spreads)
    rounding = max(n, m) ** 0.5 * 4 * xp.finfo(curves.dtype).eps * spreads[..., 0]
    return widen(centred(curves)) @ basis.mT / signs[..., None, :], spreads[..., -1] > rounding


def _leading(count: int, steps: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
    _, spreads, basis = namespace(steps).linalg.svd(steps, full_matrices=False)
    return (spreads[..., :count], basis[..., :count, :]), (steps, spreads, basis)


def _leading_pulled_back(saved: tuple[Array, ...], cotangents: tuple[Array, Array]) -> tuple[Array]:
    """The derivative of a whole SVD is NaN if two of the spreads that were dropped are equal."""
    (steps, spreads, basis), (of_spreads, of_basis) = saved, cotangents
    xp, count = namespace(steps), of_spreads.shape[-1]
    own, kept, along = spreads[..., :count, None], basis[..., :count, :], of_basis @ basis.mT
    itself = arange(0, count, steps)[:, None] == arange(0, spreads.shape[-1], steps)
    gaps = xp.where(itself, xp.inf, own**2 - spreads[..., None, :] ** 2)
    # First-order perturbation of the eigenpairs of steps.T @ steps, whose other eigenvalues are 0.
    pull = (along / gaps) @ basis + (of_basis - along @ basis) / own**2
    pull = pull + kept * (of_spreads[..., None] / (2 * own))
    return ((steps @ pull.mT) @ kept + (steps @ kept.mT) @ pull,)


def _trapezoid(grid: Array) -> Array:
    if grid.ndim != 1 or grid.shape[0] < 2:
        raise ValueError(f"A grid must be at least two points in a row, not {tuple(grid.shape)}.")
    xp, gaps = namespace(grid), grid[1:] - grid[:-1]
    valid = require(xp.all(xp.isfinite(gaps) & (gaps > 0)), "A grid must be finite and increasing.")
    return blanked((pad(gaps, 1) + pad(gaps, after=1)) / 2, valid)


def _root_weights(weights: Any, values: Array, axes: tuple[int, ...]) -> Array:
    weights = as_floating(weights, "weights")
    if not 0 < weights.ndim <= len(axes) or tuple(weights.shape) != axes[-weights.ndim :]:
        raise ValueError(
            f"weights must be shaped like the grid axes that end Y, of shape "
            f"{tuple(values.shape)}, but its shape is {tuple(weights.shape)}."
        )
    xp = namespace(weights)
    usable = xp.all(xp.isfinite(weights) & (weights >= 0))
    valid = require(usable, "weights must be finite and not negative.")
    return like(blanked(xp.sqrt(weights), valid), values)


def _beside(part: Panel, first: Array) -> Array:
    """A panel's values where ``first`` is. Within a library, the wider dtype wins."""
    return part.values if engine(part.values) is engine(first) else like(part.values, first)
