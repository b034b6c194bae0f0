"""What a change must pay: ``log(rows × channels / alpha)``, less a relief that simulation sets."""

from cpbackend.backend import Array, arange, between, like, namespace

#: For 32, 128 and 512 rows, of one series and of very many: the relief of any change, and that of
#: the first on a flat background. ``python -m bench.fit_thresholds`` prints it.
RELIEF = (
    ((1.6, 2.8), (0.0, 3.5)),
    ((2.0, 4.2), (0.8, 4.0)),
    ((2.0, 4.2), (0.8, 4.0)),
)


def relief(rows: Array, dimension: Array) -> Array:
    """For each channel, that of any change and what the first adds to it: ``(C, 2)``.

    It is linear in log rows, and in 1 / D.
    """
    xp, table = namespace(rows), like(RELIEF, rows)
    place = between(xp.log2(rows / 32) / 2, 0.0, len(RELIEF) - 1.0)[:, None]
    weights = xp.maximum(1 - xp.abs(place - arange(0, len(RELIEF), rows, rows.dtype)), 0.0)
    one, many = weights @ table[:, 0, :], weights @ table[:, 1, :]
    own = many + (one - many) / dimension[:, None]
    return xp.stack([own[:, 0], own[:, 1] - own[:, 0]], axis=1)
