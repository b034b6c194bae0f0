"""Each change's likeliest place between its neighbours, and the places that it could have."""

from cpbackend.backend import Array, arange, cond, fori_loop, namespace, where_needed
from cpbackend.backend.rows import in_stretches, marked_rows, rows_at
from cpbackend.methods.detect.channels import Channels
from cpbackend.methods.detect.flat.fit import Fit
from cpbackend.methods.detect.flat.location import log_likelihood
from cpbackend.stats.windows import between_neighbours


def placed(channels: Channels, fit: Fit, drop: Array, min_size: int) -> tuple[Array, Array]:
    """The points, and the span of each one's places within ``drop`` of twice its log-likelihood.

    With no ``drop``, each is moved to its likeliest place between its neighbours. Every other
    change holds still in turn, so that the ranges of the rest do not overlap.
    """
    xp, n = namespace(fit.points), channels.n
    slots = arange(0, fit.points.shape[0], fit.points)

    def one_turn(parity: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        points, spans = state
        is_free = (slots % 2 == parity) & (points < n)

        def searched() -> tuple[Array, Array]:
            owner, profile = _profiles(channels, fit._replace(points=points), parity, min_size)
            at_present = rows_at(profile, xp.minimum(points, n - 1))
            rows = marked_rows(
                profile >= rows_at(xp.where(is_free, at_present - drop, xp.inf), owner)
            )
            is_used, rows = rows < n, xp.minimum(rows, n - 1)
            owners = xp.where(is_used, rows_at(owner, rows), n)
            first, stop = (xp.searchsorted(owners, slots + later) for later in (0, 1))
            first, last = xp.minimum(first, rows.shape[0] - 1), xp.maximum(stop - 1, 0)
            by_value = xp.argsort(-rows_at(profile, rows))
            by_owner = rows_at(by_value, xp.argsort(rows_at(owners, by_value)))
            best = rows_at(rows, rows_at(by_owner, first))
            moves = is_free & (drop == 0) & (rows_at(profile, best) > at_present)
            span = xp.stack([rows_at(rows, first), rows_at(rows, last)], axis=1)
            return xp.where(moves, best, points), xp.where(is_free[:, None], span, spans)

        return cond(xp.any(is_free), searched, lambda: state)

    return fori_loop(2, one_turn, (fit.points, xp.stack([fit.points, fit.points], axis=1)))


def _profiles(channels: Channels, fit: Fit, parity: int, min_size: int) -> tuple[Array, Array]:
    """By row, the change of this parity that could move there, and twice its log-likelihood."""
    xp, n = namespace(fit.points), channels.n
    segments = between_neighbours(fit.points, n)
    own, last = segments.within(2 * fit.reach), xp.count_nonzero(fit.points < n) - 1
    likelihood = log_likelihood(channels, fit.noise, own)
    earliest = xp.maximum(own.start + 1, segments.start + min_size)
    latest = xp.minimum(own.stop - 1, segments.stop - min_size)
    segment = arange(0, fit.points.shape[0] + 1, fit.points)
    owners = xp.minimum(xp.maximum(segment - (segment + parity) % 2, 0), last)

    def of_rows(part: slice) -> tuple[Array, Array]:
        rows = arange(part.start, part.stop, fit.points)
        owner = rows_at(owners, xp.searchsorted(fit.points, rows, side="right"))
        places = xp.minimum(xp.maximum(rows, rows_at(earliest, owner)), rows_at(latest, owner))
        return owner, where_needed(places == rows, likelihood, (owner, places), -xp.inf)

    return in_stretches(of_rows, n, channels.values)
