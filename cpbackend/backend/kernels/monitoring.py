"""`advanced` of ``methods.monitor.step``, in place, for eight series at a time.

A table holds all the fields of a pack of series side by side. Its last pack is the factors.
"""

import math
from typing import Any

import numpy as np

from cpbackend.backend.kernels.packs import (
    LANES,
    Pack,
    if_less,
    inline,
    kernel,
    lane,
    load,
    room,
    spread,
    sqrt,
    store,
)

_FIELDS = (
    "origin", "scale", "last", "mean", "covariance", "background", "floor", "least_rate", "drift",
    "rate", "recent",
)  # fmt: skip
_ORIGIN, _SCALE, _LAST, _MEAN, _P, _BACKGROUND = 0, 1, 2, 3, 6, 12
_FLOOR, _LEAST_RATE, _DRIFT, _RATE, _RECENT, _GAIN, _SUMS = range(17, 24)
_UPPER = np.triu_indices(3)
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


class Fused:
    def __init__(self, state: Any, memories: tuple[int, ...], limits: tuple[float, ...]) -> None:
        own = state._asdict() | {"covariance": state.covariance[_UPPER]}
        sums, shared = ([x.gain, x.values, x.weights] for x in (state.series, state.factors))
        parts = [*(own[name] for name in _FIELDS), *sums, state.season, state.loadings]
        self._first, self._ends = state, np.cumsum([len(np.atleast_2d(x)) for x in parts])
        d, fields = len(state.scale), self._ends[-1]
        whole = np.zeros((fields, (-(-d // LANES) + 1) * LANES))
        whole[[_SCALE, _FLOOR, _BACKGROUND]] = 1  # in the spare lanes, which are never seen
        np.concat(list(map(np.atleast_2d, parts)), out=whole[:, :d])
        whole[_GAIN : self._ends[-3], -LANES:][:, : len(state.loadings)] = np.vstack(shared)
        self._table = room(whole.size // LANES)[: whole.size].reshape(-1, fields, LANES)
        self._table[:] = whole.reshape(fields, -1, LANES).swapaxes(0, 1)
        self._moving = state.phases.copy(), state.variances.copy()
        fixed = state.frequencies, 1 - 1 / np.array(memories), state.cuts, state.centres
        self._fixed = *map(np.array, (*fixed, state.thresholds)), (float(state.trust), *limits)
        packs = room(5 * len(self._table)), room(3 * len(memories) + 2 * LANES)
        self._scratch = *packs, np.empty_like(state.thresholds), np.empty_like(state.phases)

    def run(self, rows: np.ndarray, spacings: np.ndarray) -> tuple[np.ndarray, ...]:
        n, d = rows.shape
        shape = n, (len(self._table) - 1) * LANES
        evidence, adjusted, z = np.empty(n), np.empty(shape), np.empty(shape)
        adjusted[:, :d], adjusted[:, d:] = rows, np.nan
        arrays = *self._moving, *self._fixed, *self._scratch
        k = len(self._first.loadings)
        n = _run(self._table, k, adjusted, z, evidence, spacings, *arrays)
        return evidence[:n].tolist(), adjusted[:n, :d], z[:n, :d]

    def state(self) -> Any:
        old, whole = self._first, np.array(self._table.swapaxes(0, 1), order="C")
        parts = np.split(whole.reshape(len(whole), -1), self._ends[:-1])
        own = [x[:, : len(old.scale)] for x in parts]
        fields = {name: x[0] if len(x) == 1 else x for name, x in zip(_FIELDS, own, strict=False)}
        return old._replace(
            **fields | {"covariance": fields["covariance"][_SYMMETRIC]},
            series=old.series._replace(values=own[-4]),
            factors=old.factors._replace(values=parts[-4][:, -LANES:][:, : len(old.loadings)]),
            season=own[-2],
            phases=self._moving[0].copy(),
            variances=self._moving[1].copy(),
        )


@inline
def _most(a: Pack, b: Pack) -> Pack:
    return if_less(a, b, b, a)


@inline
def _within(x: Pack, limit: Pack) -> Pack:
    return _most(if_less(x, limit, x, limit), 0.0 - limit)


@inline
def _total(x: Pack) -> float:
    total = 0.0
    for i in range(LANES):
        total += lane(x, i)
    return total


@inline
def _predicted(T: np.ndarray, at: int, spacing: float) -> tuple[Pack, ...]:
    """The level, the upper triangle of P, and the noise."""
    walk, bend = load(T, at + _BACKGROUND + 3), load(T, at + _BACKGROUND + 4)
    p01, p11, p12 = load(T, at + _P + 1), load(T, at + _P + 3), load(T, at + _P + 4)
    p00 = load(T, at + _P) + spacing * (2.0 * p01 + spacing * p11) + walk + bend
    p01, p02 = p01 + spacing * p11 + bend, load(T, at + _P + 2) + spacing * p12
    level = load(T, at + _MEAN) + spacing * load(T, at + _MEAN + 1)
    return level, p00, p01, p02, p11 + bend, p12, load(T, at + _P + 5), load(T, at + _BACKGROUND)


@inline
def _filter(T: np.ndarray, at: int, spacing: float, v: Pack, top: Pack, bottom: Pack) -> None:
    """One step, in which F is divided by ``top / bottom``."""
    level, p00, p01, p02, p11, p12, p22, h = _predicted(T, at, spacing)
    ar = load(T, at + _BACKGROUND + 1)
    carry = ar + load(T, at + _BACKGROUND + 2)
    weight = top / (bottom * (p00 + 2.0 * p02 + p22 + h))
    m0, m1, m2 = p00 + p02, p01 + p12, ar * (p02 + p22) + carry * h
    k0, k1, k2 = m0 * weight, m1 * weight, m2 * weight
    store(T, at + _MEAN, level + k0 * v)
    store(T, at + _MEAN + 1, load(T, at + _MEAN + 1) + k1 * v)
    store(T, at + _MEAN + 2, ar * load(T, at + _MEAN + 2) + k2 * v)
    store(T, at + _P, p00 - k0 * m0)
    store(T, at + _P + 1, p01 - k0 * m1)
    store(T, at + _P + 2, ar * p02 - k0 * m2)
    store(T, at + _P + 3, p11 - k1 * m1)
    store(T, at + _P + 4, ar * p12 - k1 * m2)
    store(T, at + _P + 5, ar * ar * p22 + carry * carry * h - k2 * m2)


@inline
def _add(T: Any, at: int, terms: Pack, kept: Pack, decays: Any, cuts: Any, totals: Any) -> None:
    """The terms to the sums, and the sums to V times each statistic."""
    for m in range(len(decays)):
        old = load(T, at + _SUMS + m)
        new = decays[m] * old + load(T, at + _SUMS + len(decays) + m) * terms
        new = if_less(0.0, kept, new, old)
        store(T, at + _SUMS + m, new)
        for c in range(3):
            excess = _most(new * new - cuts[m, c], 0.0)
            store(totals, 3 * m + c, load(totals, 3 * m + c) + excess)


@kernel
def _run(  # type: ignore[no-untyped-def]
    T, k, rows, innovations, evidence, spacings, phases, variances,
    frequencies, decays, cuts, centres, thresholds, limits, held, totals, scaled, waves,
):  # fmt: skip
    """The number of ``rows`` up to the first alarm. They lose their origin and their season."""
    trust, clip, clipped, spike, huge = limits
    packs, fields, H, factors = len(T) - 1, T.shape[1], len(waves), 3 * len(decays)
    season, loadings, zero = fields - k - H, fields - k, spread(0.0)
    for t in range(len(rows)):
        totals[:] = 0.0
        for h in range(H):
            phases[h] = (phases[h] + spacings[t] * frequencies[h]) % 1
            waves[h] = math.cos(2 * math.pi * phases[h])
        for m in range(len(decays)):
            variances[m] = decays[m] ** 2 * variances[m] + 1
            for c in range(3):
                scaled[m, c] = cuts[c] * variances[m]

        count = any_kept = sum_limits = zero
        for p in range(packs):
            at, place = p * fields, t * packs + p
            y, origin = load(rows, place), load(T, at + _ORIGIN)
            seen = if_less(-math.inf, y, if_less(y, math.inf, 1.0, 0.0), 0.0)
            seen = if_less(origin, math.inf, seen, 0.0)
            y = if_less(0.0, seen, y, 0.0) - if_less(0.0, seen, origin, 0.0)
            for h in range(H):
                y = y - waves[h] * load(T, at + season + h)
            y = _within(y, huge * load(T, at + _SCALE))
            store(rows, place, if_less(0.0, seen, y, math.nan))
            level, p00, _, p02, _, _, p22, noise = _predicted(T, at, spacings[t])
            v = seen * (y - level - load(T, at + _MEAN + 2))
            z = v / (sqrt(p00 + 2.0 * p02 + p22 + noise) * load(T, at + _SCALE))
            last = load(T, at + _LAST)
            confirmed = if_less(z, 0.0, zero - last, if_less(0.0, z, last, 0.0))
            limit = clip + trust * _most(confirmed - clip, 0.0)
            kept = if_less(spike, _most(z, zero - z), if_less(clip, confirmed, seen, 0.0), seen)
            store(T, at + _LAST, if_less(0.0, seen, z, last))
            store(innovations, place, z)
            for i, x in enumerate((v, seen, kept, limit)):
                store(held, 5 * p + i, x)
            count, any_kept = count + seen, any_kept + kept
            sum_limits = sum_limits + (limit - clip)
            for i in range(k):
                loading, f = load(T, at + loadings + i), factors + 2 * i
                store(totals, f, load(totals, f) + loading * _within(z, limit))
                store(totals, f + 1, load(totals, f + 1) + loading * loading * seen)

        shared = held[5 * packs * LANES :]
        shared[:LANES] = 0.0
        for i in range(k):
            cover = max(_total(load(totals, factors + 2 * i + 1)), 0.1)
            shared[i] = _total(load(totals, factors + 2 * i)) / cover
        news, size = zero, _total(count)
        for p in range(packs):
            at, seen = p * fields, load(held, 5 * p + 1)
            own = _within(load(innovations, t * packs + p), load(held, 5 * p + 3))
            for i in range(k):
                own = own - shared[i] * load(T, at + loadings + i)
            own = own * seen * load(T, at + _GAIN)
            store(held, 5 * p + 4, own)
            own, recent = _within(own, clip), load(T, at + _RECENT)
            news = news + own * (own - recent)
            store(T, at + _RECENT, if_less(0.0, seen, own, recent))
        loudness = _total(news) / max(size, 1.0)
        loudness = loudness if loudness > 1 + clip * math.sqrt(3 / max(size, 1.0)) else 1.0

        quiet = loudness**-0.5
        for p in range(packs):
            at, z = p * fields, load(innovations, t * packs + p)
            seen, kept, limit = load(held, 5 * p + 1), load(held, 5 * p + 2), load(held, 5 * p + 3)
            uncut = loudness * _most(_most(z, zero - z), limit)
            _filter(T, at, spacings[t], load(held, 5 * p), kept * limit, uncut)
            tame, scale, rate = _within(z, clip), load(T, at + _SCALE), load(T, at + _RATE)
            pull = kept * load(T, at + _DRIFT) * scale * tame
            for h in range(H):
                store(T, at + season + h, load(T, at + season + h) + waves[h] * pull)
            scale = scale * (1.0 + seen * rate * (tame * tame * (0.5 / clipped) - 0.5))
            store(T, at + _SCALE, _most(scale, load(T, at + _FLOOR)))
            store(T, at + _RATE, _most(rate - seen * rate * rate, load(T, at + _LEAST_RATE)))
            _add(T, at, quiet * _within(load(held, 5 * p + 4), limit), kept, decays, scaled, totals)
        at = packs * fields
        terms = load(shared, 0) * load(T, at + _GAIN)
        limit = spread(clip + _total(sum_limits) / max(size, 1.0))
        _add(T, at, quiet * _within(terms, limit), spread(_total(any_kept)), decays, scaled, totals)

        evidence[t] = -math.inf
        for m in range(len(decays)):
            for c in range(3):
                excess = _total(load(totals, 3 * m + c)) / variances[m] - centres[c]
                evidence[t] = max(evidence[t], excess / (thresholds[m, c] - centres[c]))
        if evidence[t] > 1:
            return t + 1
    return len(rows)
