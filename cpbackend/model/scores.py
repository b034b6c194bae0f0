"""What the search asks of the model of ``background.py``: likelihoods, and scores of changes.

A change at row t along x has the score ``q = x' r[t]`` in each column, and the information
``s = x' N[t] x`` (de Jong and Penzer 1998). A shock has u and its variance, so here it is one more
coordinate of x, r and N. With ``g = |q|² / (s σ²)``, the best κ is ``(g - 1) / s``, which adds
``D/2 (g - 1 - log g)`` to the log-likelihood.

``columns`` is ``(C, n, m)``, with each channel's observed rows first. ``points``, ``(C, K)``, are
the rows of the model's changes, in order and padded with n. NumPy or a JAX trace only.
"""

from math import prod
from typing import Any, NamedTuple

from cpbackend.backend import Array, arange, astype, is_traced, kernel_choice, like, namespace
from cpbackend.backend.chunks import in_blocks, where_wanted
from cpbackend.backend.ragged import picked
from cpbackend.model import kalman
from cpbackend.model.background import LOADINGS, RATES, Kind, Model
from cpbackend.model.kalman import Gain, State, linear_recursion, observed, outer, pulled_back

#: The variance of the first level, which is as good as unknown beside innovations of variance 1.
VAGUE = 1e4
_SHAPES = RATES, LOADINGS, Kind.SHOCK, VAGUE


class Terms(NamedTuple):
    """On which the changes of C channels are offered."""

    scale: Array  #: σ²
    dimension: Array  #: D
    penalties: Array  #: ``(C, 2 kinds)``: by kind, and then by kind at row 0
    margins: Array  #: ``(C, 2, kinds)``: the first and the last rows that a kind must leave
    spikes: Array  #: ``(C, n)``: where a shock may be
    discounts: Array  #: ``(C, n)``: off the penalty, after row 0


def likelihoods(columns: Array, model: Model) -> tuple[Array, Array]:
    """Σ v² / F over all the columns, and Σ log F, under each background: ``(C, G)``."""
    G, m = model.background.noise.shape[1], columns.shape[2]
    if kernels := kernel_choice.for_smoother(columns, G):
        return kernels.likelihoods(columns, model, _SHAPES)

    def block(columns: Array, model: Model) -> tuple[Array, Array]:
        squares, determinants = _filtered(columns, model, _loadings(model), lambda *_: None)[0]
        return namespace(columns).sum(squares, axis=0), determinants

    return in_blocks(block, G * 5 * (5 + m), columns, model)


def own_scores(columns: Array, model: Model, points: Array, wanted: Array) -> tuple[Array, Array]:
    """|q|² and s of the changes that are in, ``(C, G, K)``; zero unless ``wanted``, ``(C, G)``."""
    xp, n = namespace(columns), columns.shape[1]
    if kernels := kernel_choice.for_smoother(columns, wanted.shape[1]):
        return kernels.own_scores(columns, model, _SHAPES, points, wanted)

    def lanes(background: Any, shared: tuple[Array, Array, Any]) -> tuple[Array, Array]:
        (columns, places, _), own = shared, Model(background, *shared[2])
        loadings = _loadings(own)

        def step(later: State, v: Array, row: tuple[Gain, Array]) -> tuple[State, Array]:
            (before, r, N), x = _smoother_step(later, v, row[0]), xp.take(loadings, row[1], axis=1)
            return before, xp.stack([xp.sum(y, axis=0) for y in (_dot(r, x) ** 2, _dot(N, x) * x)])

        v, gains, nothing = _innovations(columns, own, loadings)
        found = linear_recursion(step, nothing, v, (gains, own.kinds[:, None]), backwards=True)
        found = xp.take_along_axis(found, xp.minimum(places, n - 1)[None], axis=3)
        return tuple(xp.where(places < n, found, 0.0))

    shared = columns, points[:, None], model[1:]
    return where_wanted(wanted & (points[:, :1] < n), lanes, model.background, shared)


def alternatives(columns: Array, model: Model, points: Array, terms: Terms) -> tuple[Array, ...]:
    """The gain less the penalty, the kind and the κ of the best change at each row; and Σ v² / F.

    The first three are ``(C, 2, n)``: beside the changes that are in, and in place of the nearest.
    Where none is allowed they are -∞, `Kind.NONE` and 0. The model has one background.
    """
    if kernels := kernel_choice.for_smoother(columns, 1):
        return kernels.alternatives(columns, model, _SHAPES, points, terms)
    size = max(prod(columns.shape[1:]) // 8, 1)  # a guard for memory: every row is held
    return in_blocks(_alternatives, size, columns, model, points, terms)


def _alternatives(columns: Array, model: Model, points: Array, terms: Terms) -> tuple[Array, ...]:
    xp, (count, n, _) = namespace(columns), columns.shape
    t, kinds = arange(0, n, points), arange(0, len(LOADINGS), points)[:, None, None]
    passed = xp.cumulative_sum(astype(model.kinds > 0, points.dtype), axis=1)
    before, after = picked(points, passed - 1), picked(points, passed)
    nearest = xp.where((2 * t > before + after) & (after < n), after, before)
    q, s, link, innovations = (x[..., 0, :] for x in _scores(columns, model, t < nearest))

    usual, first = xp.reshape(terms.penalties.T, (2, len(LOADINGS), count, 1))
    early, late = xp.moveaxis(terms.margins, 0, -1)[..., None]
    is_inside = (t >= early) & (t < xp.sum(model.seen, axis=1, keepdims=True) - late)
    cost = xp.where(t == 0, first, xp.where(is_inside, usual - terms.discounts, xp.inf))
    is_open = model.seen & (kinds != Kind.NONE) & ((kinds != Kind.SHOCK) | terms.spikes)

    def best(q: Array, s: Array, is_free: Array) -> tuple[Array, ...]:
        s = xp.maximum(s, 1e-30)
        excess = xp.maximum(xp.sum(q * q, axis=0) / (s * terms.scale[:, None]) - 1, 0.0)
        gains = terms.dimension[:, None] / 2 * (excess - xp.log1p(excess)) - cost
        gains = xp.where(is_open & is_free, gains, -xp.inf)
        kind = astype(xp.argmax(gains, axis=0), model.kinds.dtype)
        size = xp.take_along_axis(excess / s, kind[None], axis=0)[0]
        return xp.max(gains, axis=0), kind, xp.where(kind > 0, size, 0.0)

    # Sherman and Morrison's formula takes the nearest change out.
    own = picked(model.kinds, nearest), arange(0, count, t)[:, None], xp.minimum(nearest, n - 1)
    size = picked(model.sizes, nearest)
    pull = link * (size / xp.maximum(1 - size * s[own], 1e-12))
    moved = best(q + pull * q[:, None, *own], s + link * pull, nearest < n)
    ways = zip(best(q, s, model.kinds == 0), moved, strict=True)
    return *(xp.stack(pair, axis=1) for pair in ways), innovations


def _scores(columns: Array, model: Model, is_next: Array) -> tuple[Array, ...]:
    """By kind: q, s, and the information shared with the last change or the next. And Σ v² / F."""
    xp, kinds, loadings = namespace(columns), model.kinds[:, None], _loadings(model, every=True)
    v, gains, nothing = _innovations(columns, model, loadings)
    X, blank = loadings.T[:, :, None, None, None], State(nothing.mean[:1], None)

    def onward(state: State, x: Array, row: tuple[Gain, Array]) -> tuple[State, Array]:
        """What the filter has yet to learn of the last change, ``g ← S L g``."""
        gain, is_change = row
        g = xp.where(is_change, x[:, :-1], kalman.sheared(state.mean, gain.spacing))
        left = g * gain.rates - outer(observed(g) + x[:, -1], gain.gain)
        return State(left, None), xp.concat([g, x[:, -1:]], axis=1)[0]

    def step(later: State, v: Array, row: tuple[Gain, Array]) -> tuple[State, Any]:
        before, r, N = _smoother_step(later, v, row[0])
        q, XN = xp.sum(r[:, None] * X, axis=2), xp.sum(N * X[:, None], axis=2)
        return before, (q, _dot(XN, X), _dot(N, row[1]))

    def back(later: State, last: Array, row: tuple[Gain, Array, Array]) -> tuple[State, Array]:
        """The next change's ``N x``, brought back by ``h ← L' S' h``."""
        gain, is_change, is_next = row
        shock = -_dot(later.mean, gain.gain)
        h = xp.concat([pulled_back(later.mean, gain), shock[:, None]], axis=1)
        before = kalman.unsheared(xp.where(is_change, last, h)[:, :-1], gain.spacing)
        return State(before, None), _dot(X, xp.where(is_next, h, last)[0])

    rows, changes = (gains, kinds > 0), xp.take(loadings, kinds, axis=1)[None]
    g = linear_recursion(onward, blank, changes, rows, backwards=False)
    q, s, last = linear_recursion(step, nothing, v, (gains, g), backwards=True)
    link = linear_recursion(back, blank, last[None], (*rows, is_next[:, None]), backwards=True)
    return q, s, link, xp.sum(v * v, axis=0) * gains.weight


def _smoother_step(later: State, v: Array, row: Gain) -> tuple[State, Array, Array]:
    """`kalman.smoother_step`, whose r and N gain the coordinate of a shock."""
    xp, (before, (r, N)) = namespace(v), kalman.smoother_step(later, v, row)
    u, NK = v * row.weight - _dot(later.mean, row.gain), _dot(later.covariance, row.gain)[None]
    shared = pulled_back(-NK, row, row.weight[None])
    N, edge = xp.concat([N, shared]), xp.concat([shared[0], row.weight + _dot(NK, row.gain)])
    return before, xp.concat([r, u[:, None]], axis=1), xp.concat([N, edge[:, None]], axis=1)


def _innovations(columns: Array, model: Model, loadings: Array) -> tuple[Array, Gain, State]:
    """The smoother's input, and its first state."""
    _, (v, K, weight), rates = _filtered(columns, model, loadings, lambda _, v, g: (v, *g[:2]))
    nothing = kalman.first_state(0 * rates, columns.shape[2])
    return v, Gain(K, weight, model.spacing[:, None], rates), nothing


def _filtered(columns: Array, model: Model, loadings: Array, keep: Any) -> tuple[Any, Any, Array]:
    """`kalman.filtered` in lanes of ``(C, G)``, and the rates of decay."""
    xp, (h, ar, ma, walk, bend) = namespace(columns), (x[..., None] for x in model.background)
    rates = xp.stack([*(0 * ar + rate for rate in (1, 1, *RATES)[: len(loadings) - 2]), ar])
    step, turn = (loadings[:-1, kind, None, None, None] for kind in (Kind.STEP, Kind.BEND))
    wandering = walk * outer(step, step) + bend * outer(turn, turn)
    carry = xp.concat([0 * rates[1:], (ar + ma)[None]])

    def system(row: tuple[Array, ...]) -> kalman.Row:
        seen, spacing, variance, kinds, sizes = row
        x, time = xp.take(loadings, kinds, axis=1), variance * xp.maximum(spacing, 1.0)
        Q = wandering * time + outer(sizes * x[:-1], x[:-1])
        return kalman.Row(seen, spacing, h * variance, Q, rates, carry, sizes * x[-1])

    memory = carry**2 * h * model.variance[:, None, :1] / (1 - ar**2)
    start = kalman.first_state(VAGUE * step + memory, columns.shape[2])
    values, rows = xp.moveaxis(columns, 2, 0)[:, :, None], tuple(x[:, None] for x in model[1:])
    return *kalman.filtered(start, values, rows, keep, system), rates


def _loadings(model: Model, *, every: bool = False) -> Array:
    """On the states and then the observation, by kind. Quick and slow are left out if idle."""
    table = like([(*x, kind == Kind.SHOCK) for kind, x in enumerate(LOADINGS)], model.sizes).T
    is_gradual = namespace(table).any(model.kinds > Kind.BEND)
    return table if every or is_traced(is_gradual) or is_gradual else table[(0, 1, 4, 5), :]


def _dot(M: Array, x: Array) -> Array:
    return namespace(M).sum(M * x, axis=1)
