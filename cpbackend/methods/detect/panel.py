"""The search of a panel's channels, from its digest. Every array has the problem first."""

from typing import NamedTuple

from cpbackend.backend import Array, arange, astype, is_traced, namespace, tree_map
from cpbackend.backend.ragged import picked
from cpbackend.methods.detect import large
from cpbackend.methods.detect.channels import FLOOR, Channels, Setting, channels_of, following
from cpbackend.methods.detect.digest import Digest
from cpbackend.methods.detect.events import Events, merged, placed_by
from cpbackend.methods.detect.evidence import Verdict, searched, verdict_of
from cpbackend.methods.detect.search import search
from cpbackend.model.background import Kind, background_at, family
from cpbackend.model.factors import Factors, factors_of, net_of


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
    xp = namespace(reduced.values)
    if reduced.suspects.shape[-1] == 1:
        factors, channels = None, _of_series(reduced.suspects, 0 * reduced.active + 1, setting)
    else:
        factors = factors_of(reduced.values, reduced.sources, reduced.seen.shape[1])
        channels = channels_of(factors.bulk, reduced.seen > 0, factors.dimension, 2.0, setting)
    channels = channels._replace(outliers=picked(outlying(reduced, setting), channels.rows))
    fit = search(channels, setting.rules)
    verdict, best = verdict_of(fit, channels), background_at(fit.best, channels.count)
    # A series is one of many: it is not soon believed to have a richer background than the bulk.
    richest = xp.where(xp.abs(best.ar + best.ma) > 0.1, 1, 0)
    is_plain = (verdict.background < 2) & ~channels.is_still & (factors is None or ~factors.drifts)
    doubt = xp.where(is_plain, xp.log(channels.dimension), 0.0)[:, None]
    has_trend = (fit.trial.kinds[:, 0] == Kind.BEND) & (fit.worth[:, 0] > 3 * channels.penalty)
    trend = xp.where(is_plain & has_trend, -3.0, doubt[:, 0])
    doubt = xp.concat([doubt * (arange(0, 4, doubt) > richest[:, None]), trend[:, None]], axis=1)
    is_flat = is_plain & (family(fit.best) < 2) & (fit.trial.kinds[:, 0] != Kind.BEND)
    least_scale = channels.least_scale / xp.maximum(reduced.active, 1.0)
    return Bulk(verdict, factors, doubt, least_scale, fit.best, is_flat)


def outlying(reduced: Digest, setting: Setting) -> Array:
    """The share of outliers in each row, unless it is known to have twice the mean variance."""
    return reduced.gross * (setting.weights > 0.5)


def completed(bulk: Bulk, reduced: Digest, setting: Setting) -> tuple[Events, Verdict, Array]:
    """The events of all channels; the rest of their verdicts as one for each problem; and the
    shared signal, which is those factors that wander without a change, or None.
    """
    xp, (count, n), whole = namespace(reduced.seen), reduced.seen.shape, bulk.verdict
    if bulk.factors is None:
        return merged([whole.events], count, n, setting.rules.min_size), whole, None
    singles = _singles(bulk, bulk.factors, reduced, setting)
    parts, background = [whole.events, singles.events], whole.background
    singles = tree_map(lambda x: xp.reshape(x, (count, -1, *x.shape[1:])), singles)
    factors = bulk.factors.courses.shape[-1]
    is_factor = arange(0, singles.curve.shape[1], whole.curve) < factors
    # A series speaks for the panel's background if its change is not the bulk's.
    is_alone = xp.all(whole.events.points == n, axis=1)[:, None]
    worth = xp.max(xp.where(singles.events.points < n, singles.events.worth, 0.0), axis=2)
    speaks = is_factor | (is_alone & (worth > 0) & (worth == xp.max(worth, axis=1)[:, None]))
    # The series that changed know the place better together than the strongest does alone.
    support = xp.maximum(whole.curve + 6, 0.0) + xp.sum(xp.maximum(singles.curve + 6, 0.0), axis=1)
    if reduced.blocks is not None:
        own = reduced.seen > 0, xp.maximum(reduced.active - reduced.held, 1.0)
        coarse, background = large.in_blocks(reduced.blocks, *own, setting)
        parts.append(coarse)
        if not bulk.factors.drifts:  # a stretch is too short to tell a drift from steps
            is_plain = bool(bulk.is_flat & (whole.unevenness == 1) & (bulk.background() == 0))
            fine, gains = large.in_stretches(reduced.stretches, *own, bulk.doubt, is_plain, setting)
            parts, support = [*parts, fine], support + gains
    events = merged(parts, count, n, setting.rules.min_size)
    events = placed_by(support, events, setting.rules.min_size)
    is_signal = ((singles.background == 2) & (worth == 0))[:, None, :factors]
    has_signal = factors and (is_traced(worth) or xp.any(is_signal & xp.any(events.points < n)))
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
    # In a panel that is not flat, a series that looks so is no likelier to have a step.
    channels = channels._replace(relief=channels.relief * each(bulk.is_flat))
    channels = following(channels, each(bulk.verdict.shapes))
    least = xp.where(channels.is_still, each(bulk.least_scale) + 10 * FLOOR, 0.0)
    has_trend = each(bulk.doubt[:, 4:] < 0) & (arange(0, values.shape[1], values) == 0)
    channels = channels._replace(
        point=each(bulk.point),
        start=xp.where(has_trend & (channels.start == 0), int(Kind.BEND), channels.start),
        doubt=xp.where(xp.tile(is_factor, values.shape[:1])[:, None], 0.0, each(bulk.doubt)),
        least_scale=xp.maximum(channels.least_scale, least),
    )
    return searched(channels, setting.rules)


def _of_series(values: Array, tests: Array, setting: Setting) -> Channels:
    """A channel for each column of ``values``, ``(P, n, c)``, in which NaN is a gap."""
    xp = namespace(values)
    series, tests = xp.reshape(values.mT, (-1, values.shape[1])), xp.reshape(tests, (-1,))
    columns = xp.where(xp.isnan(series), 0.0, series)[..., None]
    # Half of the choice of a series is paid but once, so that it gets much the changes that it
    # would alone. Each must still pay it all to be reported.
    return channels_of(columns, ~xp.isnan(series), 0 * tests + 1, tests, setting, xp.log(tests) / 2)
