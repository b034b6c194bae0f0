"""Benchmarks and simulation studies, too long or too noisy for the test suite."""
