"""One pass over the columns, which keeps all that the search needs of them."""

from typing import Any, NamedTuple

from cpbackend.backend import (
    Array,
    ColumnSource,
    compiled,
    namespace,
    needs_scratch,
    pad,
    prefix_sum,
    sweep,
    widen,
)
from cpbackend.methods.detect.screening import (
    Screen,
    Tally,
    fused_kernels,
    is_plain,
    merged,
    screen_for,
    screened,
)
from cpbackend.stats.decomposition import Model
from cpbackend.stats.seasons import Season
from cpbackend.stats.summary import gram_factor, prefers_gram

__all__ = ["Digest", "digest", "digest_of", "fused_kernels"]


class Digest(NamedTuple):
    values: Array  #: ``(n, m)``, m ≤ n: the standardised series, up to a rotation
    suspects: Array  #: ``(n, s)``: the standardised series that look most changed on their own
    gross: Array  #: the share of each row's observed values that were far out
    seen: Array  #: the number of each row's values that were observed
    active: Array  #: the number of series that are not constant
    sources: Array  #: as many, unless ``values`` are sums that are worth fewer
    panels: Array
    rounding: Array  #: the variance, summed over series, that rounding alone could explain


def digest(
    Y: Array | ColumnSource, rows: Array | None, season: Season, model: Model | None, *, gaps: bool
) -> Digest:
    """The given ``rows`` of an ``(n, d)`` panel, or all. A non-finite value spoils ``rounding``.

    Gaps are filled from the ``model``, if there is one.
    """
    n, wide, screen = season.waves.shape[0], prefers_gram(Y), screen_for(Y, gaps=gaps)
    is_lean = is_plain(rows, season, gaps) and fused_kernels(Y)
    kernel = _reduced if is_lean else _reduced_with_scratch
    (tally, gram), columns = sweep(
        kernel, Y, rows, season, model, merge=_merge, screen=screen, wide=wide
    )
    xp = namespace(tally.counts)
    eps = float(xp.finfo(tally.suspects.dtype).eps)
    if wide:
        values = _factor(gram)
        rounding = 8 * eps * xp.linalg.trace(gram) / n
    else:
        values = widen(columns)
        values = values - xp.mean(values, axis=-2, keepdims=True)
        # Running sums reach n times the values, so the mean of a short window errs by as much.
        blur = 4 * eps + n * float(xp.finfo(values.dtype).eps)
        rounding = blur**2 * xp.sum(values * values, axis=(-2, -1)) / n
    return digest_of(tally, values, rounding)


def digest_of(tally: Tally, values: Array, rounding: Array) -> Digest:
    xp = namespace(values)
    gross, seen = xp.unstack(tally.rows)
    share = gross / xp.maximum(seen, 1.0)
    active, panels = xp.unstack(tally.counts)
    return Digest(values, widen(tally.suspects), share, seen, active, active, panels, rounding)


@compiled
def _factor(gram: Array) -> Array:
    """Centred columns whose steps have this Gram matrix.

    A large change is one long step. Scaled to unit length, it takes no digits from the others.
    """
    xp = namespace(gram)
    lengths = xp.sqrt(xp.linalg.diagonal(gram))
    scale = xp.where(lengths > 0, lengths, 1.0)
    steps = lengths[..., None] * gram_factor(gram / scale[..., None, :] / scale[..., None])
    values = pad(prefix_sum(steps), 1, axis=-2)
    return values - xp.mean(values, axis=-2, keepdims=True)


def _reduced(
    block: Array,
    rows: Array | None,
    season: Season,
    model: Model | None,
    *,
    screen: Screen,
    wide: bool,
) -> tuple[tuple[Tally, Array], Array]:
    """The tally with the Gram matrix of the steps of a wide panel, or else with the columns."""
    tally, out = screened(block, rows, season, model, screen, differenced=wide)
    return ((tally, widen(out @ out.mT)), None) if wide else ((tally, None), out)


@needs_scratch(copies=12)
def _reduced_with_scratch(block: Array, *args: Any, **options: Any) -> Any:
    """In narrower blocks, for all code but the CUDA kernels, which make no copies."""
    return _reduced(block, *args, **options)


def _merge(a: tuple[Tally, Array], b: tuple[Tally, Array]) -> tuple[Tally, Array]:
    return merged(a[0], b[0]), None if a[1] is None else a[1] + b[1]
