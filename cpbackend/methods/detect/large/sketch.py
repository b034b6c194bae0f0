"""The first pass over a large panel, which keeps a few sums of its series with random signs."""

from cpbackend.backend import (
    Array,
    ColumnSource,
    astype,
    is_traced,
    namespace,
    needs_scratch,
    sweep,
    widen,
)
from cpbackend.methods.detect.digest import Digest, digest, digest_of
from cpbackend.methods.detect.screening import (
    SUSPECTS,
    Screen,
    Tally,
    merged,
    screen_for,
    screened,
)
from cpbackend.stats.decomposition import Model
from cpbackend.stats.seasons import Season

#: The number of sums.
WIDTH = 16
#: A panel is large if its digest would have more values than this, and more columns than that.
#: Near these the two routes take about as long: ``python -m bench.study_long_wide --shapes``.
_MOST_VALUES, _MOST_COLUMNS = 600_000, 64
#: The bits whose parity is a sign. Even if each is set one time in ten, the sign is fair.
_BITS = 16


def is_large(Y: Array | ColumnSource, n: int) -> bool:
    """Whether ``n`` rows of ``Y`` take this route. Its plan depends on values, so no trace does."""
    columns = min(n, Y.shape[-1])
    is_known = isinstance(Y, ColumnSource) or not is_traced(Y)
    return is_known and columns > _MOST_COLUMNS and n * columns > _MOST_VALUES


def searched_values(Y: Array | ColumnSource) -> int:
    """The number of values in the columns that the search works on."""
    n, d = Y.shape[-2:]
    return n * (WIDTH + SUSPECTS if is_large(Y, n) else min(n, d))


def digest_or_sketch(
    Y: Array | ColumnSource, rows: Array | None, season: Season, model: Model | None, *, gaps: bool
) -> Digest:
    """The `digest` or, of a large panel, one whose Gram matrix is right only on average."""
    n = season.waves.shape[0]
    if not is_large(Y, n):
        return digest(Y, rows, season, model, gaps=gaps)
    screen = screen_for(Y, gaps=gaps)
    (tally, sums), _ = sweep(_sketched, Y, rows, season, model, merge=_merge, screen=screen)
    xp = namespace(sums)
    values = (sums - xp.mean(sums, axis=0)) / WIDTH**0.5
    blur = 4 * float(xp.finfo(tally.suspects.dtype).eps) + n * float(xp.finfo(values.dtype).eps)
    whole = digest_of(tally, values, blur**2 * xp.sum(values * values) / n)
    return whole._replace(sources=whole.active * WIDTH / (whole.active + WIDTH - 1))


@needs_scratch(copies=12)
def _sketched(
    block: Array, rows: Array | None, season: Season, model: Model | None, *, screen: Screen
) -> tuple[tuple[Tally, Array], None]:
    tally, values = screened(block, rows, season, model, screen)
    return (tally, widen(values @ _signs(block))), None


def _merge(a: tuple[Tally, Array], b: tuple[Tally, Array]) -> tuple[Tally, Array]:
    return merged(a[0], b[0]), a[1] + b[1]


def _signs(block: Array) -> Array:
    """``(width, WIDTH)`` signs that each column draws from its own noise.

    So they do not depend on the order of the columns, their units, or where blocks are cut. A sign
    is the parity of the upward turns at some rows, which tells nothing of any one of them.
    """
    xp, n = namespace(block), block.shape[0]
    bits = min(_BITS, (n - 2) // WIDTH)
    stride = (n - 2) // (bits * WIDTH)
    a, b, c = (block[row : row + bits * WIDTH * stride : stride, :] for row in range(3))
    turns = xp.reshape(astype(c - b > b - a, block.dtype), (bits, WIDTH, -1))
    return 1 - 2 * (xp.sum(turns, axis=0).mT % 2)
