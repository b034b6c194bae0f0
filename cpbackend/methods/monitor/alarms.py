"""What an alarm says: when the change began, and which series moved.

The smoother gives the score q and the information s of a step and of a bend at each recent row (de
Jong and Penzer 1998). With g the mean of q² / s over D series, the log-likelihood of a change there
is ``D/2 (g - 1 - log g)``, as in `detect`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cpbackend.methods.monitor import step
from cpbackend.model import kalman
from cpbackend.tables import Mover

#: A guard for time: the series with the largest sums, which alone are looked at.
_EXAMINED = 2**14
#: The 95% point of the log-likelihood ratio for the place of a change (Siegmund 1988).
_REACH = 3.68
#: The variance of a level that is not known, over σ².
_VAGUE = 1e8
#: A step and a bend, on the level, the slope and the memory.
_KINDS = np.array([[1.0, 0, 0], [1, 1, 0]])


@dataclass(frozen=True)
class Alarm:
    """A change that a `Monitor` has seen. Rows count from the first of the history.

    Attributes
    ----------
    row, label
        When the alarm was raised. The label is the row's number if it came with none.
    changepoint, changepoint_label
        The first row of the change.
    interval : tuple of int
        The first and the last row at which it may have begun, at about 95%.
    kind : {"level", "slope"}
        Which fits the rows so far. A change in slope often looks like a step at first.
    movers : list of Mover
        The series that moved clearly, or else the one that moved most; largest first. Each has
        ``panel``, ``name``, ``contribution``, and as ``jump`` how far it has moved in its units.
    """

    row: int
    label: Any
    changepoint: int
    changepoint_label: Any
    interval: tuple[int, int]
    kind: str
    movers: list[Mover]


class Onset(NamedTuple):
    ages: tuple[int, int, int]  #: rows before the alarm: the likeliest, the most and the fewest
    kind: str
    movers: list[tuple[int, float, float]]  #: series, jump and share


def onset_of(state: step.MonitorState, rows: np.ndarray, spacings: np.ndarray, age: int) -> Onset:
    """From the last adjusted ``rows``, of the ``age`` that have come since the last restart."""
    d, m = len(state.scale), step.evidence_of(state).max(axis=1).argmax()  # the loudest memory
    squares = step.squares_of(state.series, state)[m]
    order = np.argsort(-squares, kind="stable")[:_EXAMINED]
    # The sums know nothing of rows long before their memory, or before they were emptied.
    reach = int(8 * state.variances[m]) + 8
    wanted = min(age, 2 * reach + 16)
    n = min(len(rows), wanted)
    t, errors = _scores(state, order, rows[-n:, order].T, spacings[-n:], is_whole=n == wanted)
    own, shared = step.split(t, t != 0, state.loadings[:, order])
    gains = np.concat([shared * state.factors.gain, own * state.series.gain[order]], axis=-1) ** 2
    shared_squares = step.squares_of(state.factors, state)[m]
    gains = gains[..., np.argsort(-np.r_[shared_squares, squares[order]], kind="stable")]
    # The first D in that order have moved, and each pays for being chosen.
    D = np.unique(np.geomspace(1, gains.shape[-1], 16).round().astype(int))
    g = np.maximum(gains.cumsum(axis=-1)[..., D - 1] / D, 1.0)
    logs = (D * ((g - 1 - np.log(g)) / 2 - np.log(d / D).clip(0))).max(axis=-1)
    logs[1] -= 1 if state.may_bend else np.inf  # a step, unless a bend is clearly better
    if n == wanted:  # the rows before are the baseline
        logs[:, : max(n - reach, 1)] = -np.inf
    kind, best = np.unravel_index(logs.argmax(), logs.shape)
    near = np.flatnonzero(logs.max(axis=0) >= logs.max() - _REACH)
    oldest = n - 1 - near[0] if near[0] else max(min(age - 2, reach), n - 1)

    t, sizes = t[kind, best], (t * errors)[kind, best] * state.scale[order]
    sizes *= 1 + kind * spacings[-n:][best + 1 :].sum()
    net = own[kind, best] * state.series.gain[order]  # which may show what a factor hides
    clear = np.maximum(t * t, net * net * (t * np.sign(net) > 2))
    count = (clear > 4 + 2 * np.log(d)).sum()  # the largest of d of χ²(1) is about 2 log d
    ranks = np.argsort(-clear, kind="stable")[: max(count, 1)]
    movers = [(int(order[j]), float(sizes[j]), float(clear[j] / clear.sum())) for j in ranks]
    ages = int(n - 1 - best), int(oldest), int(n - 1 - near[-1])
    return Onset(ages, ("level", "slope")[kind], movers)


def _scores(
    state: step.MonitorState, order: np.ndarray, y: np.ndarray, spacings: np.ndarray, is_whole: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The t statistics of a step and of a bend, ``(2, n, c)``, and their standard errors over σ."""
    scale, background = state.scale[order], state.background[:, order]
    level, slope, _ = state.mean[:, order] / scale
    line = level[:, None] + slope[:, None] * (spacings.cumsum() - spacings.sum())
    y = y / scale[:, None] - line
    sides = np.c_[y[:, 1], y[:, :-2]], y[:, 1:]
    is_spike = np.fmax(y[:, :-1] - np.fmax(*sides), np.fmin(*sides) - y[:, :-1]) > step.SPIKE
    y[:, :-1][is_spike] = np.nan
    # If too few rows were kept, a level that does not wander is known from those before.
    variances = state.covariance[[0, 1, 2], [0, 1, 2]][:, order]
    is_free = is_whole | background[3:].any(axis=0)
    variances += [_VAGUE * is_free, _VAGUE * is_free * (variances[1] > 0), background[1] ** 2]
    start = kalman.first_state(variances[..., None], 1)
    _, (v, gains) = kalman.filtered(
        start,
        np.nan_to_num(y)[None],
        (~np.isnan(y), spacings[None]),
        lambda _, v, gain: (v, gain),
        lambda row: step.system_of(background[..., None], *row),
    )
    rates = np.pad(background[1, :, None], ((0, 0), (2, 0)), constant_values=1)
    q, s = kalman.smoothed(
        kalman.record_of(v, gains, spacings[None]),
        rates,
        lambda r, N: (r[..., 0, :] @ _KINDS.T, np.vecdot(_KINDS @ N, _KINDS)),
    )
    errors = np.where(s > 1e-6, s, np.inf) ** -0.5
    return np.moveaxis(q * errors, -1, 0), np.moveaxis(errors, -1, 0)
