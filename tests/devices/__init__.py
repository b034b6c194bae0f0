"""Tests that only ``pytest --devices`` collects, in the environment of ``make test-devices``."""
