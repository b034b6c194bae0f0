"""The command line."""

from cpbackend.cli.program import main

__all__ = ["main"]
