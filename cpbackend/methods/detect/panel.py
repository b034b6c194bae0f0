"""The search of a panel's channels, from its digest. Every array has the problem first."""

from collections.abc import Callable
from typing import NamedTuple

from cpbackend.backend import Array, arange, astype, is_traced, like, namespace, tree_map
from cpbackend.backend.ragged import picked
from cpbackend.methods.detect.channels import FLOOR, Channels, channels_of, following
from cpbackend.methods.detect.criterion import Rules
from cpbackend.methods.detect.digest import Digest, block_length, from_steps, stretch_starts
from cpbackend.methods.detect.events import Events, merged, placed_by
from cpbackend.methods.detect.evidence import Verdict, verdict_of
from cpbackend.methods.detect.search import search
from cpbackend.model.background import Kind, background_at, family
from cpbackend.model.factors import Factors, factors_of, net_of


class Setting(NamedTuple):
    ticks: Array
    lost: int  #: the values that the season takes of each series
    needed: float  #: the evidence that a change needs
    rules: Rules


class Bulk(NamedTuple):
    """What is known once the bulk has been searched."""

    verdict: Verdict
    factors: Factors | None  #: None for one series, which is its own bulk
    doubt: Array  #: as in `Channels`, for a single series
    least_scale: Array  #: likewise
    point: Array  #: likewise
    is_flat: Array

    def background(self) -> Array:
        """The richest that a series is likely to have. A factor may be any."""
        assert self.factors is not None
        xp = namespace(self.doubt)
        return xp.where(xp.any(self.factors.courses != 0, axis=(1, 2)), 2, self.verdict.background)


def bulk_of(reduced: Digest, setting: Setting) -> Bulk:
    """The bulk has half of the level, the factors a quarter, and the single series a quarter."""
    xp, one = namespace(reduced.values), 0 * reduced.active + 1
    if reduced.suspects.shape[-1] == 1:
        factors, channels = None, _of_series(reduced.suspects, one[:, None], setting)
    else:
        factors = factors_of(reduced.values, reduced.sources, reduced.seen.shape[1])
        channels = _of_bulk(factors, reduced.seen > 0, 2 * one, setting)
    channels = channels._replace(outliers=picked(reduced.gross, channels.rows))
    fit = search(channels, setting.rules)
    verdict, best = verdict_of(fit, channels), background_at(fit.best, channels.count)
    # A series is one of many: it is not soon believed to have a richer background than the bulk.
    richest = xp.where(xp.abs(best.ar + best.ma) > 0.1, 1, 0)
    is_plain = (verdict.background < 2) & (factors is None or ~factors.drifts)
    doubt = xp.where(is_plain, xp.log(channels.dimension), 0.0)[:, None]
    has_trend = (fit.trial.kinds[:, 0] == Kind.BEND) & (fit.worth[:, 0] > 3 * channels.penalty)
    trend = xp.where(is_plain & has_trend, -3.0, doubt[:, 0])
    doubt = xp.concat([doubt * (arange(0, 4, one) > richest[:, None]), trend[:, None]], axis=1)
    is_flat = is_plain & (family(fit.best) < 2) & (fit.trial.kinds[:, 0] != Kind.BEND)
    least_scale = channels.least_scale / xp.maximum(reduced.active, 1.0)
    return Bulk(verdict, factors, doubt, least_scale, fit.best, is_flat)


def completed(bulk: Bulk, reduced: Digest, setting: Setting) -> tuple[Events, Verdict, Array]:
    """The events of all channels; the rest of their verdicts as one for each problem; and the
    shared signal, which is those factors that wander without a change, or None.
    """
    xp, (count, n), whole = namespace(reduced.seen), reduced.seen.shape, bulk.verdict
    if bulk.factors is None:
        return merged([whole.events], count, n, setting.rules.min_size), whole, None
    singles = _singles(bulk, bulk.factors, reduced, setting)
    parts, background = [whole.events, singles.events], whole.background
    if reduced.blocks is not None:
        coarse, background = _in_blocks(reduced, setting)
        parts += [coarse, _in_stretches(reduced, bulk.doubt, setting)]
    singles = tree_map(lambda x: xp.reshape(x, (count, -1, *x.shape[1:])), singles)
    is_factor = arange(0, singles.curve.shape[1], whole.curve) < bulk.factors.courses.shape[-1]
    # A series speaks for the panel's background if its change is not the bulk's.
    is_alone = xp.all(whole.events.points == n, axis=1)[:, None]
    worth = xp.max(xp.where(singles.events.points < n, singles.events.worth, 0.0), axis=2)
    speaks = is_factor | (is_alone & (worth > 0) & (worth == xp.max(worth, axis=1)[:, None]))
    # The series that changed know the place better together than the strongest does alone.
    support = xp.maximum(whole.curve + 6, 0.0) + xp.sum(xp.maximum(singles.curve + 6, 0.0), axis=1)
    events = merged(parts, count, n, setting.rules.min_size)
    if reduced.blocks is None:
        events = placed_by(support, events, setting.rules.min_size)
    is_signal = ((singles.background == 2) & (worth == 0))[
        :, None, : bulk.factors.courses.shape[-1]
    ]
    has_signal = is_signal.shape[-1] and (
        is_traced(worth) or xp.any(is_signal & xp.any(events.points < n))
    )
    whole = whole._replace(
        curve=xp.maximum(whole.curve, xp.max(singles.curve, axis=1)),
        shapes=xp.where(
            whole.shapes > 0, whole.shapes, xp.max(singles.shapes * is_factor[:, None], axis=1)
        ),
        background=xp.maximum(background, xp.max(singles.background * speaks, axis=1)),
        forgone=xp.maximum(whole.forgone, xp.max(singles.forgone * is_factor, axis=1)),
    )
    return events, whole, bulk.factors.courses * is_signal if has_signal else None


def _singles(bulk: Bulk, factors: Factors, reduced: Digest, setting: Setting) -> Verdict:
    """Of the factors, the suspects, and the suspects net of the factors where that helps."""
    xp, courses, suspects = namespace(reduced.seen), factors.courses, reduced.suspects
    is_used, seen = xp.any(courses != 0, axis=1), ~xp.isnan(suspects)
    columns = [xp.where(reduced.seen[..., None] > 0, courses, xp.nan), suspects]
    if courses.shape[-1] and (is_traced(is_used) or xp.any(is_used)):
        net = net_of(suspects, courses)
        is_step = seen[:, 1:, :] & seen[:, :-1, :]
        rough, smooth = (
            xp.sum(xp.where(is_step, xp.abs(xp.diff(x, axis=1)), 0.0), axis=1, keepdims=True)
            for x in (suspects, net)
        )
        columns.append(xp.where(smooth < 0.85 * rough, net, xp.nan))
    values = xp.concat(columns, axis=-1)
    is_factor = arange(0, values.shape[-1], values) < courses.shape[-1]
    used = xp.sum(astype(is_used, values.dtype), axis=1, keepdims=True)
    tests = 4 * xp.maximum(xp.where(is_factor, used, reduced.active[:, None]), 1.0)

    def each(x: Array) -> Array:
        return xp.repeat(x, values.shape[-1], axis=0)

    channels = _of_series(values, tests, setting)
    # Half of the choice of a series is paid but once, so that it gets much the changes that it
    # would alone. Each must still pay it all to be reported.
    entry = xp.reshape(xp.log(tests), (-1,)) / 2
    # In a panel that is not flat, a series that looks so is no likelier to have a step.
    first = channels.relief[:, 1] * each(bulk.is_flat)
    relief = xp.stack([channels.relief[:, 0] + entry, first], axis=1)
    channels = channels._replace(entry=entry, relief=relief)
    channels = following(channels, each(bulk.verdict.shapes))
    least = xp.where(channels.is_still, each(bulk.least_scale) + 10 * FLOOR, 0.0)
    has_trend = each(bulk.doubt[:, 4:] < 0) & (arange(0, values.shape[1], values) == 0)
    channels = channels._replace(
        point=each(bulk.point),
        start=xp.where(has_trend & (channels.start == 0), int(Kind.BEND), channels.start),
        doubt=xp.where(xp.tile(is_factor, values.shape[:1])[:, None], 0.0, each(bulk.doubt)),
        least_scale=xp.maximum(channels.least_scale, least),
    )
    return _searched(channels, setting)


def _in_blocks(reduced: Digest, setting: Setting) -> tuple[Events, Array]:
    """Weak changes that last, in block means of a large panel; and its background."""
    xp, n, values = namespace(reduced.seen), reduced.seen.shape[1], from_steps(reduced.blocks)
    count, length = values.shape[1], block_length(n)

    def of_blocks(pick: Callable[..., Array], x: Array) -> Array:
        return pick(xp.reshape(x[..., : count * length], (*x.shape[:-1], count, length)), axis=-1)

    rules = setting.rules._replace(min_size=2)
    coarse = Setting(of_blocks(xp.mean, setting.ticks), 0, setting.needed, rules)
    factors = factors_of(values, reduced.active - reduced.held, n)
    channels = _of_bulk(factors, of_blocks(xp.any, reduced.seen > 0), like([4], values), coarse)
    verdict = _searched(channels, coarse)
    found = merged([verdict.events], 1, count, 2)
    points = xp.where(found.points < count, found.points * length, n)
    ends = xp.where(found.ends > found.points + 1, found.ends * length, points)  # a step takes two
    low, first = ((x - 1) * length + 1 for x in (found.low, found.first))
    high, last = ((x + 1) * length - 1 for x in (found.high, found.last))
    rows = points, low, high, first, last, ends, ends
    worth = found.worth / n  # so that any channel that sees single rows places it
    return Events(*rows, found.kinds, found.evidence, worth, found.channels), verdict.background


def _in_stretches(reduced: Digest, doubt: Array, setting: Setting) -> Events:
    """Weak changes that are brief, in short stretches of a large panel's rows."""
    xp, n, values = namespace(reduced.seen), reduced.seen.shape[1], from_steps(reduced.stretches)[0]
    (count, length), starts = values.shape[:2], like(stretch_starts(n), arange(0, 0, values))
    rows, each = starts[:, None] + arange(0, length, starts), 0 * values[:, 0, 0] + 1
    own = setting._replace(ticks=setting.ticks[:length], lost=0)
    sources = each * xp.maximum(reduced.active - reduced.held, 1.0)
    factors = factors_of(values, sources, n)
    # A dimension short of the series' number is a sign of factors that were not found.
    factors = factors._replace(dimension=xp.maximum(factors.dimension**2 / sources, 1.0))
    # So few rows know their factors and their variance badly, so a stretch pays for its choice
    # twice and has no relief: ``bench.study_long_wide``.
    channels = _of_bulk(factors, reduced.seen[0, rows] > 0, 2 * count**2 * each, own)
    # A background that the whole panel does not show would only stand in for a brief change.
    doubt = channels.doubt + 10 * xp.maximum(doubt, 0.0)
    found = _searched(channels._replace(doubt=doubt, relief=0 * channels.relief), own).events
    is_inner = (found.points >= 6) & (found.points <= length - 6)  # the next stretch has the rest
    found = found._replace(points=xp.where(is_inner, found.points, n))
    shifted = {name: getattr(found, name) + starts[:, None] for name in Events._fields[:7]}
    # These see every series and every row, so they place a step best.
    return found._replace(**shifted, worth=found.worth * count)


def _of_bulk(factors: Factors, seen: Array, tests: Array, setting: Setting) -> Channels:
    charge = namespace(tests).log(tests) + setting.needed
    return channels_of(factors.bulk, seen, setting.ticks, factors.dimension, charge, setting.lost)


def _of_series(values: Array, tests: Array, setting: Setting) -> Channels:
    """A channel for each column of ``values``, ``(P, n, c)``, in which NaN is a gap."""
    xp = namespace(values)
    series = xp.reshape(values.mT, (-1, values.shape[1]))
    charge, seen = xp.reshape(xp.log(tests), (-1,)) + setting.needed, ~xp.isnan(series)
    columns = xp.where(seen, series, 0.0)[..., None]
    return channels_of(columns, seen, setting.ticks, 0 * charge + 1, charge, setting.lost)


def _searched(channels: Channels, setting: Setting) -> Verdict:
    return verdict_of(search(channels, setting.rules), channels)
