"""What each channel's fit says: its changes, how sure and how well placed, and its background."""

from typing import NamedTuple

from cpbackend.backend import Array, arange, astype, namespace, pad
from cpbackend.backend.ragged import cells, greatest, marked, peaks, picked
from cpbackend.findings import BEND, STEP
from cpbackend.methods.detect.channels import Channels, Rules
from cpbackend.methods.detect.criterion import Fit, is_sought
from cpbackend.methods.detect.episodes import spans_of
from cpbackend.methods.detect.events import Events
from cpbackend.methods.detect.habits import beyond_habit
from cpbackend.methods.detect.search import search
from cpbackend.model.background import Kind, background_at, wandering_share

#: Half the 95% point of the likelihood ratio for a location (Siegmund 1988).
_INTERVAL_DROP = 7.35 / 2


class Verdict(NamedTuple):
    """Of C channels, at the rows of the panel."""

    events: Events
    shapes: Array  #: by row, the `Kind` of each event and shock
    curve: Array  #: ``(C, n)``: by how much a change at each row exceeds its penalty
    background: Array  #: ``(C,)``: 0 if it is flat, 1 for a trend, and 2 if it wanders
    forgone: Array  #: as in a `Fit`
    unevenness: Array  #: the loudest third's variance over the calmest's


def searched(channels: Channels, rules: Rules) -> Verdict:
    return verdict_of(search(channels, rules), channels)


def verdict_of(fit: Fit, channels: Channels) -> Verdict:
    xp, n, rows = namespace(fit.worth), fit.worth.shape[1], channels.rows
    places, row = marked(fit.trial.kinds > 0), arange(0, n, rows)
    kinds, cell, slots = picked(fit.trial.kinds, places), cells(places, n), places.shape[1]
    background, worth = _background(fit, channels), picked(fit.worth - channels.discounts, places)
    spans = spans_of(channels, places, kinds, worth, background < 2)
    sought = is_sought(fit.trial, channels, places)
    has_paid = sought & (xp.count_nonzero(sought, axis=1)[:, None] == 1)
    worth = xp.where(has_paid, worth, worth - channels.entry[:, None])
    evidence = xp.minimum(worth, beyond_habit(fit, channels, places, spans.follows))
    evidence = xp.where(places < n, evidence, -xp.inf)
    is_change = (places > 0) & (kinds > Kind.SHOCK)
    gains = xp.where(fit.moved.kinds > Kind.SHOCK, fit.moved.gains - channels.discounts, -xp.inf)
    drop = picked(peaks(gains, cell, slots)[0], cell) - gains

    def within(limit: Array | float) -> tuple[Array, Array]:
        groups = xp.where(drop <= limit, cell, slots)
        low, high = (greatest(0 * cell + x, groups, slots, -n) for x in (-row, row))
        return xp.minimum(-low, places), xp.maximum(high, places)

    low, high = within(_INTERVAL_DROP)
    first, last = within(xp.maximum(channels.penalty[:, None] / 2, _INTERVAL_DROP))
    # A bend that could be anywhere up to halfway to its neighbour may as well be at it.
    before, after = pad(places[:, :-1], 1), pad(places[:, 1:], 0, 1, value=n)
    slot, is_bend = arange(0, slots, cell), kinds == Kind.BEND
    first = xp.where(is_bend & (picked(cell, low - 1) < slot) & (before > 0), before, first)
    last = xp.where(is_bend & (picked(cell, high + 1) > slot), after, last)

    events = Events(
        xp.where(is_change & (evidence > 0), picked(rows, places), n),
        picked(rows, low - 1) + 1,
        picked(rows, high),
        picked(rows, first - 1) + 1,
        picked(rows, last),
        picked(rows, spans.ends),
        picked(rows, spans.reach),
        xp.where(is_bend & ~spans.is_ramp, BEND, STEP + 0 * kinds),
        evidence,
        worth,
        arange(0, places.shape[0], cell)[:, None] + 0 * kinds,
    )
    added = xp.where(fit.added.kinds > Kind.SHOCK, fit.added.gains, -xp.inf)
    moved = picked(xp.where(is_change, evidence, -xp.inf), cell) - drop
    curve = xp.maximum(xp.minimum(added, 0.0), xp.where(drop >= 0, moved, -xp.inf))
    shocks = xp.where((kinds == Kind.SHOCK) & (worth > 0) & (places < n), picked(rows, places), n)
    return Verdict(
        events,
        greatest(kinds, xp.minimum(shocks, events.points), n, 0),
        greatest(curve, xp.where(channels.seen, rows, n), n, -xp.inf),
        background,
        fit.forgone,
        _unevenness(fit.trial.variance, channels),
    )


def _background(fit: Fit, channels: Channels) -> Array:
    xp, best = namespace(fit.best), background_at(fit.best, channels.count)
    # A memory of a fifteenth of the rows is as good as a walk. Without noise nothing wanders.
    remembers = ((1 - best.ar) * channels.count < 15) & (best.ar + best.ma > 0.5)
    wanders = (wandering_share(best, channels.count) > 0.5) | remembers
    slopes = xp.any(
        (fit.trial.kinds == Kind.BEND)
        & (fit.worth - channels.discounts > 1.5 * (1 + xp.log(channels.dimension))[:, None]),
        axis=1,
    )
    is_noisy = fit.scale > 1e-3 * channels.dimension
    return xp.where(wanders & is_noisy, 2, astype(slopes, channels.rows.dtype))


def _unevenness(variance: Array, channels: Channels) -> Array:
    xp, rows = namespace(variance), arange(0, variance.shape[1], variance, variance.dtype)
    thirds, logs = 3 * rows // channels.count[:, None], xp.log(variance)
    means = xp.stack([xp.sum(xp.where(thirds == k, logs, 0.0), axis=1) for k in range(3)])
    return xp.exp((xp.max(means, axis=0) - xp.min(means, axis=0)) * 3 / channels.count)
