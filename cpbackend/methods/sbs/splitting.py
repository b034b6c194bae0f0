"""Sparsified Binary Segmentation: splitting, pruning, and merging the changes of several scales."""

from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from cpbackend.backend import Array, arange, compiled, namespace, scan
from cpbackend.methods.sbs.sequences import Sequences
from cpbackend.methods.sbs.sparsified import Terms, aggregated_cusums, best_split, cusums_at
from cpbackend.methods.sbs.thresholds import Threshold


class Evidence(NamedTuple):
    """What speaks for a change, on the rows between its neighbours."""

    margin: Array  #: the largest ratio of a CUSUM to its threshold
    statistic: Array
    contributions: Array  #: each series' share of the thresholded sum; a pair's is halved
    drivers: Array  #: the series of the largest CUSUMs that exceed, or -1: ``(m, 2)``


@dataclass(frozen=True)
class Search:
    """One set of sequences, and the rules by which they are split."""

    sequences: Sequences
    threshold: Threshold
    aggregate: str
    radius: int
    n_drivers: int
    #: Rows beside each neighbouring change that the pruning leaves out.
    guard: int

    def split(self, start: int, stop: int) -> tuple[int | None, Array]:
        """The change point in a segment, if there is one, and the aggregated CUSUM."""
        data = self.sequences
        if stop - start < 2 * self.radius + 2:
            return None, None
        curves = aggregated_cusums(
            data.values,
            self.terms(start, stop),
            start,
            stop,
            paired=data.paired,
            aggregate=self.aggregate,
        )
        split, curve = best_split(
            curves, count=data.count, radius=self.radius, aggregate=self.aggregate
        )
        return start + int(split) if int(split) else None, curve

    def evidence(self, before: int | None, point: int, after: int | None) -> Evidence:
        """The evidence for ``point`` between two other changes. None is an end of the sample."""
        data = self.sequences
        start, stop = data.span
        # A few rows from beyond a large change would pass for a second change beside it.
        start = start if before is None else max(start, before + self.guard)
        stop = stop if after is None else min(stop, after - self.guard)
        terms = self.terms(start, stop)
        _, left_mean = data.means(start, point, terms.sign)
        return _evidence(
            *cusums_at(terms, left_mean, point - start, stop - start),
            count=data.count,
            paired=data.paired,
            aggregate=self.aggregate,
            n_drivers=self.n_drivers,
        )

    def terms(self, start: int, stop: int) -> Terms:
        """The means and thresholds of the sequences on a segment."""
        sign, mean = self.sequences.means(start, stop)
        return Terms(sign, mean, _gain(mean), *self.threshold(start, stop, sign, mean))


class Change(NamedTuple):
    """A change point, and the position in the list of searches of the one that found it."""

    point: int
    source: int


def find_changes(
    searches: Sequence[Search], n: int, advance: Callable[[int], None]
) -> tuple[dict[Change, Evidence], Array]:
    """The changes in time order, and the first search's aggregated CUSUM of its whole span.

    Searches come finest first. A change is dropped if a finer search found one within the radius.
    ``advance`` is told of n rows for each search, as they are settled.
    """

    @cache
    def evidence(before: int | None, change: Change, after: int | None) -> Evidence:
        return searches[change.source].evidence(before, change.point, after)

    changes: list[Change] = []
    curves = []
    for source, search in enumerate(searches):
        points, curve = _bisect(search, advance)
        curves.append(curve)
        found = [Change(point, source) for point in points]
        known = [
            new
            for new in found
            if any(abs(new.point - old.point) <= search.radius for old in changes)
        ]
        changes += _pruned(found, evidence, exempt=known)
        first, last = search.sequences.span
        advance(n - (last - first))
    return _pruned(changes, evidence), curves[0]


def _bisect(search: Search, advance: Callable[[int], None]) -> tuple[list[int], Array]:
    """Split until no segment can be split. Also return the curve of the first segment."""
    points, segments, first_curve = [], [search.sequences.span], None
    while segments:
        start, stop = segments.pop()
        point, curve = search.split(start, stop)
        first_curve = curve if first_curve is None else first_curve
        if point is None:
            advance(stop - start)
        else:
            points.append(point)
            segments += [(point, stop), (start, point)]
    return points, first_curve


def _pruned(
    changes: Iterable[Change],
    evidence: Callable[[int | None, Change, int | None], Evidence],
    exempt: Container[Change] = (),
) -> dict[Change, Evidence]:
    """Keep the changes that exceed a threshold between their neighbours: equation 7.

    They go one at a time, weakest first, since two estimates of one change can each make the other
    fail. For the same reason a change that fails stays, and its nearest neighbour goes, if at the
    finer of their scales it is the better split of the rows that the two share.
    ``exempt`` changes serve as neighbours, and are neither tested nor returned.
    """
    kept = sorted(changes)
    while True:
        ends = [None, *(change.point for change in kept), None]
        found = {
            change: evidence(ends[k], change, ends[k + 2])
            for k, change in enumerate(kept)
            if change not in exempt
        }
        margins = {change: float(it.margin) for change, it in found.items()}
        if all(margin > 1 for margin in margins.values()):
            return found
        weakest = min(margins, key=margins.__getitem__)
        k = kept.index(weakest)
        rivals = [c for c in kept[max(k - 1, 0) : k + 2] if c in found and c != weakest]
        rival = min(rivals, key=lambda c: abs(c.point - weakest.point), default=None)
        if rival is not None:
            first, source = min(k, kept.index(rival)), min(weakest.source, rival.source)
            ours, theirs = (
                evidence(ends[first], Change(c.point, source), ends[first + 3]).statistic
                for c in (weakest, rival)
            )
            weakest = rival if ours > theirs else weakest
        kept.remove(weakest)


@compiled
def _gain(mean: Array) -> Array:
    xp = namespace(mean)
    return 1 / xp.where(mean >= xp.finfo(mean.dtype).smallest_normal, mean, xp.inf)


@compiled
def _evidence(
    cusums: Array, limits: Array, *, count: int, paired: bool, aggregate: str, n_drivers: int
) -> Evidence:
    xp = namespace(cusums)
    kept = xp.where(cusums > limits, cusums, 0.0)
    total, shares = xp.sum(kept), xp.sum(kept, axis=0)
    if paired:
        shares = (shares + xp.sum(kept, axis=1)) / 2
    statistics = {"threshold": total, "average": xp.sum(cusums) / count, "max": xp.max(cusums)}
    strongest, width = _largest(xp.reshape(kept, (-1,)), n_drivers), kept.shape[1]
    drivers = xp.stack([strongest // width if paired else strongest, strongest % width], axis=-1)
    return Evidence(
        margin=xp.max(cusums / limits),
        statistic=statistics[aggregate],
        contributions=shares / xp.where(total > 0, total, 1.0),
        drivers=xp.where(strongest[:, None] >= 0, drivers, -1),
    )


def _largest(values: Array, count: int) -> Array:
    """The places of the ``count`` largest positive values, then -1. Far cheaper than a sort."""
    xp = namespace(values)
    places = arange(0, values.shape[0], values)

    def take_largest(rest: Array, _: Array) -> tuple[Array, Array]:
        place = xp.argmax(rest)
        return xp.where(places == place, 0.0, rest), xp.where(xp.max(rest) > 0, place, -1)

    return scan(take_largest, values, arange(0, count, values))[1]
