"""The public data sets that some scripts read. They are not distributed with the library."""

import argparse
from pathlib import Path

#: What each file holds, under one row of headings, and where it is published.
FILES = {
    "sp500_2007_2011_adjclose.csv.gz": (
        "a date and the adjusted close of each stock, for the trading days of 2007 to 2011, "
        "from the GitHub repository Pooksoft/PooksoftSP500EquityPriceDataSet"
    ),
    "realint.csv": (
        "the quarter and the US real interest rate, from RealInt in the R package strucchange"
    ),
    "maddala_us_production.csv": (
        "the year, output, labour and capital of the US from 1929 to 1967, "
        "from the GitHub repository rwoldford/Quail"
    ),
}


def add_data_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        type=Path,
        default=Path("data"),
        metavar="FOLDER",
        help="where the public data sets are (%(default)s)",
    )


def present(folder: Path, name: str) -> bool:
    """Whether the file is there. If it is not, say how to make it."""
    if not (found := (folder / name).is_file()):
        print(f"\nSkipped: {folder / name} is absent; --data names its folder.")
        print(f"It holds {FILES[name]}.")
    return found
