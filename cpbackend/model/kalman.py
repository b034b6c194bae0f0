"""The Kalman filter and de Jong's (1989) smoother, for a level, a slope and states that decay.

    x[t] = S[t] s[t-1] + d[t]       Var d = Q       S adds Δ[t] times the slope to the level
    y[t] = z x[t] + e[t]            Var e = H       z = (1, 0, 1, 1, ...)
    s[t] = R x[t] + c e[t]                          R is diagonal, and 1 for level and slope

With a and P the mean and the covariance of x, given the rows before, and ``L = R - K z``,

    v = y - z a     F = z P z' + H      K = (R P z' + c H) / F
    E s = R a + K v                     Var s = L P L' + H (K - c) (K - c)'

The score r of x and its information N run backwards from zero. With r and N those of s,

    u = v / F - K' r    r ← z' u + R r      N ← z' z / F + L' N L       and then through S'

Given all the rows, the mean of s is ``E s + (Var s) r``, with the r of s.

An array has the axes of its m columns and its k states first, then any lanes, and last the rows.
The columns share P, K and N. Every array has all the axes of the lanes and the rows, but one of
length 1 stands for all: so the last axis of a `State` has length 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from cpbackend.backend import Array, arange, astype, namespace, pad, tree_map, zeros
from cpbackend.backend.chunks import chunk_count, scan_chunks, true_starts, unknown_starts


class Row(NamedTuple):
    """The system at one row, or at each."""

    seen: Array
    spacing: Array  #: Δ
    noise: Array  #: H, which must be positive
    disturbance: Array  #: Q, ``(k, k, ...)``
    rates: Array  #: the diagonal of R, ``(k, ...)``
    carry: Array  #: c, ``(k, ...)``
    shock: Array | None = None  #: the variance of more noise, which is not carried


class State(NamedTuple):
    """Of s. In the smoother, r and N."""

    mean: Array  #: ``(m, k, ...)``
    covariance: Array  #: ``(k, k, ...)``


class Gain(NamedTuple):
    """What the smoother needs of a row, beside its innovations."""

    gain: Array  #: K, ``(k, ...)``
    weight: Array  #: 1 / F, or 0 at a row that is not seen
    spacing: Array
    rates: Array


class Likelihood(NamedTuple):
    """Minus twice the log-likelihood of a column is the sum of these, up to a constant."""

    squares: Array  #: Σ v² / F, ``(m, *lanes)``
    determinant: Array  #: Σ log F, by lane


def trend_rows(seen: Array, spacing: Array, noise: Array, walk: Array, bend: Array) -> Row:
    """Of a level and a slope alone. ``walk`` disturbs the level, and ``bend`` both alike."""
    xp = namespace(noise)
    walk, bend = xp.broadcast_arrays(walk, bend)
    disturbance = xp.stack([xp.stack([walk + bend, bend]), xp.stack([bend, bend])])
    carry = zeros((2, *[1] * noise.ndim), noise)
    return Row(seen, spacing, noise, disturbance, carry + 1, carry)


def first_state(variances: Array, columns: int) -> State:
    """Independent states about zero, before the first row. ``variances`` is ``(k, *lanes, 1)``."""
    states = arange(0, variances.shape[0], variances)[(..., *[None] * (variances.ndim - 1))]
    identity = astype(states[:, None, ...] == states, variances.dtype)
    return State(zeros((columns, *variances.shape), variances), identity * variances)


def filter_step(state: State, values: Array, row: Row) -> tuple[State, Array, Gain]:
    """The state after one row of ``values``, ``(m, ...)``; their innovations v; and the gain."""
    xp, shock = namespace(values), 0.0 if row.shock is None else row.shock
    a = sheared(state.mean, row.spacing)
    P = sheared(_transposed(sheared(state.covariance, row.spacing)), row.spacing) + row.disturbance
    Pz = observed(P)
    F = observed(Pz[None, ...])[0, ...] + row.noise + shock
    weight = astype(row.seen, F.dtype) / xp.where(row.seen, F, 1.0)
    K = (row.rates * Pz + row.carry * row.noise) * weight
    v = xp.where(row.seen, values - observed(a), 0.0)
    # Joseph's form. Where P is vague, the second L shrinks what the first lost to rounding.
    LP = row.rates[:, None, ...] * P - outer(K, observed(_transposed(P)))
    noisy = (K - row.carry) * row.noise
    P = LP * row.rates - outer(observed(LP) - noisy - shock * K, K) - outer(noisy, row.carry)
    return State(a * row.rates + outer(v, K), P), v, Gain(K, weight, row.spacing, row.rates)


def smoother_step(later: State, innovations: Array, row: Gain) -> tuple[State, State]:
    """From r and N of a row's s: those of the s before, and those of the row's x."""
    r = pulled_back(later.mean, row, innovations * row.weight)
    NL = pulled_back(later.covariance, row)
    N = pulled_back(_transposed(NL), row, _loading(row.gain) * row.weight)
    before = unsheared(_transposed(unsheared(N, row.spacing)), row.spacing)
    return State(unsheared(r, row.spacing), before), State(r, N)


def filtered(
    start: State,
    values: Array,
    rows: Any,
    keep: Callable[[State, Array, Gain], Any] = lambda *_: None,
    system: Callable[[Any], Row] = lambda row: row,
) -> tuple[Likelihood, Any]:
    """The likelihood of ``values``, ``(m, ..., n)``, and what ``keep`` takes of each `filter_step`.

    ``system`` makes a `Row` of each of the ``rows``, so that they need not all be held at once.
    """
    xp, count = namespace(values), chunk_count(start, (values, rows))
    (m, k), lanes = start.mean.shape[:2], (*start.mean.shape[2:-1], count)

    def summarise(carried: tuple[State, Array], row: Any) -> tuple[tuple[State, Array], None]:
        state, v, gain = filter_step(carried[0], row[0], system(row[1]))
        return (state, carried[1] - outer(v, v[m:, ...] * gain.weight)), None

    def step(carried: tuple[State, Array, Array], row: Any) -> tuple[Any, Any]:
        state, total, lost = carried
        state, v, gain = filter_step(state, row[0], system(row[1]))
        log = -xp.log(xp.where(gain.weight > 0, gain.weight, 1.0))
        # Kahan's sum, since float32 would lose the difference between two backgrounds.
        terms = xp.concat([v * v * gain.weight, log[None, ...]]) - lost
        grown = total + terms
        return (state, grown, (grown - total) - terms), keep(state, v, gain)

    if count > 1:
        blank = unknown_starts(start, count), zeros((m + k, k, *lanes), values)
        widened = pad(values, after=k, axis=0), rows
        start = true_starts(start, *scan_chunks(summarise, blank, widened, count)[0])
    nothing = zeros((m + 1, *lanes), values)
    (_, total, _), kept = scan_chunks(step, (start, nothing, nothing), (values, rows), count)
    total = xp.sum(total, axis=-1)
    return Likelihood(total[:m, ...], total[m, ...]), kept


def linear_recursion(
    step: Callable[[State, Array, Any], tuple[State, Any]],
    start: State,
    values: Array,
    rows: Any,
    *,
    backwards: bool,
) -> Any:
    """What ``step(state, values, row)`` emits at each row.

    It must take each column's mean to ``A mean + B values``, and the covariance, unless that is
    None, to ``A covariance A' + C``.
    """
    xp, count = namespace(values), chunk_count(start, (values, rows))

    def ordered(tree: Any) -> Any:
        return tree_map(lambda x: xp.flip(x, axis=-1), tree) if backwards else tree

    values, rows = ordered((values, rows))
    if count > 1:
        blank = unknown_starts(start, count)
        widened = pad(values, after=start.mean.shape[1], axis=0), rows
        ends, _ = scan_chunks(lambda s, row: (step(s, *row)[0], None), blank, widened, count)
        start = true_starts(start, ends, None)
    return ordered(scan_chunks(lambda s, row: step(s, *row), start, (values, rows), count)[1])


def outer(a: Array, b: Array) -> Array:
    return a[:, None, ...] * b


def observed(M: Array) -> Array:
    """``M z'``. Like the three below, it acts on the states of ``M``, ``(j, k, ...)``."""
    return sum((M[:, i, ...] for i in range(2, M.shape[1])), M[:, 0, ...])


def sheared(M: Array, spacing: Array) -> Array:
    """``M S'``"""
    return namespace(M).concat([M[:, :1, ...] + spacing * M[:, 1:2, ...], M[:, 1:, ...]], axis=1)


def unsheared(M: Array, spacing: Array) -> Array:
    """``M S``"""
    return M + M[:, :1, ...] * (spacing * (1 - _loading(M[0, ...])))


def pulled_back(M: Array, row: Gain, along_z: Array | None = None) -> Array:
    """``M L + along_z z``"""
    MK, z = namespace(M).sum(M * row.gain, axis=1), _loading(row.gain)
    # M R and M K z may all but cancel, and would swallow what was added before they do.
    ML = M * row.rates - outer(MK, z)
    return ML if along_z is None else ML + outer(along_z, z)


def _loading(vector: Array) -> Array:
    """z, with the axes of a ``vector``, ``(k, ...)``."""
    z = astype(arange(0, vector.shape[0], vector) != 1, vector.dtype)
    return z[(..., *[None] * (vector.ndim - 1))]


def _transposed(M: Array) -> Array:
    return namespace(M).permute_dims(M, (1, 0, *range(2, M.ndim)))
