"""What the search asks of the model of ``background.py``: likelihoods, and scores of changes.

A change at row t along x has the score ``q = x' r[t]`` in each column, and the information
``s = x' N[t] x`` (de Jong and Penzer 1998). A shock is one more state, which is gone after a
row. With ``g = |q|² / (s σ²)``, the best κ is ``(g - 1) / s``, which adds
``D/2 (g - 1 - log g)`` to the log-likelihood.

``columns`` is ``(C, n, m)``, with each channel's observed rows first. ``points``, ``(C, K)``, are
the rows of the model's changes, in order and padded with n. NumPy or a JAX trace only.
"""

from typing import Any, NamedTuple

from cpbackend.backend import (
    Array,
    arange,
    astype,
    is_traced,
    kernel_choice,
    like,
    namespace,
    pad,
    tree_map,
)
from cpbackend.backend.chunks import in_blocks
from cpbackend.backend.ragged import picked, widest
from cpbackend.backend.recursions import linear_recursion
from cpbackend.model import kalman
from cpbackend.model.background import LOADINGS, RATES, Kind, Model
from cpbackend.model.kalman import Gain, Record, outer

#: The variance of the first level, which is as good as unknown beside innovations of variance 1.
VAGUE = 1e4
_SHAPES = RATES, LOADINGS, Kind.SHOCK, VAGUE


class Terms(NamedTuple):
    """On which the changes of C channels are offered."""

    scale: Array  #: σ²
    dimension: Array  #: D
    penalties: Array  #: ``(C, 2 kinds)``: by kind, and then by kind at row 0
    margins: Array  #: ``(C, kinds)``: the rows that a kind must leave at either end
    spikes: Array  #: ``(C, n)``: where a shock may be
    discounts: Array  #: ``(C, n)``: off the penalty, after row 0


class Options(NamedTuple):
    """The best change at each row. Where none is allowed they are -∞, `Kind.NONE` and 0."""

    gains: Array  #: what it adds to the log-likelihood, less its penalty
    kinds: Array
    sizes: Array  #: κ


class Scores(NamedTuple):
    """The first two are of the changes that are in, ``(C, G, K)``, and zero where not wanted. The
    rest are by row, under the first background.
    """

    squares: Array  #: |q|²
    information: Array  #: s
    added: Options  #: beside the changes that are in
    moved: Options  #: in place of the nearest
    innovations: Array  #: Σ v² / F


def likelihoods(columns: Array, model: Model) -> tuple[Array, Array]:
    """Σ v² / F over all the columns, and Σ log F, under each background: ``(C, G)``."""
    G, m = model.background.noise.shape[1], columns.shape[2]
    if kernels := kernel_choice.for_smoother(columns, G):
        return kernels.likelihoods(columns, model, _SHAPES)

    def block(columns: Array, model: Model) -> tuple[Array, Array]:
        squares, determinants = _filtered(columns, model, lambda *_: None)[0]
        return namespace(columns).sum(squares, axis=0), determinants

    return in_blocks(block, G * 5 * (5 + m), columns, model)


def scores_of(columns: Array, model: Model, points: Array, wanted: Array, terms: Terms) -> Scores:
    """The backgrounds that are ``wanted``, ``(C, G)``, come first in each channel."""
    xp, (_, n, m) = namespace(columns), columns.shape
    if kernels := kernel_choice.for_smoother(columns, 1):
        found = kernels.scores_of(columns, model, _SHAPES, points, terms)
    else:  # every row is held, so blocks guard memory
        is_needed = wanted & (points[:, :1] < n)
        found = in_blocks(_scores, n * (m + 8) // 8, columns, model, points, is_needed, terms)
    own, added, moved, innovations = found
    squares, information = (xp.where(wanted[..., None], x, 0.0) for x in own)
    return Scores(squares, information, Options(*added), Options(*moved), innovations)


def _scores(columns: Array, model: Model, points: Array, wanted: Array, terms: Terms) -> Any:
    xp, n, lanes = namespace(columns), columns.shape[1], widest(wanted)
    t, kinds = arange(0, n, points), arange(0, len(LOADINGS), points)
    passed = xp.cumulative_sum(astype(model.kinds > 0, points.dtype), axis=1)
    before, after = picked(points, passed - 1), picked(points, passed)
    nearest = xp.where((2 * t > before + after) & (after < n), after, before)
    model = model._replace(background=tree_map(lambda x: x[:, :lanes], model.background))
    own, q, s, link, innovations = _smoothed(columns, model, t < nearest)

    t, margins, penalties = t[:, None], terms.margins[:, None], terms.penalties[:, None]
    is_inside = (t >= margins) & (t < xp.sum(model.seen, axis=1)[:, None, None] - margins)
    cost = xp.where(is_inside, penalties[..., : len(kinds)] - terms.discounts[..., None], xp.inf)
    cost = xp.where(t == 0, penalties[..., len(kinds) :], cost)
    is_open = (kinds != Kind.NONE) & ((kinds != Kind.SHOCK) | terms.spikes[..., None])

    def best(q: Array, s: Array, is_free: Array) -> Options:
        s = xp.maximum(s, 1e-30)
        excess = xp.maximum(xp.sum(q * q, axis=2) / (s * terms.scale[:, None, None]) - 1, 0.0)
        gains = terms.dimension[:, None, None] / 2 * (excess - xp.log1p(excess)) - cost
        gains = xp.where(is_open & (model.seen & is_free)[..., None], gains, -xp.inf)
        kind = astype(xp.argmax(gains, axis=2), model.kinds.dtype)
        size = xp.take_along_axis(excess / s, kind[..., None], axis=2)[..., 0]
        return Options(xp.max(gains, axis=2), kind, xp.where(kind > 0, size, 0.0))

    # Sherman and Morrison's formula takes the nearest change out.
    channel, row = arange(0, len(points), t)[:, None], xp.minimum(nearest, n - 1)
    kind, size = picked(model.kinds, nearest), picked(model.sizes, nearest)
    pull = link * (size / xp.maximum(1 - size * s[channel, row, kind], 1e-12))[..., None]
    instead = q + pull[:, :, None] * q[channel, row, :, kind][..., None]
    own = xp.where(points[..., None, None] < n, own[channel, xp.minimum(points, n - 1)], 0.0)
    own = pad(xp.permute_dims(own, (3, 0, 2, 1)), 0, wanted.shape[1] - lanes, axis=2)
    added, moved = best(q, s, model.kinds == 0), best(instead, s + link * pull, nearest < n)
    return tuple(own), added, moved, innovations


def _smoothed(columns: Array, model: Model, is_next: Array) -> tuple[Array, ...]:
    """By channel and row: |q|² and s of its change under each background; under the first, by
    kind, q, s and the information shared with the last change or the next; and Σ v² / F.
    """
    xp, X = namespace(columns), _loadings(model)
    _, (v, (K, weight)), rates = _filtered(columns, model, lambda _, v, gain: (v, gain))
    # The smoother has every state: those that the filter left out as idle, and a shock's.
    K = pad(xp.concat([pad(K[:-1], 0, 5 - len(K), axis=0), K[-1:]]), 0, 1, axis=0)
    record, rates = kalman.record_of(v, Gain(K, weight), model.spacing[:, None]), pad(rates, 0, 1)
    first, kinds = tree_map(lambda x: x[:, :, :1], record), model.kinds.T[..., None, None]
    x, is_free = X[kinds], astype(kinds[..., None] == 0, X.dtype)

    def carried(start: Array, *, backwards: bool) -> Array:
        """Each change's ``start``, taken by M as far as the next change, or back to the last."""

        def system(rows: tuple[Record, Array, Array]) -> tuple[Array, Array, None]:
            M, start, is_free = kalman.transition(rows[0], rates[:, :1]), *rows[1:]
            return (M * is_free, start, None) if backwards else (M.mT * is_free, start @ M.mT, None)

        rows = first, start, is_free
        return linear_recursion(system, lambda x, *_: x, rows, backwards=backwards)

    def keep(r: Array, N: Array, x: Array, unlearnt: Array) -> tuple[Array, ...]:
        own = xp.concat([xp.sum((r @ x.mT) ** 2, axis=-2), (x @ N @ x.mT)[..., 0]], axis=-1)
        r, N = r[..., 0, :, :], N[..., :1, :, :]
        return own, r @ X.T, xp.vecdot(X @ N, X)[..., 0, :], unlearnt @ N

    unlearnt = x + is_free * pad(carried(x, backwards=False)[:-1], 1, axis=0)
    own, q, s, last = kalman.smoothed(record, rates, keep, x, unlearnt)
    following = carried(last * (1 - is_free), backwards=True)
    link = xp.where(is_next.T[..., None], following[:, :, 0, 0], last[:, :, 0, 0]) @ X.T
    squares = xp.sum(v[:, :, 0] ** 2, axis=0) * weight[:, 0]
    return *(xp.moveaxis(y, 0, 1) for y in (own, q, s, link)), squares


def _filtered(columns: Array, model: Model, keep: Any) -> tuple[Any, Any, Array]:
    """`kalman.filtered` in lanes of ``(C, G)``; and the rates of decay of all five states."""
    xp, (h, ar, ma, walk, bend) = namespace(columns), (x[..., None] for x in model.background)
    is_gradual = is_traced(model.kinds) or xp.any(model.kinds > Kind.BEND)
    states = like([0, 1, 2, 3, 4] if is_gradual else [0, 1, 4], model.kinds)
    every = xp.stack([*(0 * ar + rate for rate in (1, 1, *RATES)), ar])
    loadings, rates = _loadings(model).T[states], every[states]
    step, turn = (loadings[:, kind, None, None, None] for kind in (Kind.STEP, Kind.BEND))
    wandering = walk * outer(step, step) + bend * outer(turn, turn)
    carry = pad((ar + ma)[None], len(states) - 1, axis=0)

    def system(row: tuple[Array, ...]) -> kalman.Row:
        seen, spacing, noise, time, x, shock = row
        Q = wandering * time + outer(x, x)
        return kalman.Row(seen, spacing, h * noise, Q, rates, carry, shock)

    seen, spacing, precision, variance, kinds, sizes = (x[:, None] for x in model[1:])
    changes = loadings[:, kinds] * xp.sqrt(sizes), xp.where(kinds == Kind.SHOCK, sizes, 0.0)
    rows = seen, spacing, variance / precision, variance * xp.maximum(spacing, 1.0), *changes
    memory = carry**2 * h * variance[..., :1] / (1 - ar**2)
    start = kalman.first_state(VAGUE * step + memory, columns.shape[2])
    found = kalman.filtered(start, xp.moveaxis(columns, 2, 0)[:, :, None], rows, keep, system)
    return *found, xp.moveaxis(every[..., 0], 0, -1)


def _loadings(model: Model) -> Array:
    """By kind, on the states and then on a shock's."""
    return like([(*x, kind == Kind.SHOCK) for kind, x in enumerate(LOADINGS)], model.sizes)
