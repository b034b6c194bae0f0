"""One round of the search: every change may be added, moved or dropped, all at once."""

from cpbackend.backend import Array, arange, astype, namespace, pad
from cpbackend.backend.ragged import cells, greatest, marked, peaks, picked
from cpbackend.methods.detect.criterion import Fit, Trial
from cpbackend.model.background import family
from cpbackend.model.scores import Options

#: A guard against ties, which would make the search cycle: the least gain that counts.
_LEAST = 0.1


def improved(fit: Fit, dimension: Array) -> tuple[Trial, Array]:
    """The next trial, and what its better κ and background should gain.

    Neighbouring changes depend on each other, so of two only one may move or be dropped. A change
    stays where a new one beside it would do as well as moving it.
    """
    xp, trial, n = namespace(fit.worth), fit.trial, fit.worth.shape[1]
    places = marked(trial.kinds > 0)
    used, cell = places < n, cells(places, n)
    worth, here = xp.where(used, picked(fit.worth, places), xp.inf), picked(fit.moved.gains, places)
    top, target = peaks(fit.moved.gains, cell, places.shape[1])
    rise = xp.where(used & (top > here), top - here, 0.0)

    partner = peaks(fit.added.gains, cell, places.shape[1])[0]  # the other end of a segment
    fails = worth + xp.maximum(rise, partner) < 0
    is_spared = is_peak(xp.where(fails, worth + rise, -xp.inf), alone=False)
    moves = (rise > _LEAST) & (rise + _LEAST > partner)
    moves = moves & is_peak(xp.where(fails, 0.0, rise), value=rise)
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
    trial = with_added(trial, fit.added, fit.added.gains > 0, rival)
    # A κ that is too large only favours richer backgrounds, so under white noise it may stay.
    promise = xp.where((off > 1) | (family(fit.best) > 0)[:, None], promise, 0.0)
    return trial, xp.sum(promise, axis=1) + fit.promise


def is_peak(x: Array, *, value: Array = None, alone: bool = True) -> Array:
    """Whether each ``value``, by default of ``x``, tops its neighbours in ``x``, if it has any."""
    xp, value = namespace(x), x if value is None else value
    before, after = pad(x[:, :-1], 1, value=-xp.inf), pad(x[:, 1:], 0, 1, value=-xp.inf)
    return (value >= before) & (value > after) & ((xp.maximum(before, after) > -xp.inf) | alone)


def with_added(trial: Trial, added: Options, pays: Array, rival: Array) -> Trial:
    """With the best change in each run of rows where one ``pays``, if it beats its ``rival``."""
    xp, n = namespace(pays), pays.shape[1]
    rows = marked(pays | (pays[:, :1] & (arange(0, n, pays) < 3)))  # a trend rivals an early bend
    count, used = rows.shape[1], rows < n
    opens = rows != pad(rows[:, :-1], 1, value=-2) + 1
    runs = xp.where(used, xp.cumulative_sum(astype(opens, rows.dtype), axis=1) - 1, count)
    top, slots = peaks(picked(added.gains, rows), runs, count)
    places = xp.where(slots < count, picked(rows, slots), n)
    wins = (picked(trial.kinds, places) == 0) & (top > picked(rival, places) + _LEAST)
    places = xp.where(wins, places, n)
    return trial._replace(
        kinds=trial.kinds + greatest(picked(added.kinds, places), places, n, 0),
        sizes=trial.sizes + greatest(picked(added.sizes, places), places, n, 0.0),
    )
