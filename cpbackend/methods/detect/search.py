"""The one search: add, move and drop changes while the criterion rises, in all channels at once.

A staircase looks like a walk until most of its steps are in, so one step alone may not pay. The
search therefore climbs a few rounds from each of three starts. The highest gives the local
variance, and climbs on under that.
"""

from functools import partial
from typing import NamedTuple

from cpbackend.backend import Array, arange, astype, fori_loop, like, namespace, pad
from cpbackend.backend.ragged import chosen, greatest, marked, picked, switch, while_any
from cpbackend.methods.detect.channels import Channels, Rules
from cpbackend.methods.detect.criterion import Fit, Trial, evaluated
from cpbackend.methods.detect.moves import improved, is_peak, with_added
from cpbackend.model.background import Kind, family
from cpbackend.model.scores import Options
from cpbackend.model.tails import local_variance

#: Guards against cycles: a climb ends after so many rounds, or so many without a gain.
_ROUNDS, _PATIENCE = 40, 2
#: The κ of a seed, which the first round replaces.
_GUESS = 10.0


class _Climb(NamedTuple):
    best: Fit
    trial: Trial  #: the next to be tried
    patience: Array


def search(channels: Channels, rules: Rules) -> Fit:
    """The best fit that is found for each channel."""
    xp, is_live = namespace(channels.spacing), channels.seen[:, 0]
    # Each gives a trial, and which channels climb from it. `_plainer` is only a start for the next.
    starts = _seeds, _plainer, _onward, _pruned, _with_variance
    # Many columns know their background so well that it must be fitted before fits are compared.
    few = 3 if rules.is_rough or channels.columns.shape[2] == 1 else 12
    rounds = like([few, 4, few, few, _ROUNDS], channels.rows)

    def stage(index: int, state: tuple[_Climb, Fit]) -> tuple[_Climb, Fit]:
        fit, (trial, goes) = state[0].best, switch(index, starts, *state, channels)
        is_plain = is_live & (index == starts.index(_plainer))
        is_comparable = xp.all(trial.variance == fit.trial.variance, axis=1)
        rival = xp.where(is_comparable, fit.criterion, -xp.inf)
        patience = astype(goes & is_live, trial.kinds.dtype) * _PATIENCE
        climb = _Climb(fit._replace(criterion=fit.criterion - xp.inf), trial, patience)
        given = _barred(channels, fit, is_plain), rival, fit.trial.kinds
        climb = while_any(_is_going, partial(_round, rules), rounds[index], climb, *given)
        return chosen((climb.best.criterion > rival) & ~is_plain, climb, state[0]), climb.best

    none, row, point = 0 * channels.rows, 0 * channels.spacing, channels.point
    never, zero = row - xp.inf, row[:, 0]
    trial, options = Trial(none, row, row + 1, point), Options(never, none, row)
    fit = Fit(
        trial, never[:, 0], point, zero, zero, point, zero, never, row, row, options, options, row
    )
    stages = 1 if rules.is_rough else len(starts)
    return fori_loop(stages, stage, (_Climb(fit, trial, none[:, 0]), fit))[0].best


def _is_going(climb: _Climb) -> Array:
    return climb.patience > 0


def _seeds(ahead: _Climb, _: Fit, channels: Channels) -> tuple[Trial, Array]:
    xp, kinds = namespace(channels.start), channels.start
    sizes = xp.where(kinds == Kind.BEND, 0.1, _GUESS * astype(kinds > 0, channels.count.dtype))
    return ahead.trial._replace(kinds=kinds, sizes=sizes), channels.seen[:, 0]


def _plainer(ahead: _Climb, _: Fit, channels: Channels) -> tuple[Trial, Array]:
    """With the seeds again, and all that gain something; as steps, unless slopes wander."""
    xp, fit, is_seed = namespace(channels.count), ahead.best, channels.start == Kind.STEP
    seeds = 0.0, int(Kind.STEP), _GUESS
    added = Options(*(xp.where(is_seed, *pair) for pair in zip(seeds, fit.added, strict=True)))
    # Chance gives about one gain above 1 in 200 rows. Long series could not afford them all.
    least, own = xp.maximum(xp.log(channels.count / 5000), 1.0), family(fit.best)
    floor = (least - channels.price)[:, None]
    trial = with_added(fit.trial, added, added.gains > 1 - channels.price[:, None], floor)
    steps = pad(xp.minimum(trial.kinds[:, 1:], int(Kind.STEP)), 1)
    point = fit.best * (arange(0, 4, own) < own[:, None])  # the same noise, without what is barred
    trial = trial._replace(kinds=xp.where(own[:, None] == 3, trial.kinds, steps), point=point)
    return trial, (own > 0) | (fit.trial.kinds[:, 0] == Kind.BEND)


def _barred(channels: Channels, fit: Fit, is_plain: Array) -> Channels:
    """Where ``is_plain``, with only those families of background that are plainer than the best."""
    xp, own = namespace(is_plain), family(fit.best)
    has_memory = (own == 2) & (xp.abs(fit.best[:, 0] + fit.best[:, 1]) > 0.2)
    richest = xp.where(own == 3, 2, astype(has_memory, own.dtype))
    is_barred = is_plain[:, None] & (arange(0, 5, own) % 4 > richest[:, None])
    doubt = xp.where(is_barred, xp.inf, channels.doubt)
    return channels._replace(only_steps=is_plain & (own < 3), doubt=doubt)


def _onward(ahead: _Climb, last: Fit, channels: Channels) -> tuple[Trial, Array]:
    """The plainer fit, if it came within two changes' penalties and three nats a change."""
    xp, kinds = namespace(last.scale), last.trial.kinds
    slack = 2 * channels.penalty + 3 * xp.count_nonzero(kinds, axis=1)
    is_near = last.criterion + slack > ahead.best.criterion
    return last.trial, is_near & xp.any(kinds != ahead.best.trial.kinds, axis=1)


def _pruned(ahead: _Climb, _: Fit, channels: Channels) -> tuple[Trial, Array]:
    """Without the weak changes whose neighbours might move to do their work."""
    xp, fit, n = namespace(channels.count), ahead.best, channels.seen.shape[1]
    places = marked(fit.trial.kinds > Kind.SHOCK)
    worth = picked(fit.worth + 2 * channels.discounts, places)
    is_weak = is_peak(xp.where(places < n, -worth, -xp.inf), alone=False)
    is_weak = is_weak & (worth < channels.penalty[:, None]) & (places < n) & (places > 0)
    is_kept = greatest(astype(is_weak, places.dtype), places, n, 0) == 0
    kinds, sizes = (xp.where(is_kept, x, 0) for x in fit.trial[:2])
    sizes = xp.where(kinds == Kind.STEP, xp.maximum(sizes, 1.0), sizes)  # it may have had no work
    return fit.trial._replace(kinds=kinds, sizes=sizes), xp.any(is_weak, axis=1)


def _with_variance(ahead: _Climb, _: Fit, channels: Channels) -> tuple[Trial, Array]:
    xp, fit = namespace(channels.count), ahead.best
    jumps = fit.ratios / xp.maximum(fit.information, 1.0)  # or many would pass for a calm
    variance = local_variance(xp.maximum(fit.squares, jumps), channels.seen, channels.dimension)
    variance = xp.where(channels.is_still[:, None], 1.0, variance)
    return ahead.trial._replace(variance=variance), xp.any(variance != 1, axis=1) | _is_going(ahead)


def _round(rules: Rules, climb: _Climb, channels: Channels, rival: Array, kinds: Array) -> _Climb:
    """A climb ends when it settles, is back at its ``rival``'s ``kinds``, or cannot catch it."""
    fit = evaluated(climb.trial, channels, rules)
    xp, (trial, promise) = namespace(rival), improved(fit, channels.dimension)
    gain, count = fit.criterion - climb.best.criterion, xp.count_nonzero(fit.trial.kinds, axis=1)
    # Guards for time, which cost no power in ``bench.study_detect`` and ``study_backgrounds``.
    enough = 0.5 + channels.freedom / 1000 + xp.log(channels.dimension) / 4
    patience = xp.where(gain > 0.1 + enough / 100 + count / 30, _PATIENCE, climb.patience - 1)
    is_new = xp.any(trial.kinds != fit.trial.kinds, axis=1)
    is_back = is_new & xp.all(trial.kinds == kinds, axis=1)
    added = xp.sum(xp.where(trial.kinds > 0, xp.maximum(fit.added.gains, 0.0), 0.0), axis=1)
    hope = promise + 1.2 * added + 2 * channels.penalty + 8 * count  # any change may be spurious
    goes = (is_new | (promise > enough)) & (fit.criterion + xp.where(is_back, 0.0, hope) > rival)
    return _Climb(chosen(gain > 0, fit, climb.best), trial, xp.where(goes, patience, 0))
