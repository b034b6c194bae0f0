"""The command line. The package imports this first, so it must load nothing that takes time."""

from collections.abc import Sequence

from cpbackend.cli import interrupts

__all__ = ["main"]

interrupts.suspend()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    from cpbackend.cli import program

    return program.main(argv)
