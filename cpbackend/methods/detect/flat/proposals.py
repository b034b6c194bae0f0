"""Candidate changes, from the peaks of the evidence at every scale."""

from cpbackend.backend import Array, arange, cond, fori_loop, like, namespace
from cpbackend.backend.rows import entry, in_stretches, marked_rows, rows_at
from cpbackend.methods.detect.channels import Channels
from cpbackend.methods.detect.flat.dependence import Noise, stationary_gain
from cpbackend.methods.detect.flat.evidence import least_ratios
from cpbackend.methods.detect.flat.fit import in_order, strongest
from cpbackend.stats.windows import Windows, inside_segments, reaches, stride


def slot_count(n: int, min_size: int) -> int:
    """The most changes that the search can hold."""
    return max(2, min(n // min_size, max(256, n // 8)))


def propose(channels: Channels, noise: Noise, points: Array, needed: Array, min_size: int) -> Array:
    """Add the peaks of the evidence, short windows first, so that no window holds two changes."""
    xp, n = namespace(points), channels.n
    lengths = reaches(1, n)
    strides = [stride(reach, n) for reach in lengths]
    radii = [max(min_size, reach) // step for reach, step in zip(lengths, strides, strict=True)]
    ratios = least_ratios(channels, like(lengths, needed)[:, None], needed)

    def at_scale(index: int, points: Array) -> Array:
        reach, step, radius = (entry(plan, index) for plan in (lengths, strides, radii))
        count = (n - 1) // step if isinstance(step, int) else n - 1  # one shape compiles once

        def segments(numbers: Array) -> Windows:
            return inside_segments(xp.minimum(step * (numbers + 1), n), points, n)

        # A window below the bar can neither be a peak nor stand in the way of one.
        used, columns = channels.up_to_last(ratios[index, :] < xp.inf)
        sums, calm, least = channels.sums[:, columns], noise.among(used), ratios[index, used]

        def may_pass(part: slice) -> Array:
            windows = segments(arange(part.start, part.stop, points)).within(reach)
            expected = xp.maximum(stationary_gain(calm, windows), channels.rounding)
            return xp.any(channels.pooled(windows.gains(sums)) > least * expected, axis=1)

        def with_peaks() -> Array:
            numbers = marked_rows(promising)
            tried = segments(numbers)
            found = strongest(channels, noise, tried, reach, min_size)
            peak = (found > needed) & _is_peak(found, numbers, radius, max(radii))
            held = xp.where(points < n, like(xp.inf, found), -xp.inf)
            priority = xp.concat([held, xp.where(peak, found, -xp.inf)])
            kept = xp.argsort(-priority)[: min(slot_count(n, min_size), priority.shape[0])]
            return in_order(rows_at(xp.concat([points, xp.where(peak, tried.split, n)]), kept), n)

        promising = in_stretches(may_pass, count, sums)
        return cond(xp.any(promising), with_peaks, lambda: points)

    return fori_loop(len(lengths), at_scale, points)


def _is_peak(values: Array, places: Array, radius: Array | int, most: int) -> Array:
    """Whether each value is the first largest within ``radius``, at ``most``, of its place."""
    xp, count = namespace(values), values.shape[0]
    own = arange(0, count, places)
    start = xp.searchsorted(places, places - radius)
    stop = xp.searchsorted(places, places + radius + 1)
    widths = reaches(1, min(most, count) + 1)[:-1]

    def doubled(index: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        largest, is_peak = state  # the largest of ``width`` values from each on
        width = entry(widths, index)

        def among(first: Array, end: Array) -> Array:
            ends = (
                rows_at(largest, xp.minimum(xp.maximum(x, 0), count - 1))
                for x in (first, end - width)
            )
            return xp.where(end - first >= width, xp.maximum(*ends), -xp.inf)

        is_peak = is_peak & (values > among(start, own)) & (values >= among(own + 1, stop))
        return xp.maximum(largest, rows_at(largest, xp.minimum(own + width, count - 1))), is_peak

    return fori_loop(len(widths), doubled, (values, own >= 0))[1]
