"""Candidate changes, from the peaks of the evidence at every scale."""

from cpbackend.backend import (
    Array,
    arange,
    fori_loop,
    full,
    is_traced,
    like,
    namespace,
    pad,
)
from cpbackend.methods.detect.channels import Channels
from cpbackend.methods.detect.flat.dependence import Noise
from cpbackend.methods.detect.flat.fit import strongest
from cpbackend.stats.windows import (
    inside_segments,
    reaches,
    stride,
)


def propose(channels: Channels, noise: Noise, points: Array, needed: Array, min_size: int) -> Array:
    """Add the peaks of the evidence, short windows first, so that no window holds two changes."""
    xp, n = namespace(points), channels.n
    lengths = reaches(1, n)
    strides = [stride(reach, n) for reach in lengths]
    radii = [max(min_size, reach) // step for reach, step in zip(lengths, strides, strict=True)]
    plan = like([lengths, strides, radii], points)

    def at_scale(index: int, points: Array) -> Array:
        reach, step, radius = xp.unstack(plan[:, index])
        count = n - 1 if is_traced(reach) else (n - 1) // strides[index]  # one shape compiles once
        splits = xp.minimum(step * arange(1, count + 1, points), n)
        found = strongest(channels, noise, inside_segments(splits, points, n), reach, min_size)
        before, after = (_max_beside(found, side, radius, max(radii)) for side in (-1, 1))
        peak = (found > needed) & (found > before) & (found >= after)
        held = xp.where(points < n, full((), xp.inf, found), -xp.inf)
        priority = xp.concat([held, xp.where(peak, found, -xp.inf)])
        kept = xp.argsort(-priority)[: points.shape[0]]
        return xp.sort(xp.take(xp.concat([points, xp.where(peak, splits, n)]), kept))

    return fori_loop(len(lengths), at_scale, points)


def _max_beside(values: Array, side: int, radius: Array, most: int) -> Array:
    """The largest of the ``radius`` (at ``most`` this many) values on one side of each."""
    xp, count = namespace(values), values.shape[0]
    largest, places = pad(values, 1, 1, value=-xp.inf), arange(0, count + 2, radius)

    def shifted(x: Array, shift: Array | int) -> Array:
        return xp.take(x, xp.minimum(xp.maximum(places + side * shift, 0), count + 1))

    for covered in reaches(1, most)[:-1]:
        shift = xp.minimum(xp.maximum(radius - covered, 0), covered)
        largest = xp.maximum(largest, shifted(largest, shift))
    return shifted(largest, 1)[1:-1]
