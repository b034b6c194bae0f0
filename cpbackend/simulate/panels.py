"""Panels of steps in noise: Torgovitski (2015), equations 1.1, 1.2 and 2.10, and some extras."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from cpbackend.backend.host import host_array
from cpbackend.inputs.arguments import choice, generator, integer, number, require_memory


def panel(
    n: int,
    d: int,
    changepoints: int | Sequence[int] = (),
    *,
    jumps: Any = 1.0,
    movers: int | None = None,
    signs: bool = False,
    jitter: int = 0,
    sigma: float = 1.0,
    ma: float = 0.0,
    cross_ma: float = 0.0,
    ar: float = 0.0,
    df: float | None = None,
    factors: int | Literal["fading"] = 0,
    levels: float = 0.0,
    units: float = 0.0,
    rng: Any = None,
) -> np.ndarray:
    """``d`` series of length ``n`` whose means change at the same places.

    With one seed, the means do not depend on the options of the noise, nor the noise on those of
    the means. So ``sigma=0`` gives the true means, and ``changepoints=()`` the noise.

    Parameters
    ----------
    n, d : int
        The number of time points, and of series.
    changepoints : int or increasing sequence of K ints
        The number of observations before each change.
    jumps : float, or array of shape (K,) or (K, d)
        What each change adds to the means. ``[1, -1]`` is an epidemic change, which is undone.
    movers : int, optional
        Only this many panels change, and they are the first.
    signs : bool
        Multiply all the jumps of each panel by a random sign.
    jitter : int
        Each panel makes each change this much early or late, at random.
    sigma : float
        The standard deviation of the shocks η.
    ma, cross_ma : float
        φ and θ of ``e[i, k] = η[i, k] + φ η[i - 1, k] + θ (η[i, k - 1] + φ η[i - 1, k - 1])``.
    ar : float
        Add this share of ``e[i - 1]`` to ``e[i]``. The noise is stationary from the first row.
    df : float, optional
        Draw the shocks from Student's t with these degrees of freedom, more than 2, and not from
        the normal distribution. Their standard deviation is still ``sigma``.
    factors : int or "fading"
        Add this many common factors, each white with standard deviation ``sigma`` and standard
        normal loadings. "fading" is the paper's one uniform factor, loading ``k ** -0.5`` on
        panel k.
    levels : float
        The standard deviation of each panel's own level.
    units : float
        Multiply each panel by ``10 ** x``, for its own x between ``-units`` and ``units``.
    rng : int or numpy.random.Generator, optional
        By default the seed is 0.

    Returns
    -------
    numpy.ndarray, shape (n, d)

    References
    ----------
    Torgovitski (2015), equations 1.1, 1.2 and 2.10, and section 3.

    Examples
    --------
    >>> import cpbackend as cpb
    >>> cpb.simulate.panel(4, 3, [1, 3], jumps=[2, -2], movers=2, sigma=0)
    array([[0., 0., 0.],
           [2., 2., 0.],
           [2., 2., 0.],
           [0., 0., 0.]])
    >>> cpb.locate(cpb.simulate.panel(100, 2000, 70, ma=-1, signs=True, levels=10)).changepoints
    array([70])
    """
    n, d = integer(n, "n", 1), integer(d, "d", 1)
    require_memory(3 * 8 * n * d, f"A panel of {n} by {d}", "Simulate it in blocks of columns.")
    jitter = integer(jitter, "jitter")
    points = _checked_points(changepoints, n, jitter)
    sizes = _checked_jumps(jumps, len(points), d)
    if movers is not None:
        sizes[:, integer(movers, "movers", 0, d) :] = 0
    sigma, levels = number(sigma, "sigma", 0), number(levels, "levels", 0)
    units = number(units, "units", 0, 100)
    for_noise, for_factors, for_changes, for_panels = generator(rng).spawn(4)

    Y = _noise(n, d, ma, cross_ma, ar, df, for_noise)
    Y += _common_noise(n, d, factors, for_factors)
    Y *= sigma
    flips = for_changes.choice([-1, 1], d)
    for point, size in zip(points, flips * sizes if signs else sizes, strict=True):
        early = for_changes.random(d) < 0.5
        Y[point - jitter : point + jitter] += early * size
        Y[point + jitter :] += size
    Y += levels * for_panels.standard_normal(d)
    Y *= 10 ** for_panels.uniform(-units, units, d)
    return Y + 0.0 if sigma == 0 else Y  # no negative zeros among the bare means


def _noise(
    n: int,
    d: int,
    ma: float,
    cross_ma: float,
    ar: float,
    df: float | None,
    rng: np.random.Generator,
) -> np.ndarray:
    ma, cross_ma = number(ma, "ma"), number(cross_ma, "cross_ma")
    ar = number(ar, "ar", -1, 1, strict=True)
    if df is None:
        noise = rng.standard_normal((n + 1, d + 1))
    else:
        df = number(df, "df", 2, strict=True)
        noise = rng.standard_t(df, (n + 1, d + 1)) * (1 - 2 / df) ** 0.5
    # The three filters commute, and with this one first its stationary start is a plain scaling.
    if ar:
        from scipy.signal import lfilter

        noise[0] /= (1 - ar**2) ** 0.5
        noise = lfilter([1.0], [1.0, -ar], noise, axis=0)
    noise = noise[1:] + ma * noise[:-1] if ma else noise[1:]
    return noise[:, 1:] + cross_ma * noise[:, :-1] if cross_ma else noise[:, 1:].copy()


def _common_noise(n: int, d: int, factors: int | str, rng: np.random.Generator) -> Any:
    if isinstance(factors, str):
        choice(factors, "factors", ("fading",))
        return np.outer(rng.uniform(-(3**0.5), 3**0.5, n), np.arange(1, d + 1) ** -0.5)
    count = integer(factors, "factors")
    return rng.standard_normal((n, count)) @ rng.standard_normal((count, d)) if count else 0.0


def _checked_points(changepoints: Any, n: int, jitter: int) -> list[int]:
    name = "Each of changepoints" + (f", with a jitter of {jitter}," if jitter else "")
    listed = changepoints if np.ndim(changepoints) else [changepoints]
    points = [integer(point, name, 1 + jitter, n - 1 - jitter) for point in listed]
    if points != sorted(set(points)):
        raise ValueError(f"changepoints must be increasing, not {points}.")
    return points


def _checked_jumps(jumps: Any, count: int, d: int) -> np.ndarray:
    sizes = host_array(jumps, "jumps").astype(float)
    if sizes.shape not in ((), (count,), (count, d)):
        raise ValueError(
            f"jumps must be a number or have shape ({count},) or ({count}, {d}), with a row for "
            f"each change point, but its shape is {sizes.shape}."
        )
    if not np.isfinite(sizes).all():
        raise ValueError("jumps must be finite, but holds NaN or infinity.")
    return np.broadcast_to(sizes[:, None] if sizes.ndim == 1 else sizes, (count, d)).copy()
