"""The one search: add, move and drop changes while the criterion rises, in all channels at once.

A staircase looks like a walk until most of its steps are in, so one step alone may not pay. The
search therefore climbs from several starts, and keeps the best end. Then it climbs once more,
under the local variance that the winner leaves.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from cpbackend.backend import Array, arange, astype, fori_loop, namespace, pad, while_loop, zeros
from cpbackend.backend.ragged import chosen, greatest, marked, peaks, picked, switch, where_active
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

    def from_start(fit: Fit, _: Trial) -> tuple[Trial, Array]:
        sizes = xp.where(channels.start == Kind.BEND, 0.1, 10.0) * (channels.start > 0)
        return fit.trial._replace(
            kinds=channels.start, sizes=astype(sizes, fit.worth.dtype)
        ), is_live

    def with_doubtful(fit: Fit, _: Trial) -> tuple[Trial, Array]:
        gains = fit.added.gains + (channels.penalty - channels.relief[:, 0])[:, None]
        trial = _with_added(
            fit.trial, fit.added, (gains > 1) | (gains == xp.max(gains, axis=1)[:, None])
        )
        return trial, xp.any(trial.kinds != fit.trial.kinds, axis=1) & xp.any(fit.best != 0, axis=1)

    def as_staircase(fit: Fit, last: Trial) -> tuple[Trial, Array]:
        trial = with_doubtful(fit, last)[0]
        steps = pad(xp.minimum(trial.kinds[:, 1:], int(Kind.STEP)), 1)
        kinds = xp.where((family(fit.best) == 3)[:, None], trial.kinds, steps)
        goes = xp.any(fit.best != 0, axis=1) | (fit.trial.kinds[:, 0] == Kind.BEND)
        return trial._replace(kinds=kinds), goes

    def from_staircase(fit: Fit, last: Trial) -> tuple[Trial, Array]:
        return last, xp.any(last.kinds != fit.trial.kinds, axis=1)

    def with_variance(fit: Fit, _: Trial) -> tuple[Trial, Array]:
        jumps = fit.ratios / xp.maximum(fit.information, 1.0)  # or many would pass for a calm
        variance = local_variance(xp.maximum(fit.squares, jumps), channels.seen, channels.dimension)
        goes = xp.any(variance != 1, axis=1) & ~channels.is_still
        return fit.trial._replace(variance=variance), goes

    starts: list[Callable[[Fit, Trial], tuple[Trial, Array]]]
    starts = [from_start, with_doubtful, as_staircase, from_staircase, with_variance]

    def stage(index: int, state: tuple[Fit, Trial]) -> tuple[Fit, Trial]:
        (fit, _), (trial, goes) = state, switch(index, starts, *state)
        is_plainer, is_last = is_live & (index == 2), index == len(starts) - 1
        kind, has_memory = family(fit.best), xp.abs(fit.best[:, 0] + fit.best[:, 1]) > 0.2
        richest = xp.where(kind == 3, 2, astype((kind == 2) & has_memory, kind.dtype))[:, None]
        is_barred = is_plainer[:, None] & (arange(0, 5, kind) % 4 > richest)
        doubt = xp.where(is_barred, xp.inf, channels.doubt)
        own = channels._replace(only_steps=is_plainer & (family(fit.best) < 3), doubt=doubt)
        rounds = xp.where(xp.any(is_plainer), _PATIENCE + 1, _ROUNDS + zeros((), trial.kinds))
        found = _climbed(fit, trial, goes & is_live, own, rules, rounds)
        wins = goes & is_live & ~is_plainer & ((found.criterion > fit.criterion) | is_last)
        return chosen(wins, found, fit), found.trial

    fit = _no_fit(channels)
    return fori_loop(len(starts), stage, (fit, fit.trial))[0]


def cells(places: Array, n: int) -> Array:
    """For each row, the slot of the nearest of some ``places``, which are padded with n."""
    xp = namespace(places)
    starts = xp.where(places[:, 1:] < n, (places[:, :-1] + places[:, 1:]) // 2 + 1, n)
    return xp.cumulative_sum(greatest(xp.ones_like(starts), starts, n, 0), axis=1)


def _no_fit(channels: Channels) -> Fit:
    none, row, point = 0 * channels.rows, 0 * channels.spacing, 0 * channels.doubt[:, :4]
    never, one = row - namespace(row).inf, row[:, 0]
    trial, options = Trial(none, row, row + 1, point), Options(never, none, row)
    return Fit(trial, never[:, 0], point, one, point, one, never, row, row, options, options, row)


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
    enough = 0.5 + channels.freedom / 1000
    goes = xp.any(trial.kinds != fit.trial.kinds, axis=1) | (promise + fit.promise > enough)
    patience = xp.where(gain > 0.1, _PATIENCE, climb.patience - 1)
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

    fails = worth + rise < 0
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
    rival = picked(xp.where(used, xp.maximum(rise + promise, -worth), 0.0), cell)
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
