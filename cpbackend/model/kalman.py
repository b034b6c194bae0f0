"""The Kalman filter and de Jong's (1989) smoother, for a level, a slope and states that decay.

    x[t] = S[t] s[t-1] + d[t]       Var d = Q       S adds Δ[t] times the slope to the level
    y[t] = z x[t] + e[t]            Var e = H       z = (1, 0, 1, 1, ...)
    s[t] = R x[t] + c e[t]                          R is diagonal, and 1 for level and slope

With a and P the mean and the covariance of x, given the rows before, and ``L = R - K z``,

    v = y - z a     F = z P z' + H      K = (R P z' + c H) / F
    E s = R a + K v                     Var s = L P L' + H (K - c) (K - c)'

The score r of x and its information N run backwards from zero. With ``M = S[t+1] L``,

    r ← z v / F + r M       N ← z' z / F + M' N M

The filter's arrays have the axes of their m columns and k states first, then any lanes, and last
the rows. The columns share P and K. Every array has all the axes of the lanes and the rows, but one
of length 1 stands for all: so the last axis of a `State` has length 1. The smoother multiplies
matrices, so its arrays have the rows first and the states last.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from cpbackend.backend import Array, identity, namespace, pad, zeros
from cpbackend.backend.chunks import chunk_count, scan_chunks, true_starts, unknown_starts
from cpbackend.backend.recursions import linear_recursion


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
    """Of s."""

    mean: Array  #: ``(m, k, ...)``
    covariance: Array  #: ``(k, k, ...)``


class Gain(NamedTuple):
    gain: Array  #: K, ``(k, ...)``
    weight: Array  #: 1 / F, or 0 at a row that is not seen


class Record(NamedTuple):
    """What the smoother needs of the filter. Each is ``(n, *lanes, ·, 1)``."""

    innovations: Array
    gain: Array
    weight: Array
    ahead: Array  #: the next row's Δ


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
    unit = identity(variances.shape[0], variances)[(..., *[None] * (variances.ndim - 1))]
    return State(zeros((columns, *variances.shape), variances), unit * variances)


def filter_step(state: State, values: Array, row: Row) -> tuple[State, Array, Gain]:
    """The state after one row of ``values``, ``(m, ...)``; their innovations v; and the gain."""
    xp, shock = namespace(values), 0.0 if row.shock is None else row.shock
    a = _sheared(state.mean, row.spacing)
    P = (
        _sheared(_transposed(_sheared(state.covariance, row.spacing)), row.spacing)
        + row.disturbance
    )
    Pz = _observed(P)
    weight = 1 / xp.where(row.seen, _observed(Pz) + row.noise + shock, xp.inf)
    K = (row.rates * Pz + row.carry * row.noise) * weight
    v = xp.where(row.seen, values - _observed(_transposed(a)), 0.0)
    # Joseph's form. Where P is vague, the second L shrinks what the first lost to rounding.
    PL, noisy = P * row.rates - outer(Pz, K), (K - row.carry) * row.noise
    rest = outer(K, _observed(PL) - noisy - shock * K) + outer(row.carry, noisy)
    P = row.rates[:, None, ...] * PL - rest
    return State(a * row.rates + outer(v, K), P), v, Gain(K, weight)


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


def record_of(innovations: Array, gain: Gain, spacing: Array) -> Record:
    """From what `filter_step` gave at each row."""
    xp, ahead = namespace(innovations), pad(spacing[None, ..., 1:], 0, 1)
    parts = innovations, gain.gain, gain.weight[None, ...], ahead
    return Record(*(xp.moveaxis(x, (0, -1), (-1, 0))[..., None] for x in parts))


def transition(row: Record, rates: Array) -> Array:
    """M, for these ``rates``, ``(*lanes, k)``."""
    unit = identity(rates.shape[-1], rates)
    L = rates[..., None] * unit - row.gain * (1 - unit[1, :])
    return L + row.ahead * unit[:, :1] * L[..., 1:2, :]


def smoothed(record: Record, rates: Array, keep: Callable[..., Any], *more: Array) -> Any:
    """``keep(r, N, *more)`` at each row, where r is ``(..., m, k)`` and N ``(..., k, k)``."""
    z = 1 - identity(rates.shape[-1], rates)[1:2, :]

    def system(rows: tuple[Record, Any]) -> tuple[Array, Array, Array]:
        row = rows[0]
        return transition(row, rates), row.innovations * row.weight * z, row.weight * (z.T * z)

    rows = record, more
    return linear_recursion(system, lambda r, N, row: keep(r, N, *row[1]), rows, backwards=True)


def outer(a: Array, b: Array) -> Array:
    return a[:, None, ...] * b


def _observed(M: Array) -> Array:
    """``z M``"""
    return sum((M[i, ...] for i in range(2, M.shape[0])), M[0, ...])


def _sheared(M: Array, spacing: Array) -> Array:
    """``M S'``"""
    return namespace(M).concat([M[:, :1, ...] + spacing * M[:, 1:2, ...], M[:, 1:, ...]], axis=1)


def _transposed(M: Array) -> Array:
    return namespace(M).permute_dims(M, (1, 0, *range(2, M.ndim)))
