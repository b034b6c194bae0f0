"""What a search found, in one form for every background."""

from typing import NamedTuple

from cpbackend.backend import Array


class Verdict(NamedTuple):
    """Changes in time order, in a fixed number of slots. An unused slot has the point n."""

    points: Array
    steps: Array  #: whether the level changes
    bends: Array  #: whether the slope does
    evidence: Array  #: -inf in an unused slot
    intervals: Array
    curve: Array  #: the evidence at each place ``0 < i < n``
    is_full: Array  #: whether the search ran out of slots
