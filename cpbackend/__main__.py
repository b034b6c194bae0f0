"""``python -m cpbackend``."""

import sys

from cpbackend.cli import main

if __name__ == "__main__":
    sys.exit(main())
