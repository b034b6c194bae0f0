"""What the user of `detect` should know about an answer. The tests follow each piece of advice."""

from cpbackend.backend import Array
from cpbackend.findings import Flag
from cpbackend.inputs.clock import Clock
from cpbackend.methods.detect.background import Answer

CAPPED = Flag(
    "capped",
    "There may be more changes than are reported, which are the strongest. Raise max_changes, "
    "or analyse shorter stretches if it is already as large as it can be.",
)
POOR_FIT = Flag(
    "poor_fit",
    "The background fits badly: it leaves a trend or a cycle, which hides changes and can mimic "
    'them. Leave trend and season at "auto" or, under jit, give the period as season.',
)
LAST_ROW = Flag(
    "last_row",
    "The last row stands out. It is too early to tell a change from a one-off shock; run again "
    "when there are more rows.",
)
UNEVEN_NOISE = Flag(
    "uneven_noise",
    "The noise is much larger in one part of the data than in the rest. That is allowed for, and "
    "is not reported as a change; sbs_mvts dates changes in variance.",
)
UNEVEN_SPACING = Flag(
    "uneven_spacing",
    "The rows are unevenly spaced in time. Trend and season follow the dates, but differences and "
    "totals for each row change where the spacing does; pass levels, or rates for a unit of time.",
)

#: The ratio of variances, beyond chance, that is worth a note.
_UNEVEN = 1.5


def flags_of(
    found: Answer, outliers: Array, is_cut: Array, leaves_cycle: bool, clock: Clock
) -> dict[Flag, Array]:
    never = is_cut & False
    return {
        CAPPED: is_cut | found.verdict.is_full,
        POOR_FIT: (found.wants_trend & ~found.has_trend) | leaves_cycle,
        LAST_ROW: outliers[-1],
        UNEVEN_NOISE: found.description.unevenness > _UNEVEN,
        UNEVEN_SPACING: never | clock.is_uneven,
    }
