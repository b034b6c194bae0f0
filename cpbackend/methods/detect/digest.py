"""One pass over the series, which keeps all that the search needs of them."""

from typing import Any, NamedTuple

from cpbackend.backend import (
    Array,
    ColumnSource,
    compiled,
    is_traced,
    namespace,
    needs_scratch,
    sweep,
    tree_add,
    tree_map,
    widen,
)
from cpbackend.methods.detect import screening
from cpbackend.methods.detect.large import WIDTH, stretch_grams, sums_of
from cpbackend.methods.detect.screening import SUSPECTS, Screen, Tally, fused_kernels
from cpbackend.model.seasons import Season
from cpbackend.model.trends import Filling
from cpbackend.model.units import steps_of, total
from cpbackend.stats.summary import gram_factor, prefers_gram
from cpbackend.stats.windows import running_sums


class Digest(NamedTuple):
    """Every leaf has the batch axes of the panel first."""

    #: ``(n, m)``: the cleaned series, filled and centred, with zeros for held ones unless d is 1.
    #: A wide panel is rotated to n - 1 columns, and a large one is sketched in `WIDTH`.
    values: Array
    suspects: Array  #: ``(n, s)``: the cleaned series that look most changed, with NaN in gaps
    gross: Array  #: the share of outliers in each row's usable values of series that vary
    seen: Array  #: the number of each row's values that are usable
    active: Array  #: the number of series that vary
    held: Array  #: how many of those are held
    sources: Array  #: the number of series that ``values`` are worth
    panels: Array
    witness: Array  #: finite, unless a value is not allowed
    #: Of a large panel, columns that stand for all the series in each stretch, and in the blocks.
    stretches: Array | None = None
    blocks: Array | None = None


def digest(
    Y: Array | ColumnSource, season: Season, ticks: Array, filling: Filling | None, *, gaps: bool
) -> Digest:
    """The `Digest` of ``(..., n, d)``."""
    route = "sketch" if is_large(Y) else "gram" if prefers_gram(Y) else "columns"
    kernel = _lean if fused_kernels(Y) and not (gaps or season.lags) else _reduced
    fused = screening.repays_numba(Y, gaps=gaps)
    options: Any = {"screen": Screen(gaps, min(Y.shape[-1], SUSPECTS), fused), "route": route}
    (tally, sums), columns = sweep(kernel, Y, season, ticks, filling, merge=_merge, **options)
    return _finished(tally, sums, columns, route=route, is_alone=Y.shape[-1] == 1)


def is_large(Y: Array | ColumnSource) -> bool:
    """Whether ``Y`` is sketched. What follows needs values, so no trace is.

    Near these sizes both routes take about as long: ``python -m bench.study_long_wide --shapes``.
    """
    n = Y.shape[-2]
    columns, is_known = min(n, Y.shape[-1]), isinstance(Y, ColumnSource) or not is_traced(Y)
    return is_known and columns > 2 * SUSPECTS and n * columns > 600_000


def searched_values(Y: Array | ColumnSource) -> int:
    """The number of values in the columns that the search works on."""
    n, d = Y.shape[-2:]
    return n * (WIDTH + SUSPECTS if is_large(Y) else min(n, d))


def from_steps(gram: Array) -> Array:
    """Centred columns whose steps have this Gram matrix.

    A large change is one long step. Scaled to unit length, it takes no digits from the others.
    """
    xp = namespace(gram)
    lengths = xp.sqrt(xp.linalg.diagonal(gram))
    scale = xp.where(lengths > 0, lengths, 1.0)
    steps = lengths[..., None] * gram_factor(gram / scale[..., None, :] / scale[..., None])
    return _centred(running_sums(steps))


@needs_scratch(copies=12)
def _reduced(block: Array, *args: Any, screen: Screen, route: str) -> tuple[Any, Array]:
    tally, values = screening.screened(block, *args, screen=screen)
    return _kept(block, tally, steps_of(values) if route == "gram" else values, route)


def _lean(block: Array, *args: Any, screen: Screen, route: str) -> tuple[Any, Array]:
    """The CUDA kernels make no copies, so their blocks are wider."""
    if found := screening.by_cuda(block, screen.followed, differenced=route == "gram"):
        return _kept(block, *found, route)
    return sweep(_reduced, block, *args, merge=_merge, screen=screen, route=route)


def _kept(block: Array, tally: Tally, out: Array, route: str) -> tuple[Any, Array]:
    """The tally; and either sums over the series, or the series themselves."""
    if route == "columns":
        return (tally, None), out
    sums = out @ out.mT if route == "gram" else sums_of(out, block)
    return (tally, tree_map(widen, sums)), None


def _merge(a: tuple[Tally, Any], b: tuple[Tally, Any]) -> tuple[Tally, Any]:
    return screening.merged(a[0], b[0]), tree_add(a[1], b[1])


@compiled
def _finished(tally: Tally, sums: Any, columns: Array, *, route: str, is_alone: bool) -> Digest:
    xp, stretches, blocks = namespace(tally.rows), None, None
    outliers, seen, varying = xp.unstack(tally.rows, axis=-2)
    active, held, panels = xp.unstack(tally.counts, axis=-1)
    sources = active if is_alone else active - held
    if route == "sketch":
        values, sources = _centred(sums[0]) / WIDTH**0.5, sources * WIDTH / (sources + WIDTH - 1)
        blocks, stretches = from_steps(sums[1]), from_steps(stretch_grams(*sums[2:]))
    else:
        values = from_steps(sums) if route == "gram" else _centred(widen(columns))
    gross, witness = outliers / xp.maximum(varying, 1.0), 0 * active
    counts = active, held, sources, panels
    return Digest(values, widen(tally.suspects), gross, seen, *counts, witness, stretches, blocks)


def _centred(x: Array) -> Array:
    return x - total(x) / x.shape[-2]
