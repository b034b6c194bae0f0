"""The answers of the sketch, the scan and the blocks, made one."""

import math
from bisect import bisect_left, insort
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from cpbackend.backend import Array, ColumnSource, like, namespace, pad, to_numpy, tree_map
from cpbackend.backend.workplace import working_beside
from cpbackend.fits import placed
from cpbackend.methods.detect.background import Answer, answer
from cpbackend.methods.detect.digest import Digest
from cpbackend.methods.detect.large.coarse import block_length, coarse_answer
from cpbackend.methods.detect.large.found import Found, integers, listed
from cpbackend.methods.detect.large.placement import placed_steps
from cpbackend.methods.detect.large.scan import scanned
from cpbackend.methods.detect.large.sums import Reading, on_host, sums_of
from cpbackend.methods.detect.verdict import Verdict
from cpbackend.stats.decomposition import Model
from cpbackend.stats.seasons import Cycles, Season
from cpbackend.stats.shapes import shapes
from cpbackend.stats.windows import residuals_of_means

#: The evidence that each search pays for its share of the level: half for the sketch, which alone
#: follows single series to the row, and a quarter each for the scan and the blocks.
SKETCH_CHARGE, _CHARGE = math.log(2), math.log(4)
#: With a change in more than this share of the blocks, they cannot tell a staircase from a walk.
_CROWDED = 1 / 10


class Sketched(NamedTuple):
    """What the search of the sketch worked on, and its answer with the `SKETCH_CHARGE`."""

    sketch: Digest
    rows: Array | None
    season: Season
    model: Model | None  #: from which gaps are filled; None if there are none
    answer: Answer


def completed(
    Y: Array | ColumnSource,
    first: Sketched,
    ticks: Array,
    cycles: Cycles,
    needed: Array,
    *,
    trend: bool | None,
    min_size: int,
) -> Answer:
    """The answer with what the sketch was too blurred to see or place. ``ticks`` are the host's."""
    (sketch, rows, season, model, fine), bar = on_host((first, needed), ticks)
    n, gaps = ticks.shape[0], model is not None
    length, seen = block_length(n, season.lag), listed(fine.verdict, n, SKETCH_CHARGE)
    reading = Reading(rows, season, model, *_lines(seen, ticks, bool(fine.has_trend)))
    sums = sums_of(Y, reading, season.removed(sketch.values), length, gaps=gaps)

    with working_beside(None):
        steps, usual = scanned(sums.scales, sketch.active, float(bar) + _CHARGE, season.lag)
        steps = [x._replace(evidence=x.evidence - _CHARGE) for x in steps]
        known = _joined(_within(seen, 2 * length), _within(steps, 2 * length), min_size)
        coarse = coarse_answer(
            sums.blocks, sketch, ticks, cycles, known, bar + _CHARGE,
            length=length, trend=trend, min_size=min_size,
        )  # fmt: skip
        search = partial(
            answer, season=season, ticks=ticks, needed=bar + SKETCH_CHARGE, min_size=min_size
        )
        wants = fine.wants_trend
        if coarse is not None and len(known) <= _CROWDED * n / length:
            wants = coarse[0].wants_trend
        elif wants:
            points = integers([x.point for x in known], ticks)
            rest = sketch._replace(
                values=residuals_of_means(sketch.values, points),
                suspects=residuals_of_means(sketch.suspects, points),
            )
            wants = search(rest, trend=False).wants_trend
        if trend is None and wants != fine.has_trend:
            fine = search(sketch, trend=bool(wants))
            seen = listed(fine.verdict, n, SKETCH_CHARGE)
    if coarse is not None and coarse[0].has_trend == fine.has_trend:
        steps = _joined(
            steps, [x._replace(evidence=x.evidence - _CHARGE) for x in coarse[1]], min_size
        )

    changes, curve = _joined(seen, sorted(steps), min_size), fine.verdict.curve - SKETCH_CHARGE
    vague = [x for x in steps if x.step and x.width and not _is_sharp(x, seen)]
    if vague:
        twins = set(_joined(seen, sorted(steps), min_size, keep_second=True))
        points = [x.point for x in twins]
        results = placed_steps(Y, reading, vague, points, sums.factors, usual, gaps=gaps)
        for _, places, evidence in results:
            curve[places - 1] = namespace(curve).maximum(curve[places - 1], evidence)
        steps = [*(set(steps) - set(vague)), *(x for x, _, _ in results)]
        changes = _joined(seen, sorted(steps), min_size)
    verdict = _verdict(_apart(changes, n, min_size), curve, fine.verdict)
    return tree_map(
        lambda x: placed(to_numpy(x), needed), fine._replace(verdict=verdict, wants_trend=wants)
    )


def _lines(changes: Sequence[Found], ticks: Array, has_trend: bool) -> tuple[Array, Array]:
    """The line and the bends, and what gives a series' coefficients on them beside the steps."""
    xp, none = namespace(ticks), ticks[:, None][:, :0]
    if not has_trend:
        return none, none.mT
    bends, steps = [x.point for x in changes if x.bend], [x.point for x in changes if x.step]
    points = integers([*bends, *steps], ticks)
    design = shapes(points, xp.arange(points.shape[0]) < len(bends), ticks)
    design = design - xp.mean(design, axis=0)
    design = design / xp.linalg.vector_norm(design, axis=0)
    return design[:, : 1 + len(bends)], xp.linalg.pinv(design)[: 1 + len(bends), :]


def _within(changes: Sequence[Found], rows: int) -> list[Found]:
    return [x for x in changes if x.width <= rows]


def _is_sharp(step: Found, seen: Sequence[Found]) -> bool:
    """Whether the sketch leaves no doubt of the place of this step."""
    return any(step.low <= x.point <= step.high and not x.width for x in seen)


def _joined(
    first: Sequence[Found], second: Sequence[Found], min_size: int, keep_second: bool = False
) -> list[Found]:
    """Two sorted lists as one. Of two that may be the same change, the better placed one stays."""
    points, kept, lost = [x.point for x in second], [], set()
    merged = list(second)
    for x in first:
        at = bisect_left(points, x.point)
        near = range(max(at - 1, 0), min(at + 1, len(points)))
        at = min(near, key=lambda i: abs(points[i] - x.point), default=-1)
        # An interval misses one time in twenty, and then by less than twice its width.
        slack = min_size + (x.width // 2 if x.reach else 2 * x.width)
        if at < 0 or not second[at].low - slack < x.point < second[at].high + slack:
            kept.append(x)
            continue
        twin = second[at]
        evidence = max(x.evidence, twin.evidence)
        if not keep_second and (x.width < twin.width or (x.bend and not twin.bend)):
            kept.append(x._replace(evidence=evidence))
            lost.add(at)
        else:
            merged[at] = merged[at]._replace(evidence=evidence)
    return sorted([*kept, *(x for at, x in enumerate(merged) if at not in lost)])


def _apart(changes: Sequence[Found], n: int, min_size: int) -> list[Found]:
    """The strongest changes that leave every segment ``min_size`` rows."""
    bounds, kept = [0, n], []
    for x in sorted(changes, key=lambda x: -x.evidence):
        at = bisect_left(bounds, x.point)
        if min(x.point - bounds[at - 1], bounds[at] - x.point) >= min_size:
            insort(bounds, x.point)
            kept.append(x)
    return sorted(kept)


def _verdict(changes: Sequence[Found], curve: Array, old: Verdict) -> Verdict:
    xp, n, slots = namespace(curve), curve.shape[0] + 1, old.points.shape[0]
    is_full = old.is_full | (len(changes) > slots)
    changes = sorted(sorted(changes, key=lambda x: -x.evidence)[:slots])

    def slotted(field: str, beside: Array, blank: float) -> Array:
        values = like([getattr(x, field) for x in changes], beside)
        return pad(values, 0, slots - len(changes), value=blank)

    points, low, high = (slotted(field, old.points, n) for field in ("point", "low", "high"))
    steps, bends = (slotted(field, old.steps, False) for field in ("step", "bend"))
    evidence = slotted("evidence", curve, -math.inf)
    curve[points[: len(changes)] - 1] = evidence[: len(changes)]
    return Verdict(points, steps, bends, evidence, xp.stack([low, high], axis=1), curve, is_full)
