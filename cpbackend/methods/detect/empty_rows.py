"""Rows in which nothing was observed. The search leaves them out, and keeps the others' times."""

from cpbackend.backend import Array, arange, astype, namespace, pad, to_numpy, tree_map
from cpbackend.backend.small import on_host_if_small
from cpbackend.methods.detect.background import Answer
from cpbackend.methods.detect.digest import Digest


def observed_rows(reduced: Digest, least: int) -> tuple[bool, Array | None]:
    """Whether there are gaps; and the rows with a value, unless they are all or too few."""
    seen = to_numpy(reduced.seen)
    (rows,) = seen.nonzero()
    if not len(rows):
        raise ValueError("Y has no observed value: all of it is missing.")
    return bool((seen < to_numpy(reduced.panels)).any()), rows if least <= len(rows) < len(
        seen
    ) else None


@on_host_if_small
def on_all_rows(found: Answer, rows: Array, *, n: int) -> Answer:
    """An answer for some ``rows`` as one for all n. A change in a gap is put at its end."""
    xp, verdict, count = namespace(rows), found.verdict, rows.shape[0]
    every, starts = arange(0, n, rows), pad(rows, 0, 1, value=n)
    place = xp.searchsorted(rows, every)
    low, high = xp.unstack(verdict.intervals, axis=1)
    verdict = verdict._replace(
        points=xp.take(starts, verdict.points),
        intervals=xp.stack([xp.take(pad(rows + 1, 1), low), xp.take(starts, high)], axis=1),
        curve=xp.take(pad(verdict.curve, 1, 1, value=-xp.inf), place[1:]),
    )
    shocks = xp.take(pad(found.shocks, 0, 1, value=False), place) & (
        xp.take(starts, place) == every
    )
    nearest = astype(astype(every[:-1], verdict.curve.dtype) * ((count - 2) / (n - 2)), every.dtype)
    spectrum = tree_map(lambda x: xp.take(x, nearest), found.description.spectrum)
    return found._replace(
        verdict=verdict, shocks=shocks, description=found.description._replace(spectrum=spectrum)
    )
