"""Seeded panels with known changes, from the papers that the methods come from."""

from cpbackend.simulate.panels import panel
from cpbackend.simulate.regressions import regression
from cpbackend.simulate.signals import blocks
from cpbackend.simulate.time_series import second_order

__all__ = ["blocks", "panel", "regression", "second_order"]
