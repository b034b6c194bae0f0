"""The filter of ``model``, run forward, and sums of its innovations.

With z the standardised innovations, net of the factors and with spikes cut down,

    S[m] ← λ S[m] + z       V[m] ← λ² V[m] + 1      λ = 1 - 1/m, for each memory m
    T[m, c] = Σ max(S[m]² / V[m] - c, 0)            over the series and the factors

The cuts c suit dense to sparse changes. An alarm is raised when any T passes its threshold.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from cpbackend.backend import (
    Array,
    astype,
    between,
    compiled,
    engine,
    is_traced,
    kernel_choice,
    like,
    namespace,
    pad,
    tree_map,
    wide_float,
)
from cpbackend.capabilities import working_on
from cpbackend.model import kalman

MEMORIES = tuple(4**k for k in range(7))
#: An innovation counts for no more than this, unless the one before confirms it. That keeps 99% of
#: a Gaussian's information, and leaves Student's t₅ with a Gaussian's kurtosis.
CLIP = 2.5
#: E min(z², CLIP²) for a standard normal z.
CLIPPED = 0.9776
#: A larger one is a gap, unless the one before confirms it. One in 16,000 of Gaussian noise is.
SPIKE = 4.0
#: Guards against overflow, in σ: the largest value, and the largest step that leaves σ as it is.
HUGE, LARGE = 1e15, 1e3


class Sums(NamedTuple):
    """Of c columns, which are the series or the factors."""

    gain: Array  #: ``(c,)``: what brings a column to unit variance
    weights: Array  #: ``(M, c)``: below 1 where sums of the history were larger than white noise's
    values: Array  #: ``(M, c)``: S


class MonitorState(NamedTuple):
    """All that `monitor_step` knows. The last axis of the fields up to ``series`` is the series."""

    origin: Array  #: NaN for a series that is not watched
    background: Array  #: ``(5, d)``: h, φ, θ, w and v
    floor: Array  #: the least ``scale``
    least_rate: Array
    drift: Array  #: the rate at which the ``season`` follows the innovations
    scale: Array  #: σ
    rate: Array  #: at which σ² follows the squared innovations
    last: Array  #: the last standardised innovation
    recent: Array  #: the same, net of the factors and clipped
    mean: Array  #: ``(3, d)``: of level, slope and memory, in the data's units
    covariance: Array  #: ``(3, 3, d)``, over σ²
    season: Array  #: ``(H, d)``: the coefficient of each wave
    loadings: Array  #: ``(k, d)``, orthonormal
    series: Sums
    factors: Sums
    frequencies: Array  #: ``(H,)``, in turns for each step of time
    phases: Array  #: ``(H,)``, in turns
    variances: Array  #: ``(M,)``: V
    cuts: Array  #: ``(3,)``
    centres: Array  #: ``(3,)``: the means of T when nothing changes
    thresholds: Array  #: ``(M, 3)``
    trust: Array  #: by how much an innovation's excess over `CLIP` lifts the next one's limit
    may_bend: Array  #: 1, or 0 if slopes are ruled out


class Signal(NamedTuple):
    """What `monitor_step` says of a row."""

    alarm: Array
    evidence: Array  #: about 0 when nothing changes, and above 1 at an alarm
    innovations: Array  #: ``(d,)``: each series' surprise in standard deviations; 0 at a gap


def monitor_step(state: MonitorState, row: Any, spacing: Any = 1.0) -> tuple[MonitorState, Signal]:
    """One row of a monitor, as a pure function of fixed shape for `jit`, `lax.scan` and `vmap`.

    It raises the alarms that `Monitor.update` does, and never waits for the device.

    Parameters
    ----------
    state : MonitorState
        `Monitor.state`, or what the last step returned.
    row : array_like, shape (d,)
        A value that is not finite is a gap.
    spacing : float
        The time since the last row, in the history's usual steps.

    Returns
    -------
    state : MonitorState
        After an alarm it has begun to take up the new level.
    signal : Signal
        With ``alarm``, ``evidence``, which is above 1 at an alarm, and the ``innovations``.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> state = cpb.monitor(cpb.datasets.nile()).state
    >>> for flow in (850, 1800, 1900):
    ...     state, signal = cpb.monitor_step(state, [flow])
    ...     print(signal.alarm)
    False
    False
    True
    """
    if not isinstance(state, MonitorState):
        raise TypeError(f"state must be a monitor's .state, not a {type(state).__name__}.")
    if isinstance(spacing, float) and not math.isfinite(spacing):
        raise ValueError(f"spacing must be a finite number of steps, not {spacing}.")
    home = row if is_traced(row) else state.scale
    with working_on(home):
        state = tree_map(lambda x: like(x, home, wide_float(home)), state)
        row, spacing = like(row, state.scale), like(spacing, state.scale)
        if row.shape != state.scale.shape and (row.shape, state.scale.shape) != ((), (1,)):
            raise ValueError(f"row must have the shape {state.scale.shape}, not {row.shape}.")
        state, signal, _ = advanced(state, row, spacing)
        return restarted(state), signal


def _on_any_mesh(function: Callable[..., Any]) -> Callable[..., Any]:
    """JAX's explicit axes are automatic for the length of a call, as under `supports`."""

    def call(state: MonitorState, *more: Array) -> Any:
        relaxed = engine(state.scale).on_automatic_axes(function, (state, more), tree_map)
        return (relaxed or function)(state, *more)

    return call


@_on_any_mesh
@compiled
def advanced(state: MonitorState, row: Array, spacing: Array) -> tuple[MonitorState, Signal, Array]:
    """The state after a ``row``, but not yet `restarted`; and the row less origin and season."""
    xp, phases = namespace(row), (state.phases + spacing * state.frequencies) % 1
    waves = xp.cos(2 * math.pi * phases)[:, None]
    adjusted = row - state.origin - xp.sum(waves * state.season, axis=0)
    seen = xp.isfinite(adjusted)
    adjusted = xp.where(seen, between(adjusted, -HUGE * state.scale, HUGE * state.scale), xp.nan)
    before = kalman.State(state.mean[None, ...], state.covariance)
    values, system = adjusted[None, ...], system_of(state.background, seen, spacing)
    _, v, gain = kalman.filter_step(before, values, system)
    z = v[0, ...] * xp.sqrt(gain.weight) / state.scale

    confirmed = state.last * xp.sign(z)
    limit = CLIP + state.trust * xp.maximum(confirmed - CLIP, 0.0)
    kept = seen & ((xp.abs(z) <= SPIKE) | (confirmed > CLIP))
    own, shared = split(between(z, -limit, limit), seen, state.loadings)
    own, shared = own * state.series.gain, shared * state.factors.gain
    # A spike across the panel is loud, and so is the first row of a step. The second row is not.
    recent, count = between(own, -CLIP, CLIP), xp.maximum(xp.sum(astype(seen, z.dtype)), 1.0)
    loudness = xp.sum(recent * (recent - state.recent)) / count
    loudness = xp.where(loudness > 1 + CLIP * xp.sqrt(3 / count), loudness, 1.0)  # Var x(x - y) = 3
    common_limit = CLIP + xp.sum(limit - CLIP) / count

    # To the filter, what was cut off a value is a shock of that variance.
    excess = loudness * xp.maximum(xp.abs(z) / limit, 1.0) - 1
    shock = excess / xp.where(seen, gain.weight, 1.0)
    after = kalman.filter_step(before, values, system._replace(seen=kept, shock=shock))[0]
    tame, rate = between(z, -CLIP, CLIP), xp.where(seen, state.rate, 0.0)
    state = state._replace(
        scale=xp.maximum(state.scale * (1 + rate * (tame**2 / CLIPPED - 1) / 2), state.floor),
        rate=xp.maximum(state.rate - rate**2, state.least_rate),
        last=xp.where(seen, z, state.last),
        recent=xp.where(seen, recent, state.recent),
        mean=after.mean[0, ...],
        covariance=after.covariance,
        season=state.season + waves * xp.where(kept, state.drift * state.scale * tame, 0.0),
        series=_added(state.series, own, limit, loudness, kept),
        factors=_added(state.factors, shared, common_limit, loudness, xp.any(kept)),
        phases=phases,
        variances=_decays(row) ** 2 * state.variances + 1,
    )
    evidence = xp.max(evidence_of(state))
    return state, Signal(evidence > 1, evidence, z), adjusted


@_on_any_mesh
@compiled
def restarted(state: MonitorState) -> MonitorState:
    """After an alarm, the sums are emptied, and every level and the movers' slopes are let go."""
    xp, evidence = namespace(state.scale), evidence_of(state)
    alarm = astype(xp.max(evidence) > 1, evidence.dtype)
    moved = (evidence == xp.max(evidence))[..., None] & (
        squares_of(state.series, state)[:, None, :] >= state.cuts[:, None]
    )
    size = alarm * xp.abs(state.last)
    square = xp.minimum(size, LARGE) ** 2
    slope = xp.where(xp.any(moved, axis=(0, 1)), state.may_bend * (alarm + square), 0.0)
    # Ten σ at least, for a series that has a gap here.
    return freed(state, 100 * alarm + square, slope, square)._replace(
        scale=state.scale * xp.maximum(size / LARGE, 1.0),
        # Noise often changes with the level, so where that jumped σ² has the weight of eight rows.
        rate=xp.where(size > SPIKE, 1 / 8, state.rate),
        last=state.last * (1 - alarm),
        recent=state.recent * (1 - alarm),
        series=state.series._replace(values=state.series.values * (1 - alarm)),
        factors=state.factors._replace(values=state.factors.values * (1 - alarm)),
        variances=state.variances * (1 - alarm),
    )


def freed(state: MonitorState, level: Array, slope: Array, noise: Array) -> MonitorState:
    """With a step, a bend and noise in the last row, of these variances."""
    row = system_of(state.background, None, None)
    more = _with_memory(kalman.trend_rows(None, None, level, level, slope).disturbance)
    more = more + noise * kalman.outer(row.carry, row.carry)
    return state._replace(covariance=state.covariance + more)


def system_of(background: Array, seen: Array, spacing: Array) -> kalman.Row:
    """Of level, slope and memory."""
    xp = namespace(background)
    noise, ar, ma, walk, bend = xp.unstack(background)
    trend = kalman.trend_rows(seen, spacing, noise, walk, bend)
    return trend._replace(
        disturbance=_with_memory(trend.disturbance),
        rates=pad(ar[None, ...], 2, axis=0, value=1),
        carry=pad((ar + ma)[None, ...], 2, axis=0),
    )


def split(z: Array, seen: Array, loadings: Array) -> tuple[Array, Array]:
    """What the factors leave of ``z``, ``(..., d)``, which is 0 at gaps; and the factors."""
    xp, mask = namespace(z), astype(seen, z.dtype)
    cover = xp.vecdot(mask[..., None, :], loadings**2)
    # A guard against a factor that is judged by a small part of its series.
    shared = xp.vecdot(z[..., None, :], loadings) / xp.maximum(cover, 0.1)
    return (z - xp.sum(shared[..., None] * loadings, axis=-2)) * mask, shared


def squares_of(sums: Sums, state: MonitorState) -> Array:
    """S² / V, ``(M, c)``."""
    return sums.values**2 / namespace(sums.values).maximum(state.variances, 1.0)[:, None]


def evidence_of(state: MonitorState) -> Array:
    """Each T, ``(M, 3)``, on a scale from its usual value, 0, to its threshold, 1."""
    xp = namespace(state.scale)
    own, shared = (
        xp.sum(xp.maximum(squares_of(x, state)[:, None, :] - state.cuts[:, None], 0.0), axis=-1)
        for x in (state.series, state.factors)
    )
    return (own + shared - state.centres) / (state.thresholds - state.centres)


def _added(old: Sums, z: Array, limit: Array, loudness: Array, kept: Array) -> Sums:
    terms = old.weights * between(z, -limit, limit) / loudness**0.5
    values = _decays(z)[:, None] * old.values + terms
    return old._replace(values=namespace(z).where(kept, values, old.values))


def _decays(beside: Array) -> Array:
    return 1 - 1 / like(MEMORIES, beside)


def _with_memory(matrix: Array) -> Array:
    return pad(pad(matrix, after=1, axis=0), after=1, axis=1)


class Runner:
    """Takes a state through blocks of rows: by the kernel, once that repays loading it."""

    def __init__(self, state: MonitorState) -> None:
        self._state, self._fused = state, None

    @property
    def state(self) -> MonitorState:
        return self._state if self._fused is None else self._fused.state()

    def run(self, rows: Array, spacings: Any) -> tuple[Any, ...]:
        """By row, up to the first alarm: the evidence, the adjusted values and the innovations."""
        try:
            if self._fused is None and (kernels := kernel_choice.for_monitor(rows)):
                self._fused = kernels.Fused(self._state, MEMORIES, (CLIP, CLIPPED, SPIKE, HUGE))
            if self._fused is not None:
                return self._fused.run(rows, spacings)
        except Exception:
            with kernel_choice.unless_numba_fails():  # entered only now, to spare each row's call
                raise
            self._state, self._fused = self.state, None  # it failed before it took a row
        found, spacings = [], like(spacings, rows)
        for t in range(rows.shape[0]):
            self._state, signal, adjusted = advanced(self._state, rows[t, :], spacings[t])
            found.append((float(signal.evidence), adjusted, signal.innovations))
            if found[-1][0] > 1:
                break
        return tuple(zip(*found, strict=True))
