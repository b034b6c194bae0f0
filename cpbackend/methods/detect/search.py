"""The one search: add, move and drop changes while the criterion rises, in all channels at once.

A staircase looks like a walk until most of its steps are in, so one step alone may not pay. The
search therefore climbs from several starts, and keeps the best end. Then it climbs once more,
under the local variance that the winner leaves.
"""

from functools import partial
from typing import NamedTuple

from cpbackend.backend import Array, arange, astype, fori_loop, namespace, pad, while_loop, zeros
from cpbackend.backend.ragged import (
    cells,
    chosen,
    greatest,
    marked,
    peaks,
    picked,
    switch,
    where_active,
)
from cpbackend.methods.detect.channels import Channels
from cpbackend.methods.detect.criterion import Fit, Options, Rules, Trial, evaluated
from cpbackend.model.background import Kind, family
from cpbackend.model.tails import local_variance

#: Guards against cycles: a climb ends after so many rounds, or so many without a gain.
_ROUNDS, _PATIENCE = 40, 3


class _Climb(NamedTuple):
    best: Fit
    trial: Trial  #: the next to be tried
    patience: Array


def search(channels: Channels, rules: Rules) -> Fit:
    """The best fit that is found for each channel."""
    xp, is_live = namespace(channels.spacing), channels.seen[:, 0]
    # Each gives a trial, and which channels climb from it. `_plainer` is only a start for the next.
    starts = _first, _doubtful, _plainer, _onward, _pruned, _with_variance

    def stage(index: int, state: tuple[Fit, Trial]) -> tuple[Fit, Trial]:
        fit, (trial, goes) = state[0], switch(index, starts, *state, channels)
        is_plain, goes = is_live & (index == starts.index(_plainer)), goes & is_live
        rounds = xp.where(xp.any(is_plain), _PATIENCE + 1, _ROUNDS + zeros((), trial.kinds))
        found = _climbed(fit, trial, goes, _barred(channels, fit, is_plain), rules, rounds)
        wins = (found.criterion > fit.criterion) | (index == starts.index(_with_variance))
        return chosen(goes & wins & ~is_plain, found, fit), found.trial

    none, row, point = 0 * channels.rows, 0 * channels.spacing, channels.point
    never, zero = row - xp.inf, row[:, 0]
    trial, options = Trial(none, row, row + 1, point), Options(never, none, row)
    fit = Fit(
        trial, never[:, 0], point, zero, zero, point, zero, never, row, row, options, options, row
    )
    return fori_loop(len(starts), stage, (fit, trial))[0]


def _first(fit: Fit, _: Trial, channels: Channels) -> tuple[Trial, Array]:
    kinds = channels.start
    sizes = namespace(kinds).where(
        kinds == Kind.BEND, 0.1, 10.0 * astype(kinds > 0, fit.scale.dtype)
    )
    return fit.trial._replace(kinds=kinds, sizes=sizes), channels.seen[:, 0]


def _doubtful(fit: Fit, _: Trial, channels: Channels) -> tuple[Trial, Array]:
    """Unless the noise is white, with the best change that does not pay, and all that gain 1."""
    xp, gains = namespace(fit.scale), fit.added.gains
    is_likely = gains + (channels.penalty - channels.relief[:, 0])[:, None] > 1
    trial = _with_added(fit.trial, fit.added, is_likely | (gains == xp.max(gains, axis=1)[:, None]))
    # So many rows know their background, and a few changes would not alter it.
    goes = (family(fit.best) > 0) & (channels.count < 5000)
    return trial, goes & xp.any(trial.kinds != fit.trial.kinds, axis=1)


def _plainer(fit: Fit, last: Trial, channels: Channels) -> tuple[Trial, Array]:
    """The doubtful changes as steps, but for those that could stand in for a wandering slope."""
    xp, trial, own = namespace(fit.scale), _doubtful(fit, last, channels)[0], family(fit.best)
    steps = pad(xp.minimum(trial.kinds[:, 1:], int(Kind.STEP)), 1)
    trial = trial._replace(kinds=xp.where(own[:, None] == 3, trial.kinds, steps))
    return trial, (own > 0) | (fit.trial.kinds[:, 0] == Kind.BEND)


def _barred(channels: Channels, fit: Fit, is_plain: Array) -> Channels:
    """Where ``is_plain``, with only those families of background that are plainer than the best."""
    xp, own = namespace(is_plain), family(fit.best)
    has_memory = (own == 2) & (xp.abs(fit.best[:, 0] + fit.best[:, 1]) > 0.2)
    richest = xp.where(own == 3, 2, astype(has_memory, own.dtype))
    is_barred = is_plain[:, None] & (arange(0, 5, own) % 4 > richest[:, None])
    doubt = xp.where(is_barred, xp.inf, channels.doubt)
    return channels._replace(only_steps=is_plain & (own < 3), doubt=doubt)


def _onward(fit: Fit, last: Trial, _: Channels) -> tuple[Trial, Array]:
    return last, namespace(last.kinds).any(last.kinds != fit.trial.kinds, axis=1)


def _pruned(fit: Fit, _: Trial, channels: Channels) -> tuple[Trial, Array]:
    """Without the weak changes whose neighbours might move to do their work."""
    xp, places, n = namespace(fit.scale), marked(fit.trial.kinds > Kind.SHOCK), fit.worth.shape[1]
    worth = picked(fit.worth + 2 * channels.discounts, places)
    is_weak = _is_peak(xp.where(places < n, -worth, -xp.inf), alone=False)
    is_weak = is_weak & (worth < channels.penalty[:, None]) & (places < n) & (places > 0)
    is_kept = greatest(astype(is_weak, places.dtype), places, n, 0) == 0
    kinds, sizes = (xp.where(is_kept, x, 0) for x in fit.trial[:2])
    sizes = xp.where(kinds == Kind.STEP, xp.maximum(sizes, 1.0), sizes)  # it may have had no work
    return fit.trial._replace(kinds=kinds, sizes=sizes), xp.any(is_weak, axis=1)


def _with_variance(fit: Fit, _: Trial, channels: Channels) -> tuple[Trial, Array]:
    xp = namespace(fit.scale)
    jumps = fit.ratios / xp.maximum(fit.information, 1.0)  # or many would pass for a calm
    variance = local_variance(xp.maximum(fit.squares, jumps), channels.seen, channels.dimension)
    goes = xp.any(variance != 1, axis=1) & ~channels.is_still
    return fit.trial._replace(variance=variance), goes


def _climbed(
    old: Fit, trial: Trial, goes: Array, channels: Channels, rules: Rules, rounds: Array
) -> Fit:
    """From ``trial``, where a channel ``goes``. The others keep their ``old`` fit."""
    xp, patience = namespace(goes), astype(goes, trial.kinds.dtype) * _PATIENCE
    start = _Climb(old._replace(criterion=old.criterion - xp.inf), trial, patience)

    def step(state: tuple[Array, _Climb]) -> tuple[Array, _Climb]:
        left, climb = state
        return left - 1, where_active(climb.patience > 0, partial(_round, rules), climb, channels)

    def going(state: tuple[Array, _Climb]) -> Array:
        return (state[0] > 0) & xp.any(state[1].patience > 0)

    return while_loop(going, step, (rounds, start))[1].best


def _round(rules: Rules, climb: _Climb, channels: Channels) -> _Climb:
    fit = evaluated(climb.trial, channels, rules)
    xp, gain = namespace(fit.criterion), fit.criterion - climb.best.criterion
    trial, promise = _improved(fit, channels.dimension)
    enough = 0.5 + channels.freedom / 1000 + xp.log(channels.dimension) / 4
    goes = xp.any(trial.kinds != fit.trial.kinds, axis=1) | (promise + fit.promise > enough)
    patience = xp.where(gain > 0.1 + enough / 100, _PATIENCE, climb.patience - 1)
    return _Climb(chosen(gain > 0, fit, climb.best), trial, xp.where(goes, patience, 0))


def _improved(fit: Fit, dimension: Array) -> tuple[Trial, Array]:
    """The next trial, and what its better κ should gain.

    Neighbouring changes depend on each other, so of two only one may move or be dropped.
    """
    xp, trial, n = namespace(fit.worth), fit.trial, fit.worth.shape[1]
    places = marked(trial.kinds > 0)
    used, cell = places < n, cells(places, n)
    worth, here = xp.where(used, picked(fit.worth, places), xp.inf), picked(fit.moved.gains, places)
    top, target = peaks(fit.moved.gains, cell, places.shape[1])
    rise = xp.where(used & (top > here), top - here, 0.0)

    partner = peaks(fit.added.gains, cell, places.shape[1])[0]  # the other end of a segment
    fails = worth + xp.maximum(rise, partner) < 0
    is_spared = _is_peak(xp.where(fails, worth + rise, -xp.inf), alone=False)
    moves = (rise > 0.1) & _is_peak(xp.where(fails, 0.0, rise), value=rise)
    target = xp.where(used & (is_spared | ~fails), xp.where(moves, target, places), n)
    kinds, sizes = picked(fit.moved.kinds, target), picked(fit.moved.sizes, target)
    # The exact ratio allows for what the change takes of σ².
    is_same = (target == places) & (kinds == picked(trial.kinds, places))
    ratios, information = picked(fit.ratios, places), picked(fit.information, places)
    sizes = xp.where(is_same, (ratios - 1) / xp.maximum(information, 1e-30), sizes)
    off = xp.where(used, ratios / (1 + picked(trial.sizes, places) * information), 1.0)
    promise = dimension[:, None] / 2 * (off - 1 - xp.log(off))
    trial = trial._replace(
        kinds=greatest(kinds, target, n, 0), sizes=greatest(sizes, target, n, 0.0), point=fit.onward
    )
    rival = picked(xp.where(used, xp.maximum(rise + promise * (off > 1), -worth), 0.0), cell)
    return _with_added(trial, fit.added, fit.added.gains > 0, rival), xp.sum(promise, axis=1)


def _is_peak(x: Array, *, value: Array = None, alone: bool = True) -> Array:
    """Whether each ``value``, by default of ``x``, tops its neighbours in ``x``, if it has any."""
    xp, value = namespace(x), x if value is None else value
    before, after = pad(x[:, :-1], 1, value=-xp.inf), pad(x[:, 1:], 0, 1, value=-xp.inf)
    return (value >= before) & (value > after) & ((xp.maximum(before, after) > -xp.inf) | alone)


def _with_added(trial: Trial, added: Options, pays: Array, rival: Array = None) -> Trial:
    """With the best change in each run of rows where one ``pays``, if it beats its ``rival``."""
    xp, n = namespace(pays), pays.shape[1]
    rows = marked(pays | (pays[:, :1] & (arange(0, n, pays) < 3)))  # a trend rivals an early bend
    count, used = rows.shape[1], rows < n
    opens = rows != pad(rows[:, :-1], 1, value=-2) + 1
    runs = xp.where(used, xp.cumulative_sum(astype(opens, rows.dtype), axis=1) - 1, count)
    top, slots = peaks(picked(added.gains, rows), runs, count)
    places = xp.where(slots < count, picked(rows, slots), n)
    wins = picked(trial.kinds, places) == 0
    if rival is not None:
        wins = wins & (top > picked(rival, places) + 0.1)
    places = xp.where(wins, places, n)
    return trial._replace(
        kinds=trial.kinds + greatest(picked(added.kinds, places), places, n, 0),
        sizes=trial.sizes + greatest(picked(added.sizes, places), places, n, 0.0),
    )
