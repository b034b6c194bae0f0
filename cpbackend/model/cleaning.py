"""Series made ready for the model: steadied, less their season, in noise units and clipped."""

from typing import NamedTuple

from cpbackend.backend import Array, astype, is_traced, kernel_choice, namespace, wide_float
from cpbackend.model import gaps, seasons, units
from cpbackend.model.gaps import packing, repeats
from cpbackend.model.seasons import Season, pattern_of
from cpbackend.model.units import clipped, noise_of, stabilised


class Limits(NamedTuple):
    """The constants of `cleaned`, for the kernels that repeat it."""

    clip: float = units.CLIP
    winsor: float = units.WINSOR
    longest: float = units.LONGEST
    slight: float = units.SLIGHT
    updates: int = gaps.UPDATES
    clear: float = seasons.CLEAR
    rounds: int = seasons.ROUNDS
    taming: int = seasons.TAMING


class Cleaned(NamedTuple):
    values: Array  #: ``(..., n, d)``, NaN where not usable. A constant series is zeros throughout.
    #: ``(..., 3, n)``, how many of a row's values are outliers, usable, and of series that vary.
    rows: Array
    varies: Array  #: ``(..., d)``: 1 or 0; NaN for a series with a value that is not allowed
    is_held: Array  #: ``(..., d)``


def cleaned(block: Array, season: Season, *, gaps: bool, fused: bool = False) -> Cleaned:
    """The repeats of a held series are not usable, and nor is NaN, which ``gaps`` allows."""
    if kernels := kernel_choice.for_cleaning("screening", block, fused):
        return Cleaned(*kernels.cleaned(block, season, Limits(), gaps=gaps))
    xp, n, is_repeat = namespace(block), block.shape[-2], repeats(block)
    seen = ~(is_repeat | xp.isnan(block)) if gaps else ~is_repeat
    if not is_traced(seen) and bool(xp.all(seen)):
        values, is_outlier = _in_units(block, n, season, None)
    else:
        order = packing(seen)
        count = astype(order.count, block.dtype)
        packed = xp.where(count > 0, order.packed(block), 0.0)
        values, is_outlier = _in_units(packed, count, season, order)
        # `noise_of` needs six values, so a series with fewer counts as constant.
        values = order.unpacked(values * astype(count > 5, block.dtype))
        is_outlier = order.unpacked(is_outlier)
    size = xp.max(xp.abs(values), axis=-2, keepdims=True)
    usable = seen & (size != 0)
    counts = [xp.count_nonzero(x, axis=-1) for x in (is_outlier & usable, seen, usable)]
    return Cleaned(
        xp.where(seen | (size == 0), values, xp.nan),
        astype(xp.stack(counts, axis=-2), wide_float(block)),
        (astype(size > 0, block.dtype) + 0 * size)[..., 0, :],
        xp.any(is_repeat, axis=-2),
    )


def _in_units(
    packed: Array, count: Array | int, season: Season, order: gaps.Packing | None
) -> tuple[Array, Array]:
    xp, (values, noise) = namespace(packed), stabilised(packed, count)
    if season.lags:
        values = values - values[..., :1, :]
        pattern = pattern_of(order.unpacked(values) if order else values, season, order)
        values = values - (order.packed(pattern) if order else pattern)
        # What a season leaves of a clean or a still series is rounding, or the echo of a step.
        least = xp.where(noise.is_still, noise.units, noise.units / units.LONGEST)
        noise = noise._replace(units=xp.maximum(noise_of(values, count).units, least))
    return clipped(values, noise, count)
