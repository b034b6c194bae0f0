"""The one criterion: the log-likelihood summed over backgrounds, less a penalty for each change.

With Q a channel's weighted sum of squares, ``|Σ|`` the determinant and f the degrees of freedom of
one of its columns, and K changes,

    ℓ = log prior - D/2 (f log σ² + Q / σ² + log |Σ|),      σ² = Q / f
    criterion = log Σ exp ℓ - Σ penalties + log K!

The smoother gives the score q and the information s of a change. With ``g = |q|² / (s σ²)``, its
best variance is ``κ = (g - 1) / s``, which adds ``D/2 (g - 1 - log g)`` to ℓ.
"""

from typing import NamedTuple

from cpbackend.backend import Array, arange, astype, like, namespace
from cpbackend.backend.ragged import greatest, marked, picked
from cpbackend.methods.detect.channels import Channels
from cpbackend.model import background as bg
from cpbackend.model.background import Background, Kind, Model
from cpbackend.model.scores import Terms, alternatives, likelihoods, own_scores

#: Guards for time: a change is weighed under this many of the likeliest backgrounds, unless they
#: are this much less likely than the best.
_SHORTLIST, _HOPELESS = 8, 12.0


class Rules(NamedTuple):
    trend: bool | None
    min_size: int


class Trial(NamedTuple):
    """What the search varies. All but ``point`` are by row."""

    kinds: Array
    sizes: Array  #: κ
    variance: Array  #: r
    point: Array  #: the coordinates of a background that is tried beside the grid


class Options(NamedTuple):
    """The best change at each row: what it adds to the criterion, its kind and its κ."""

    gains: Array
    kinds: Array
    sizes: Array


class Fit(NamedTuple):
    trial: Trial
    criterion: Array
    best: Array  #: the coordinates of the likeliest background
    scale: Array  #: its σ²
    forgone: Array  #: what the backgrounds that the rules forbid would add to the criterion
    onward: Array  #: a better ``point``
    promise: Array  #: what it should add
    worth: Array  #: by row, what a change there adds to the criterion, given the others
    ratios: Array  #: its g
    information: Array  #: its s
    added: Options  #: beside the changes that are in
    moved: Options  #: in place of the nearest
    squares: Array  #: of the innovations, over their variance


def evaluated(trial: Trial, channels: Channels, rules: Rules) -> Fit:
    """The criterion of a trial, and all that the search needs to improve on it."""
    xp, (columns, seen), n = namespace(trial.sizes), channels[:2], channels.seen.shape[1]
    points, prior = _backgrounds(trial.point, channels)
    families, own = bg.family(points), points.shape[1] - 9
    background = bg.background_at(points, channels.count[:, None])
    model = Model(background, seen, channels.spacing, trial.variance, trial.kinds, trial.sizes)
    squares, determinants = likelihoods(columns, model)
    scales, fits = _profile(squares, channels)
    logs = fits - channels.dimension[:, None] / 2 * determinants
    onward, promise = bg.scoring_step(
        trial.point, logs[:, own:], channels.count, channels.dimension
    )

    places = marked(trial.kinds > 0)
    kinds, discounts = picked(trial.kinds, places), picked(channels.discounts, places)
    is_sought = (places < n) & (places > 0) & (kinds > Kind.SHOCK) & (discounts == 0)
    counts = xp.cumulative_sum(astype(is_sought, logs.dtype), axis=1)
    is_flat = (families < 2) & ~xp.any(trial.kinds == Kind.BEND, axis=1, keepdims=True)
    relief = xp.where(is_flat, channels.relief[:, 1:], 0.0)  # for the first change
    relief = relief - channels.entry[:, None]
    free = logs + prior + xp.minimum(counts[:, -1:], 1.0) * relief
    logs = xp.where(families < 2, free, -xp.inf) if rules.trend is False else free
    order = xp.argsort(-logs, axis=1)[:, :_SHORTLIST]
    likely, relief = picked(logs, order), picked(relief, order)
    terms = _terms(picked(scales, order)[:, 0], channels, rules)
    penalties = picked(terms.penalties, xp.where(places == 0, kinds + len(Kind), kinds))
    penalties = penalties - discounts * (places > 0)
    costs = xp.where(places < n, penalties, 0.0) - xp.log(xp.where(is_sought, counts, 1.0))

    model = model._replace(background=Background(*(picked(x, order) for x in background)))
    is_likely = likely > likely[:, :1] - _HOPELESS
    scores, information = own_scores(columns, model, places, is_likely)
    sizes, D = picked(trial.sizes, places)[:, None, :], channels.dimension[:, None, None]
    left = xp.maximum(1 - sizes * information, xp.finfo(logs.dtype).eps)  # of q and s, with it in
    explained, present = scores / xp.maximum(information * left, 1e-30), picked(squares, order)
    bare = present[..., None] + explained * (1 - left)
    ratios = explained / _profile(bare - explained, channels)[0]
    ratios = xp.maximum(ratios * (1 - 1 / channels.freedom[:, None, None]), 1.0)
    rest = xp.where(is_likely, likely - _profile(present, channels)[1], -xp.inf)
    rest = rest[..., None] - D / 2 * xp.log(left)
    gained = _profile(bare - explained * (1 - 1 / ratios), channels)[1] - D / 2 * xp.log(ratios)
    is_alone = (is_sought & (counts[:, -1:] == 1))[:, None, :]
    without = _profile(bare, channels)[1] - xp.where(is_alone, relief[..., None], 0.0)
    worth = _log_sum(rest + gained) - _log_sum(rest + without) - penalties

    model = model._replace(background=Background(*(x[:, :1] for x in model.background)))
    terms = terms._replace(penalties=terms.penalties - relief[:, :1] * (counts[:, -1:] == 0))
    *options, innovations = alternatives(columns, model, places, terms)
    best = xp.take_along_axis(points, order[:, :1, None], axis=1)[:, 0, :]
    # White noise would pay its prior to leave its family.
    promise = promise - xp.where(families[:, own] == 0, 5 + channels.doubt[:, 1], 0.0)
    is_own = xp.all(best == trial.point, axis=1)
    return Fit(
        trial,
        _log_sum(logs) - xp.sum(costs, axis=1),
        best,
        terms.scale,
        _log_sum(free) - _log_sum(logs),
        xp.where(is_own[:, None], onward, best),
        xp.where(is_own, xp.maximum(promise, 0.0), channels.dimension - 1),
        greatest(worth, places, n, -xp.inf),
        greatest(ratios[:, 0, :], places, n, 0.0),
        greatest((information / left)[:, 0, :], places, n, 0.0),
        Options(*(x[:, 0, :] for x in options)),
        Options(*(x[:, 1, :] for x in options)),
        innovations / terms.scale[:, None],
    )


def _backgrounds(point: Array, channels: Channels) -> tuple[Array, Array]:
    """The grid, then the channel's own ``point`` and its neighbours; and their log priors."""
    xp, grid, near = namespace(point), bg.grid(channels.count), bg.with_neighbours(point)
    own = xp.log(bg.weight_of(bg.family(near), near)) - 4  # Akaike's, for four coordinates
    prior = xp.concat([bg.log_prior(grid), xp.where(arange(0, 9, own) == 0, own, -xp.inf)], axis=1)
    points = xp.concat([grid, near], axis=1)
    return points, prior - picked(channels.doubt, bg.family(points))


def _profile(squares: Array, channels: Channels) -> tuple[Array, Array]:
    """σ², and the part of ℓ that depends on Q."""
    xp, each = namespace(squares), (..., *[None] * (squares.ndim - 1))
    f, D = channels.freedom[each], channels.dimension[each]
    scale = xp.maximum(squares / f, channels.least_scale[each])
    return scale, -D / 2 * (f * xp.log(scale) + squares / scale)


def _terms(scale: Array, channels: Channels, rules: Rules) -> Terms:
    """Each `Kind`'s penalty, at any row and at the first; and how near the ends it may come."""
    xp, never, size = namespace(scale), float("inf"), rules.min_size
    step = (channels.penalty - channels.relief[:, 0])[:, None]
    # Shocks and gradual steps pay more, so that a plain step wins where it does nearly as well.
    bend = never if rules.trend is False else 0.0
    later = xp.where(
        channels.only_steps[:, None],
        like([never, 1.5, 0, never, never, never], scale),
        like([never, 1.5, 0, bend, 2, 2], scale),
    )
    # A trend has no place to pay for, and pays Schwarz's penalty.
    schwarz = xp.log(channels.count)[:, None] / 2
    trend = {False: never, None: schwarz, True: -2.0}[rules.trend]
    is_trend = arange(0, len(Kind), scale) == Kind.BEND
    trend = xp.where(channels.only_steps[:, None], never, trend + channels.doubt[:, 4:])
    first = xp.where(
        is_trend, trend, step - channels.discounts[:, :1] + like([never, 1.5, *[never] * 4], scale)
    )
    margins = like([[0, 0, size, *[max(size, 3)] * 3]] * 2, scale, channels.rows.dtype)
    return Terms(
        scale,
        channels.dimension,
        xp.concat([step + later, first], axis=1),
        xp.broadcast_to(margins, (scale.shape[0], *margins.shape)),
        channels.spikes,
        channels.discounts,
    )


def _log_sum(logs: Array) -> Array:
    xp = namespace(logs)
    top = xp.max(logs, axis=1, keepdims=True)
    return top[:, 0, ...] + xp.log(xp.sum(xp.exp(logs - top), axis=1))
