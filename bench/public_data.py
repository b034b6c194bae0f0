"""The public data sets that some scripts and tests read. They are not distributed here."""

import argparse
import os
from pathlib import Path

DATA = Path(os.environ.get("CPBACKEND_DATA", "data"))
#: What each file holds, and where it is published.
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
    "benchmark_history.csv": "TigerBeetle's throughput, from the tests of Apache Otava",
    "plantation_ndvi.csv": "the greenness of a pine plantation, from the R package bfast",
    "worldbank_gdp_growth_raw.csv": "GDP growth from the World Bank's WDI, as downloaded",
    "covid_confirmed_raw.csv.gz": "confirmed cases to July 2020 from JHU CSSE, as downloaded",
    "us_county_unemployment_annual.csv": "yearly rates from 2000 to 2019, from the USDA's ERS",
    "us_employment_unadjusted.csv.gz": "US jobs by industry, from the R package fpp3",
    "chicago_rail_riders.csv.gz": "daily entries by station, from the R package modeldata",
    "ocd_delays.csv": "mean delays of ocd, from Table 2.5 of Yudong Chen's thesis",
    "treasury_yields.csv.gz": "a date and the daily par yields from 1990, from the US Treasury",
    "ecb_rates.csv.gz": "a date and the euro's daily rates, from the European Central Bank",
    "uci_air_quality.csv.gz": "an hour and 13 sensors' readings, by De Vito and others, from UCI",
    "acgh_bladder.csv": "copy numbers in bladder tumours, from the R package ecp",
}


def add_data_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        type=Path,
        default=DATA,
        metavar="FOLDER",
        help="where the public data sets are (%(default)s)",
    )


def present(folder: Path, name: str) -> bool:
    """Whether the file is there. If it is not, say how to make it."""
    if not (found := (folder / name).is_file()):
        print(f"\nSkipped: {folder / name} is absent; CPBACKEND_DATA names its folder.")
        print(f"It holds {FILES[name]}.")
    return found
