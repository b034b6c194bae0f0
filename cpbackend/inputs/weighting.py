"""The ``weights=`` argument."""

import warnings
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from cpbackend.backend import (
    Array,
    ColumnSource,
    full,
    is_traced,
    namespace,
    stop_gradient,
    to_numpy,
    wide_float,
    zeros,
)
from cpbackend.inputs.arguments import choice
from cpbackend.inputs.gate import Panel, as_floating
from cpbackend.stats.noise import autocovariance
from cpbackend.stats.schemes import standard_weights, stationary_weights, white_variance
from cpbackend.stats.summary import Summary, gram_summary, prefers_gram

Weights: TypeAlias = Literal["simple", "standard", "auto"] | Array

#: Past this many time points, a pass for the noise and one for the CUSUM cost less than one for
#: the Gram matrix: on NumPy, and elsewhere, where a pass is dear or a product cheap.
_NUMPY_GRAM_ROWS, _GRAM_ROWS = 400, 2000


class Weighting(NamedTuple):
    weights: Array  #: ``(n - 1,)`` or ``(..., n - 1)``, in the widest float
    fell_back: Array  #: where "auto" had to use the standard weights

    def announced(self, cause: str = "The estimated variance of the CUSUM") -> Array:
        """The weights, for a result with no flags: a fall-back warns, or is NaN under a trace."""
        xp = namespace(self.weights)
        if is_traced(self.fell_back):
            return xp.where(self.fell_back[..., None], xp.nan, self.weights)
        if to_numpy(self.fell_back).any():
            message = f"{cause} was not positive everywhere, so the standard weights were used."
            warnings.warn(message, RuntimeWarning, stacklevel=4)  # past the function and `supports`
        return self.weights


def is_auto(weights: Weights) -> bool:
    return isinstance(weights, str) and weights == "auto"


def noise_source(panel: Panel) -> Array | ColumnSource | Summary:
    """The panel, or its summary where that is the faster way to both its noise and its CUSUM."""
    most = _NUMPY_GRAM_ROWS if isinstance(panel.values, np.ndarray) else _GRAM_ROWS
    if prefers_gram(panel.values) and panel.n <= most:
        return gram_summary(panel.values)
    return panel.values


def resolve_weights(weights: Weights, panel: Panel, source: Any = None) -> Weighting:
    """Weights by name or by value. "auto" reads ``source``: the panel's values or a reduction."""
    wide = zeros(0, panel.prototype, wide_float(panel.prototype))
    if is_auto(weights):
        noise = autocovariance(noise_source(panel) if source is None else source)
        return Weighting(*stationary_weights(stop_gradient(noise), n=panel.n))
    if not isinstance(weights, str):
        weights = given_weights(weights, panel)
    elif choice(weights, "weights", ("simple", "standard", "auto")) == "simple":
        weights = full(panel.n - 1, 1.0, wide)
    else:
        weights = standard_weights(panel.n, wide)
    return Weighting(weights, zeros(panel.batch, wide, namespace(wide).bool))


def weighted(squares: Array, weights: Weights, panel: Panel, source: Any) -> Array:
    """``squares`` times the squared weights. Roots of the standard ones would double the time."""
    if isinstance(weights, str) and weights == "standard":
        return squares / white_variance(panel.n, squares)
    return resolve_weights(weights, panel, source).weights ** 2 * squares


def given_weights(weights: Any, panel: Panel) -> Array:
    """Checked weights beside the data. Under a trace, a bad weight becomes NaN."""
    weights = as_floating(weights, "weights")
    if tuple(weights.shape) not in ((panel.n - 1,), (*panel.batch, panel.n - 1)):
        raise ValueError(
            f"weights must have one entry for each of the n - 1 = {panel.n - 1} places for a "
            f"change, but its shape is {tuple(weights.shape)}."
        )
    if is_traced(weights):
        xp, weights = namespace(weights), panel.beside(weights, "weights")
        return xp.where(xp.isfinite(weights) & (weights > 0), weights, xp.nan)
    host = to_numpy(weights)
    if (bad := ~(np.isfinite(host) & (host > 0))).any():
        where = np.argwhere(bad)[0].tolist()
        raise ValueError(
            f"weights must be finite and positive, but weights{where} is {host[bad][0]}."
        )
    return panel.beside(weights, "weights")
