"""The one criterion: the log-likelihood summed over backgrounds, less a penalty for each change.

With Q a channel's weighted sum of squares, ``|Σ|`` the determinant and f the degrees of freedom of
one of its columns, and K changes,

    ℓ = log prior - D/2 (f log σ² + Q / σ² + log |Σ|),      σ² = Q / f
    criterion = log Σ exp ℓ - Σ penalties + log K!

The smoother gives the score q and the information s of a change. With ``g = |q|² / (s σ²)``, its
best variance is ``κ = (g - 1) / s``, which adds ``D/2 (g - 1 - log g)`` to ℓ.
"""

from typing import NamedTuple

from cpbackend.backend import Array, arange, astype, like, namespace, tree_map
from cpbackend.backend.ragged import greatest, marked, picked
from cpbackend.methods.detect.channels import Channels, Rules
from cpbackend.methods.detect.thresholds import RISE_PAYS, SHOCK_PAYS
from cpbackend.model import background as bg
from cpbackend.model.background import Background, Kind, Model
from cpbackend.model.scores import Options, Scores, Terms, likelihoods, scores_of

#: Guards for time: a change is weighed under this many of the likeliest backgrounds, unless they
#: are this much less likely than the best.
_SHORTLIST, _HOPELESS = 8, 12.0


class Trial(NamedTuple):
    """What the search varies. All but ``point`` are by row."""

    kinds: Array
    sizes: Array  #: κ
    variance: Array  #: r
    point: Array  #: the coordinates of a background that is tried beside the grid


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
    xp, n, D = namespace(trial.sizes), channels.seen.shape[1], channels.dimension
    points, background, prior = _backgrounds(trial.point, channels)
    families, own = bg.family(points), channels.grid.noise.shape[1]
    model = Model(background, *channels[1:4], trial.variance, trial.kinds, trial.sizes)
    squares, determinants = likelihoods(channels.columns, model)
    scales, fits = _profile(squares, channels)
    logs = fits - D[:, None] / 2 * determinants
    onward, promise = bg.scoring_step(trial.point, logs[:, own:], channels.count, D)

    places = marked(trial.kinds > 0)
    kinds, sought = picked(trial.kinds, places), is_sought(trial, channels, places)
    ranks = xp.cumulative_sum(astype(sought, logs.dtype), axis=1)
    count, has_slope = ranks[:, -1:], xp.any(kinds == Kind.BEND, axis=1, keepdims=True)
    first = xp.where((families < 2) & ~has_slope, channels.relief[:, None], 0.0)
    first = first - channels.entry[:, None]  # what the first change is let off
    free = logs + prior + xp.minimum(count, 1.0) * first
    logs = xp.where(families < 2, free, -xp.inf) if rules.trend is False else free
    order = xp.argsort(-logs, axis=1)[:, :_SHORTLIST]
    likely, first, squares, scales = (picked(x, order) for x in (logs, first, squares, scales))
    terms = _terms(scales[:, 0], channels, rules)
    penalties = picked(terms.penalties, xp.where(places == 0, kinds + len(Kind), kinds))
    penalties = xp.where(
        places < n, penalties - picked(terms.discounts, places) * (places > 0), 0.0
    )

    model = model._replace(background=Background(*(picked(x, order) for x in background)))
    is_likely = likely > likely[:, :1] - _HOPELESS
    offered = terms._replace(penalties=terms.penalties - first[:, :1] * (count == 0))
    scores = scores_of(channels.columns, model, places, is_likely, offered)
    likely, sizes = xp.where(is_likely, likely, -xp.inf), picked(trial.sizes, places)
    lost = xp.where((sought & (count == 1))[:, None, :], first[..., None], 0.0)
    worth, ratios, information = _weighed(scores, sizes, likely, squares, lost, channels)

    best = xp.take_along_axis(points, order[:, :1, None], axis=1)[:, 0, :]
    # White noise would pay its prior to leave its family.
    promise = promise - xp.where(families[:, own] == 0, 5 + channels.doubt[:, 1], 0.0)
    is_own = xp.all(best == trial.point, axis=1)
    return Fit(
        trial,
        _log_sum(logs) - xp.sum(penalties - xp.log(xp.where(sought, ranks, 1.0)), axis=1),
        best,
        terms.scale,
        _log_sum(free) - _log_sum(logs),
        xp.where(is_own[:, None], onward, best),
        xp.where(is_own, xp.maximum(promise, 0.0), D - 1),
        greatest(worth - penalties, places, n, -xp.inf),
        greatest(ratios, places, n, 0.0),
        greatest(information, places, n, 0.0),
        scores.added,
        scores.moved,
        scores.innovations / terms.scale[:, None],
    )


def is_sought(trial: Trial, channels: Channels, places: Array) -> Array:
    """Whether each is a change that the channel must find for itself, and no shock or trend."""
    is_own = picked((trial.kinds > Kind.SHOCK) & (channels.discounts == 0), places)
    return is_own & (places > 0) & (places < channels.seen.shape[1])


def _weighed(
    scores: Scores, sizes: Array, logs: Array, squares: Array, lost: Array, channels: Channels
) -> tuple[Array, Array, Array]:
    """What each change adds to ``log Σ exp ℓ`` at its best κ; and its g and s, were it left out.

    ``logs`` and ``squares`` are ℓ and Q by background. Leaving a change out also takes ``lost``.
    """
    xp, D, s = namespace(logs), channels.dimension[:, None, None], scores.information
    left = xp.maximum(1 - sizes[:, None, :] * s, xp.finfo(s.dtype).eps)  # of q and s, with it in
    explained = scores.squares / xp.maximum(s * left, 1e-30)
    bare = squares[..., None] + explained * (1 - left)
    g = explained / _profile(bare - explained, channels)[0]
    g = xp.maximum(g * (1 - 1 / channels.freedom[:, None, None]), 1.0)
    rest = (logs - _profile(squares, channels)[1])[..., None] - D / 2 * xp.log(left)
    with_it = rest + _profile(bare - explained * (1 - 1 / g), channels)[1] - D / 2 * xp.log(g)
    without = rest + _profile(bare, channels)[1] - lost
    return _log_sum(with_it) - _log_sum(without), g[:, 0, :], (s / left)[:, 0, :]


def _backgrounds(point: Array, channels: Channels) -> tuple[Array, Background, Array]:
    """The grid, then the channel's own ``point`` and its neighbours; and their log priors."""
    xp, grid, near = namespace(point), bg.grid(channels.count), bg.with_neighbours(point)
    own = xp.log(bg.weight_of(bg.family(near), near)) - 4  # Akaike's, for four coordinates
    own = xp.where(arange(0, 9, own) == 0, own, -xp.inf)
    table = grid, channels.grid, bg.log_prior(grid[:1, ...]) + 0 * point[:, :1]
    more = near, bg.background_at(near, channels.count[:, None]), own
    points, background, prior = tree_map(lambda *x: xp.concat(x, axis=1), table, more)
    return points, background, prior - picked(channels.doubt, bg.family(points))


def _profile(squares: Array, channels: Channels) -> tuple[Array, Array]:
    """σ², and the part of ℓ that depends on Q."""
    xp, each = namespace(squares), (..., *[None] * (squares.ndim - 1))
    f, D = channels.freedom[each], channels.dimension[each]
    scale = xp.maximum(squares / f, channels.least_scale[each])
    return scale, -D / 2 * (f * xp.log(scale) + squares / scale)


def _terms(scale: Array, channels: Channels, rules: Rules) -> Terms:
    """Each `Kind`'s penalty, at any row and at the first; and how near the ends it may come."""
    xp, never, size = namespace(scale), float("inf"), rules.min_size
    step = channels.price[:, None]
    bend = never if rules.trend is False else 0.0
    later = xp.where(
        channels.only_steps[:, None],
        like([never, SHOCK_PAYS, 0, never, never, never], scale),
        like([never, SHOCK_PAYS, 0, bend, RISE_PAYS, RISE_PAYS], scale),
    )
    # A trend has no place to pay for, and pays Schwarz's penalty.
    schwarz = xp.log(channels.count)[:, None] / 2
    trend = {False: never, None: schwarz, True: -2.0}[rules.trend]
    is_trend = arange(0, len(Kind), scale) == Kind.BEND
    trend = xp.where(channels.only_steps[:, None], never, trend + channels.doubt[:, 4:])
    first = xp.where(
        is_trend,
        trend,
        step - channels.discounts[:, :1] + like([never, SHOCK_PAYS, *[never] * 4], scale),
    )
    margins = like([0, 0, size, *[max(size, 3)] * 3], scale, channels.rows.dtype)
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
