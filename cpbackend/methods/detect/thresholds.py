"""What a change must pay: ``log(rows × channels / alpha)``, less a relief that simulation sets."""

from cpbackend.backend import Array, between, like, namespace

#: For 32 and for 128 rows, of one series and of many: the relief of any change, and that of the
#: first on a flat background. ``python -m bench.fit_thresholds`` prints it. More rows get no more,
#: since a fainter walk would then raise the alarms.
RELIEF = (
    ((2.6, 2.6), (0.5, 2.0)),
    ((0.8, 4.2), (2.4, 5.2)),
)
#: What a shock and a gradual step pay more, so that a step wins where it does nearly as well.
SHOCK_PAYS, RISE_PAYS = 1.5, 2.0


def relief(rows: Array, dimension: Array) -> tuple[Array, Array]:
    """For each channel, that of any change and that of the first: linear in log rows and 1 / D."""
    xp, table = namespace(rows), like(RELIEF, rows)
    share = between(xp.log2(rows / 32) / 2, 0.0, 1.0)[:, None, None]
    one, many = xp.unstack(table[0, ...] + share * (table[1, ...] - table[0, ...]), axis=1)
    return xp.unstack(many + (one - many) / dimension[:, None], axis=1)
