"""How long a channel's changes last, and which of them belong together."""

import math
from typing import NamedTuple

from cpbackend.backend import Array, astype, like, namespace, pad
from cpbackend.backend.ragged import greatest, picked
from cpbackend.methods.detect.channels import Channels
from cpbackend.model.background import RATES, Kind


class Spans(NamedTuple):
    """By channel and slot."""

    ends: Array  #: the row at which the level has settled
    reach: Array  #: the last row of the episode, such as a jump and its fading
    follows: Array  #: whether an earlier change began the episode
    is_ramp: Array  #: whether it is a bend that the next one undoes


def spans_of(
    channels: Channels, places: Array, kinds: Array, worth: Array, is_level: Array
) -> Spans:
    """Steps that go on one way are one gradual step. Three changes in quick turn are an episode."""
    xp, n = namespace(places), channels.seen.shape[1]

    def move(start: Array, stop: Array) -> Array:
        a, b = (
            xp.take_along_axis(channels.columns, x[..., None] % n, axis=1) for x in (start, stop)
        )
        return b - a

    def before(x: Array) -> Array:
        return xp.concat([x[:, :1, ...], x[:, :-1, ...]], axis=1)

    settling = [round(math.log(0.03) / math.log(rate)) for rate in RATES]  # to within 3%
    durations = picked(like([[1, 1, 1, 1, *settling]], places) + 0 * places[:, :1], kinds)
    length = pad(places[:, 1:], 0, 1, value=n) - places
    early, during, late = (
        move(places - 1 + k * length, places - 1 + (k + 1) * length) for k in (-1, 0, 1)
    )
    is_ramp = (
        (kinds == Kind.BEND)
        & (pad(kinds[:, 1:], 0, 1) == Kind.BEND)
        & (length <= 2 * settling[-1])
        & (places > 2 * length)
        & (places + 3 * length < channels.count[:, None])
        & (4 * xp.vecdot(late - early, late - early) < xp.vecdot(during - early, during - early))
        & is_level[:, None]
    )
    durations = xp.where(is_ramp, length, durations)
    ends = xp.minimum(places - 1 + durations, n - 1)
    is_next = (places < n) & (before(places) > 0) & (places > before(places))
    is_step, moves = (kinds > Kind.SHOCK) & ((kinds != Kind.BEND) | is_ramp), move(places - 1, ends)
    goes_on = is_step & before(is_step) & (xp.vecdot(moves, before(moves)) > 0)
    sizes = xp.vecdot(moves, moves)
    slack = xp.maximum(before(durations), xp.where(sizes > before(sizes), durations // 2, 0))
    abrupt = xp.where(durations == 1, worth, -xp.inf)
    stands_out = (abrupt > 4 * before(worth)) | (before(abrupt) > 4 * worth) & (durations > 1)
    goes_on = is_next & goes_on & (places <= before(ends) + slack) & ~stands_out
    is_close = is_next & (places <= before(ends) + 2)
    reach, members = _of_runs(is_close, ends)
    stops = pad(xp.where(is_step & ~goes_on, places, n)[:, 1:], 0, 1, value=n)
    ends = _of_runs(goes_on, xp.minimum(ends, stops - 1))[0]
    return Spans(ends, xp.maximum(xp.where(members > 2, reach, 0), ends), is_close, is_ramp)


def _of_runs(is_linked: Array, ends: Array) -> tuple[Array, Array]:
    """For each slot, the latest end in its run of linked slots, and the length of that run."""
    xp, count = namespace(ends), ends.shape[1]
    runs = xp.cumulative_sum(astype(~is_linked, ends.dtype), axis=1) - 1
    slots = xp.cumulative_sum(xp.ones_like(runs), axis=1)
    lengths = greatest(slots, runs, count, 0) + greatest(-slots, runs, count, -count) + 1
    return picked(greatest(ends, runs, count, 0), runs), picked(lengths, runs)
