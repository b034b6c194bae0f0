"""The table of capabilities, as parameters of tests."""

import pytest

from bench.calls import CALLS
from cpbackend.capabilities import SUPPORTED


def having(*features, slow=()):
    """The names of the functions that declare all these features."""
    names = [name for name in sorted(SUPPORTED) if SUPPORTED[name] >= {*features}]
    return [pytest.param(x, marks=pytest.mark.slow) if x in slow else x for x in names]


def call_of(name):
    assert name in CALLS, f"{name} has no typical call. Add a line to CALLS in bench/calls.py."
    return CALLS[name]
