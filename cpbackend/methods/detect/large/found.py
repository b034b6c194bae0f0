"""A change as one of the searches sees it, on the host."""

from collections.abc import Sequence
from typing import NamedTuple

from cpbackend.backend import Array, arange, like
from cpbackend.methods.detect.verdict import Verdict


class Found(NamedTuple):
    point: int
    low: int  #: the first place that it could have
    high: int  #: and the last
    evidence: float
    step: bool = True
    bend: bool = False
    reach: int = 0  #: of the window in which the scan saw it, if it did

    @property
    def width(self) -> int:
        return self.high - self.low


def listed(verdict: Verdict, n: int, charge: float) -> list[Found]:
    """The changes of a ``verdict`` on n rows, with ``charge`` taken off their evidence."""
    fields = verdict.points, *verdict.intervals.mT, verdict.evidence - charge
    columns = (x[verdict.points < n].tolist() for x in (*fields, verdict.steps, verdict.bends))
    return [Found(*row) for row in zip(*columns, strict=True)]


def integers(values: Sequence[int], host: Array) -> Array:
    return like(values, host, arange(0, 0, host).dtype)
