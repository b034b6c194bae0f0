"""What the user of `detect` should do about an answer. The tests follow each piece of advice."""

from cpbackend.backend import Array, namespace
from cpbackend.findings import EMPTY, Flag
from cpbackend.inputs.clock import Clock
from cpbackend.methods.detect.digest import Digest
from cpbackend.methods.detect.evidence import Verdict


def flags_of(
    verdict: Verdict,
    shocks: Array,
    reduced: Digest,
    count: Array,
    slots: int,
    leaves_cycle: bool,
    clock: Clock,
) -> dict[Flag, Array]:
    """For problems in which ``count`` changes were found, of which so many ``slots`` are shown."""
    return {
        Flag(
            "capped",
            "There are more changes than are reported, which are the strongest. Raise max_changes.",
        ): count > slots,
        Flag(
            "poor_fit",
            "The background fits badly: it leaves a trend or a cycle, which hides changes and can "
            'mimic them. Leave trend and season at "auto" or, under jit, give the period as '
            "season.",
        ): (verdict.forgone > 5) | leaves_cycle,
        Flag(
            "last_row",
            "The last row stands out. It is too early to tell a change from a one-off shock; run "
            "again when there are more rows.",
        ): shocks[:, -1],
        Flag(
            "uneven_noise",
            "No level or slope changed, but the noise is much larger in one part of the data than "
            "in the rest. To date changes in variance, call sbs_mvts.",
        ): (verdict.unevenness > 4) & (count == 0) & (verdict.background < 2),
        Flag(
            "uneven_spacing",
            "The rows are unevenly spaced in time. Trend and season follow the dates, but "
            "differences and totals for each row change where the spacing does; pass levels, or "
            "rates for a unit of time.",
        ): (count < 0) | clock.is_uneven,
        Flag(
            "held_values",
            "Some series hold each value for several rows, so only their updates were used, and a "
            "change is dated by the first update that shows it. For finer dates, sample them more "
            "often.",
        ): reduced.held > 0,
        EMPTY: namespace(count).all(reduced.seen == 0, axis=1),
    }
