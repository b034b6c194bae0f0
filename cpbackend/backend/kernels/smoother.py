"""``model/scores.py`` and its filter and smoother, a row at a time, in float64.

The portable functions of the same names state the mathematics. A state is a tuple of five numbers
and a covariance a tuple of five states, so both stay in registers. The filter runs on packs of
backgrounds, and the choice of a change on a pack of kinds. Here T takes x to the next row's x.

The scores of the changes that are in need no pass backwards over the rows. From each change to the
next, the filter carries six more columns, the *probes*: one starts as that change, and five as the
unit states. Where they end, and the products of their innovations with those of all the columns,
are enough to take r and N back from one change to the one before.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cpbackend.backend.kernels.packs import (
    LANES,
    Pack,
    argmax,
    if_less,
    inline,
    kernel,
    lane,
    load,
    log,
    room,
    spread,
    store,
)
from cpbackend.backend.threads import map_runs

Vector = tuple[Any, Any, Any, Any, Any]
Matrix = tuple[Vector, Vector, Vector, Vector, Vector]

_PROBES = 6
#: The rows whose F are multiplied before a logarithm is taken: too few to overflow.
_STRETCH = 16
#: A gradual change is over when this share of it is left, which is below rounding.
_OVER = 1e-20
#: Adding this and taking it away again zeroes a decayed state. Subnormal numbers are slow.
_TINY = 1e-80
#: Fewer values than this do not repay starting threads.
_WORTH_THREADS = 2**16


class Shapes(NamedTuple):
    """The constants of ``model/background.py``."""

    rates: np.ndarray
    loadings: np.ndarray  #: of at most `LANES` kinds
    shock: int
    vague: float  #: the variance of the first level


class _Filtered(NamedTuple):
    """What `_filter` fills in, for C channels with B packs of backgrounds and K changes."""

    totals: np.ndarray  #: ``(2, C, B, LANES)``: squares and determinants
    changes: np.ndarray  #: ``(2, C, B, K, LANES)``: squared scores and information
    # The rest are of the first background, and are empty without slots.
    scores: np.ndarray  #: ``(C, K, m)``
    record: np.ndarray  #: ``(C, n, 11 + m)``: the gain, the first probe, 1 / F, the innovations


def likelihoods(columns: np.ndarray, model: Any, constants: Any) -> tuple[np.ndarray, np.ndarray]:
    totals = _filtered(columns, model, _shapes(*constants), 0).totals
    squares, determinants = totals.reshape(2, len(columns), -1)[..., : model.background.ar.shape[1]]
    return squares, determinants


def scores_of(
    columns: np.ndarray, model: Any, constants: Any, points: np.ndarray, terms: Any
) -> tuple[Any, ...]:
    """For at most `LANES` backgrounds."""
    (count, n, m), shapes = columns.shape, _shapes(*constants)
    _, changes, scores, record = _filtered(columns, model, shapes, points.shape[1])
    kinds, own = len(shapes.loadings), changes[:, :, 0].mT[:, :, : model.background.ar.shape[1]]
    loadings, limits = np.zeros((6, LANES)), np.full((count, 3, LANES), np.inf)
    loadings[:5, :kinds], loadings[5, shapes.shock] = shapes.loadings.T, 1
    limits[:, :2, 1:kinds] = terms.penalties.reshape(count, 2, kinds)[..., 1:]
    limits[:, 2, :kinds] = terms.margins
    gains, sizes = np.full((2, count, n), -np.inf), np.zeros((2, count, n))
    best = gains, np.zeros((2, count, n), model.kinds.dtype), sizes, np.zeros((count, n))
    arrays = _plain(
        loadings,
        limits,
        model.background.ar[:, 0],
        np.count_nonzero(model.seen, axis=1),
        model.spacing,
        model.kinds,
        model.sizes,
        points,
        np.count_nonzero(points < n, axis=1),
        own[1, :, 0],
        scores,
        record,
        terms.scale,
        terms.dimension,
        terms.spikes,
        terms.discounts,
    )
    _each(
        lambda first, stop: _alternatives(first, stop, shapes, np.empty(5 * m), *arrays, *best),
        count,
        columns.size,
    )
    return own, *zip(*best[:3], strict=True), best[3]


def _shapes(rates: Any, loadings: Any, shock: int, vague: float) -> Shapes:
    return Shapes(np.array(rates, float), np.array(loadings, float), int(shock), vague)


def _filtered(columns: np.ndarray, model: Any, shapes: Shapes, slots: int) -> _Filtered:
    """With no ``slots`` for changes, it gives the totals alone."""
    (count, n, m), backgrounds = columns.shape, model.background.ar.shape[1]
    packs = -(-backgrounds // LANES)
    lanes = np.minimum(np.arange(packs * LANES), backgrounds - 1).reshape(packs, LANES)
    found = _Filtered(
        np.zeros((2, count, packs, LANES)),
        np.zeros((2, count, packs, slots, LANES)),
        np.zeros((count, slots, m)),
        np.empty((count, n if slots else 0, 11 + m)),
    )
    arrays = _plain(
        columns,
        np.stack([x[:, lanes] for x in model.background], axis=2),
        np.count_nonzero(model.seen, axis=1),
        *model[2:],
    )

    def run(first: int, stop: int) -> None:
        work = room(_summary(slots, m))
        _filter(first, stop, shapes, work, *arrays, *found)

    _each(run, count * packs, packs * columns.size)
    return found


def _plain(*arrays: np.ndarray) -> list[np.ndarray]:
    """Contiguous and in float64, as packs need. A read-only array would be compiled for anew."""
    typed = (np.ascontiguousarray(x, float if x.dtype.kind == "f" else None) for x in arrays)
    return [x if x.flags.writeable else x.copy() for x in typed]


def _each(run: Callable[[int, int], None], tasks: int, values: int) -> None:
    """``run(first, stop)`` on each thread's share of the tasks."""

    def some(share: Sequence[int]) -> None:
        run(share[0], share[-1] + 1)

    map_runs(some, range(tasks)) if values > _WORTH_THREADS else run(0, tasks)


@inline
def _plus(a: Vector, k: Any, b: Vector) -> Vector:
    return a[0] + k * b[0], a[1] + k * b[1], a[2] + k * b[2], a[3] + k * b[3], a[4] + k * b[4]


@inline
def _times(k: Any, a: Vector) -> Vector:
    return k * a[0], k * a[1], k * a[2], k * a[3], k * a[4]


@inline
def _dot(a: Vector, b: Vector) -> Any:
    return (a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3] + a[4] * b[4])


@inline
def _observed(a: Vector) -> Any:
    """``z @ a``"""
    return (a[0] + a[2]) + (a[3] + a[4])


@inline
def _along_z(a: Vector, k: float) -> Vector:
    """``a + k z``"""
    return a[0] + k, a[1], a[2] + k, a[3] + k, a[4] + k


@inline
def _ahead(T: Any, a: Vector) -> Vector:
    """``T @ a``, where T is given by the spacing and the three rates of decay."""
    return a[0] + T[0] * a[1], a[1], T[1] * a[2], T[2] * a[3], T[3] * a[4]


@inline
def _back(T: Any, a: Vector) -> Vector:
    """``a @ T``"""
    return a[0], a[1] + T[0] * a[0], T[1] * a[2], T[2] * a[3], T[3] * a[4]


@inline
def _product(M: Matrix, a: Vector) -> Vector:
    return _dot(M[0], a), _dot(M[1], a), _dot(M[2], a), _dot(M[3], a), _dot(M[4], a)


@inline
def _symmetric(a: Vector, b: Vector, c: Vector, d: Vector, e: Vector) -> Matrix:
    """From the upper triangle of these rows. The compiler drops the work on the rest."""
    return (
        a,
        (a[1], b[1], b[2], b[3], b[4]),
        (a[2], b[2], c[2], c[3], c[4]),
        (a[3], b[3], c[3], d[3], d[4]),
        (a[4], b[4], c[4], d[4], e[4]),
    )


@inline
def _updated(M: Matrix, a: Vector, b: Vector) -> Matrix:
    """``M + outer(a, b)``, for parallel a and b."""
    rows = _plus(M[0], a[0], b), _plus(M[1], a[1], b), _plus(M[2], a[2], b)
    return _symmetric(*rows, _plus(M[3], a[3], b), _plus(M[4], a[4], b))


@inline
def _live(a: Vector, gradual: float) -> Vector:
    """With ``gradual`` a constant 0 and not 1, the compiler drops all work on quick and slow."""
    return a[0], a[1], gradual * a[2], gradual * a[3], a[4]


@inline
def _get(x: np.ndarray, at: int) -> Vector:
    return load(x, at), load(x, at + 1), load(x, at + 2), load(x, at + 3), load(x, at + 4)


@inline
def _put(x: np.ndarray, at: int, a: Vector, gradual: float) -> None:
    store(x, at, a[0])
    store(x, at + 1, a[1])
    if gradual:
        store(x, at + 2, a[2])
        store(x, at + 3, a[3])
    store(x, at + 4, a[4])


@inline
def _five(x: np.ndarray) -> Vector:
    return x[0], x[1], x[2], x[3], x[4]


def _summary(slot: int, m: int) -> int:
    """Where in the filter's work a change's summary starts, counted in packs.

    Before the summaries lie the states of the probes and the columns, and the probes' v / F. Each
    has the probes' last states and then, for each probe and column, Σ v v / F with each probe.
    """
    return 5 * (_PROBES + m) + _PROBES + slot * _PROBES * (5 + _PROBES + m)


_summary_at = inline(_summary)


@inline
def _filter_step(
    P: Matrix, T: Any, background: Vector, local: float, noise: float, time: float, shock: float
) -> tuple[Matrix, Vector, Pack, Pack]:
    """The next row's covariance, the gain, F and 1 / F."""
    h, carry = background[0] * noise, background[1] + background[2]
    w, v = background[3] * (local * max(time, 1.0)), background[4] * (local * max(time, 1.0))
    top, next_ = (P[0][0] + (v + w), P[0][1] + v, *P[0][2:]), (v, P[1][1] + v, *P[1][2:])
    P = _symmetric(top, next_, P[2], P[3], P[4])
    c = _observed(P[0]), _observed(P[1]), _observed(P[2]), _observed(P[3]), _observed(P[4])
    F = _observed(c) + (h + shock)
    c, weight = _ahead(T, c), 1.0 / F
    c = (*c[:4], c[4] + carry * h)
    K, last = _times(weight, c), _ahead(T, _times(T[3], P[4]))
    rows = _ahead(T, _plus(P[0], T[0], P[1])), _ahead(T, P[1]), _ahead(T, _times(T[1], P[2]))
    P = _symmetric(*rows, _ahead(T, _times(T[2], P[3])), (*last[:4], last[4] + carry * carry * h))
    return _updated(P, _times(spread(-1.0), c), K), K, F, weight


@inline
def _innovation(work: np.ndarray, j: int, y: float, T: Any, K: Vector, gradual: float) -> Pack:
    """Of column j, whose state moves on."""
    a = _live(_get(work, 5 * j), gradual)
    v = y - _observed(a)
    _put(work, 5 * j, _plus(_ahead(T, a), v, K), gradual)
    return v


@inline
def _add_products(
    work: np.ndarray, at: int, first: int, v: Pack, weighted: int, gradual: float
) -> None:
    """Of one column's v with the probes'. Probes 3 and 4 are those of quick and slow."""
    for i in range(_PROBES):
        if i >= first and (gradual or not 3 <= i <= 4):
            store(work, at + i, load(work, at + i) + v * load(work, weighted + i))


@inline
def _stretch(P: Matrix, gradual: float, arguments: Any) -> tuple[Matrix, Pack, Pack]:
    """Filter some rows, of which only the first may have a change: P, Σ v² / F and Π F.

    ``shock`` is negative unless that change is one, and ``slot`` until the probes have started.
    """
    first, stop, shock, slot, rates, own, columns, spacing, precision, variance, work, record = (
        arguments
    )
    n, m = columns.shape
    weighted, products = 5 * (_PROBES + m), _summary_at(slot, m) + 5 * _PROBES
    total, product, none = spread(0.0), spread(1.0), _times(spread(0.0), own)
    for t in range(first, stop):
        if not gradual:
            P = _symmetric(_live(P[0], gradual), _live(P[1], gradual), none, none, P[4])
        T = spread(spacing[min(t + 1, n - 1)]), rates[0], rates[1], own[1]
        noise = variance[t] / precision[t]
        P, K, F, weight = _filter_step(P, T, own, variance[t], noise, spacing[t], max(shock, 0.0))
        product = product * F
        if len(record):
            for i in range(5):
                record[t, 5 + i] = work[LANES * i] if slot >= 0 else 0.0
            record[t, 0], record[t, 1], record[t, 2] = lane(K[0], 0), lane(K[1], 0), lane(K[2], 0)
            record[t, 3], record[t, 4] = lane(K[3], 0), lane(K[4], 0)
            record[t, 10] = lane(weight, 0)
        if slot >= 0:
            for back in range(_PROBES):
                j = _PROBES - 1 - back
                if gradual or not 3 <= j <= 4:
                    v = _innovation(work, j, -1.0 if j == 0 and shock >= 0 else 0.0, T, K, gradual)
                    store(work, weighted + j, v * weight)
                    _add_products(work, products + _PROBES * j, j, v, weighted, gradual)
        squares, shock = spread(0.0), -1.0
        for j in range(m):
            v = _innovation(work, _PROBES + j, columns[t, j], T, K, gradual)
            squares = squares + v * v
            if slot >= 0:
                _add_products(work, products + _PROBES * (_PROBES + j), 0, v, weighted, gradual)
            if len(record):
                record[t, 11 + j] = lane(v, 0)
        total = total + squares * weight
    return P, total, product


@inline
def _restart_probes(work: np.ndarray, slot: int, m: int, change: Vector) -> None:
    if slot:
        for i in range(5 * _PROBES):
            store(work, _summary_at(slot - 1, m) + i, load(work, i))
    for i in range(_summary_at(slot, m), _summary_at(slot + 1, m)):
        store(work, i, spread(0.0))
    _put(work, 0, change, 1.0)
    for i in range(25):
        store(work, 5 + i, spread(i % 6 == 0))


@inline
def _take_back(work: np.ndarray, slot: int, m: int) -> None:
    """Add to a change's products those of all the rows from the next change on: N, and -r."""
    ends, later = _summary_at(slot, m), _summary_at(slot + 1, m) + 5 * _PROBES + 1
    rows = _get(work, later + 6), _get(work, later + 12), _get(work, later + 18)
    N = _symmetric(*rows, _get(work, later + 24), _get(work, later + 30))
    for j in range(_PROBES + m):
        if j < _PROBES:
            column = _product(N, _get(work, ends + 5 * j))
        else:
            column = _get(work, later + _PROBES * j)
        for i in range(_PROBES):
            at = ends + _PROBES * (5 + j) + i
            store(work, at, load(work, at) + _dot(_get(work, ends + 5 * i), column))


@kernel
def _filter(
    first: int,
    last: int,
    shapes: Shapes,
    work: np.ndarray,
    columns: np.ndarray,
    backgrounds: np.ndarray,
    counts: np.ndarray,
    spacing: np.ndarray,
    precision: np.ndarray,
    variance: np.ndarray,
    kinds: np.ndarray,
    sizes: np.ndarray,
    totals: np.ndarray,
    changes: np.ndarray,
    scores: np.ndarray,
    record: np.ndarray,
) -> None:
    """A task is one pack of one channel's backgrounds."""
    m, packs, slots = columns.shape[2], backgrounds.shape[1], changes.shape[3]
    rates, zero = (spread(shapes.rates[0]), spread(shapes.rates[1])), spread(0.0)
    reach = int(math.log(_OVER) / math.log(max(shapes.rates[0], shapes.rates[1])))
    none, count = (zero, zero, zero, zero, zero), len(columns) * packs
    for task in range(first, last):
        c, own = task // packs, _get(backgrounds, 5 * task)
        carry = own[1] + own[2]
        memory = own[0] * variance[c, 0] * carry * carry / (1.0 - own[1] * own[1])
        P = (spread(shapes.vague), *none[1:]), none, none, none, (*none[1:], memory)
        for i in range(5 * (_PROBES + m)):
            store(work, i, zero)
        t, slot, over, squares, determinant = 0, -1, 0, zero, zero
        while t < counts[c]:
            stop, kind = t + 1, kinds[c, t]
            while stop < counts[c] and stop % _STRETCH and not kinds[c, stop]:
                stop += 1
            if kind:
                x = _five(shapes.loadings[kind])
                over = t + reach if x[2] or x[3] else over
                change = spread(x[0]), spread(x[1]), spread(x[2]), spread(x[3]), spread(x[4])
                P = _updated(P, _times(spread(sizes[c, t]), change), change)
                if slot + 1 < slots:
                    slot += 1
                    _restart_probes(work, slot, m, change)
            shock = sizes[c, t] if kind == shapes.shock else -1.0
            rows = columns[c], spacing[c], precision[c], variance[c], work, record[c]
            arguments = (t, stop, shock, slot, rates, own, *rows)
            if t < over:
                P, total, product = _stretch(P, 1.0, arguments)
            else:
                P, total, product = _stretch(P, 0.0, arguments)
            t, squares, determinant = stop, squares + total, determinant + log(product)
            for i in range(0 if t % (8 * _STRETCH) else 5 * (_PROBES + m)):
                store(work, i, (load(work, i) + _TINY) - _TINY)
        store(totals, task, squares)
        store(totals, count + task, determinant)

        for k in range(slot, -1, -1):
            if k < slot:
                _take_back(work, k, m)
            products, squares = _summary_at(k, m) + 5 * _PROBES, zero
            for j in range(m):
                q = load(work, products + _PROBES * (_PROBES + j))
                squares = squares + q * q
                scores[c, k, j] = -lane(q, 0)
            store(changes, task * slots + k, squares)
            store(changes, (count + task) * slots + k, load(work, products))


@inline
def _smoother_step(N: Matrix, T: Any, K: Vector, weight: float) -> tuple[Matrix, Vector, float]:
    """This row's N; and a shock's information with the state, and its own."""
    b = _product(N, K)
    D, b = weight + _dot(K, b), _back(T, b)
    c = _along_z(_times(-1.0, b), D)
    N = _symmetric(
        _along_z(_plus(_back(T, N[0]), 1.0, c), -b[0]),
        _along_z(_back(T, _plus(N[1], T[0], N[0])), -b[1]),
        _along_z(_plus(c, T[1], _back(T, N[2])), -b[2]),
        _along_z(_plus(c, T[2], _back(T, N[3])), -b[3]),
        _along_z(_plus(c, T[3], _back(T, N[4])), -b[4]),
    )
    return N, c, D


@inline
def _best(
    squares: Pack, s: Pack, scale: float, dimension: float, cost: Pack
) -> tuple[float, int, float]:
    """The gain, the kind and the size of the best change."""
    s = if_less(s, 1e-30, 1e-30, s)
    ratio = squares / (s * scale)
    ratio = if_less(ratio, 1.0, 1.0, ratio)
    gains = dimension / 2 * (ratio - 1.0 - log(ratio)) - cost
    k = argmax(gains)
    if lane(gains, k) > -np.inf:
        return lane(gains, k), k, (lane(ratio, k) - 1) / lane(s, k)
    return -np.inf, 0, 0.0


@kernel
def _alternatives(
    first: int,
    stop: int,
    shapes: Shapes,
    states: np.ndarray,
    loadings: np.ndarray,
    limits: np.ndarray,
    ar: np.ndarray,
    counts: np.ndarray,
    spacing: np.ndarray,
    kinds: np.ndarray,
    sizes: np.ndarray,
    points: np.ndarray,
    used: np.ndarray,
    information: np.ndarray,
    scores: np.ndarray,
    record: np.ndarray,
    scale: np.ndarray,
    dimension: np.ndarray,
    spikes: np.ndarray,
    discounts: np.ndarray,
    best: np.ndarray,
    best_kinds: np.ndarray,
    best_sizes: np.ndarray,
    squares: np.ndarray,
) -> None:
    """``loadings`` and a channel's ``limits``, its penalties and margins, have a lane a kind."""
    n, m, zero = kinds.shape[1], scores.shape[2], (0.0, 0.0, 0.0, 0.0, 0.0)
    X, is_shock, ones = _get(loadings, 0), load(loadings, 5), (1.0, 1.0, 1.0, 1.0, 1.0)
    for c in range(first, stop):
        N, h, slot = (zero, zero, zero, zero, zero), zero, max(used[c] - 1, 0)
        for i in range(5 * m):
            states[i] = 0.0
        for t in range(counts[c] - 1, -1, -1):
            T = spacing[c, min(t + 1, n - 1)], shapes.rates[0], shapes.rates[1], ar[c]
            row, kind = record[c, t], kinds[c, t]
            K, weight = _five(row), row[10]
            N, with_shock, D = _smoother_step(N, T, K, weight)
            if slot and 2 * t <= points[c, slot] + points[c, slot - 1]:
                slot -= 1
            if t % (8 * _STRETCH) == 0:
                h = _plus(_plus(h, _TINY, ones), -_TINY, ones)

            # The nearest change's information with the state, and with a shock.
            shock = -_dot(K, h)
            cross = h = _along_z(_back(T, h), shock)
            if t >= points[c, slot]:
                g = row[5], row[6], row[7], row[8], row[9]
                cross, shock = _product(N, g), _dot(with_shock, g)
                if kind == shapes.shock:
                    cross, shock = with_shock, D
                h = cross if kind else h
            size = sizes[c, points[c, slot]] if used[c] else 0.0
            share = size / max(1 - size * information[c, slot], 1e-12)
            link = _dot(X, cross) + is_shock * shock
            s, pull = _dot(X, _product(N, X)) + is_shock * D, link * share

            total, added, moved = 0.0, spread(0.0), spread(0.0)
            for j in range(m):
                state, v = states[5 * j : 5 * j + 5], row[11 + j]
                u = v * weight - _dot(K, _five(state))
                r = _along_z(_back(T, _five(state)), u)
                state[0], state[1], state[2], state[3], state[4] = r
                q = _dot(X, r) + is_shock * u
                instead = q + pull * scores[c, slot, j]
                total, added, moved = total + v * v, added + q * q, moved + instead * instead
            squares[c, t] = total * weight

            cost = load(limits, 3 * c) - discounts[c, t]
            cost = if_less(float(min(t, counts[c] - 1 - t)), load(limits, 3 * c + 2), np.inf, cost)
            cost = cost if t else load(limits, 3 * c + 1)
            cost = if_less(1.0 if spikes[c, t] else 0.0, is_shock, np.inf, cost)
            if not kind:
                found = _best(added, s, scale[c], dimension[c], cost)
                best[0, c, t], best_kinds[0, c, t], best_sizes[0, c, t] = found
            if used[c]:
                found = _best(moved, s + link * pull, scale[c], dimension[c], cost)
                best[1, c, t], best_kinds[1, c, t], best_sizes[1, c, t] = found
