"""``cpbackend detect``: from a file to a table of changes."""

import argparse
import io
import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from cpbackend.backend import ColumnSource, asarray, to_numpy
from cpbackend.backend.choose import BACKENDS
from cpbackend.backend.invalid import find_bad_values
from cpbackend.cli.flags import PICKING, READING, SELECTING, TUNING, Flags, given, identifier
from cpbackend.cli.loading import load, load_regression
from cpbackend.cli.methods import EACH, METHODS, Method, takers
from cpbackend.cli.output import as_csv, as_json, as_table
from cpbackend.cli.prepare import GAPS, TRANSFORMS, transformed, without_gaps
from cpbackend.cli.regressions import panel_sides, regression_sides, with_roles
from cpbackend.cli.saving import check_format, check_targets, save
from cpbackend.cli.terminal import UsageError, flag, say
from cpbackend.inputs.labelled import LabelledPanel
from cpbackend.io.source import Report, counted
from cpbackend.movers import with_movers
from cpbackend.result import Segmentation
from cpbackend.segmentations import MAX_CHARTS

_PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
#: The exit code for an answer that needs attention.
_ATTENTION = 3
_TOP = 3
_EPILOG = """\
methods:
{methods}

examples:
  cpbackend detect sales.csv --plot changes.png
  cpbackend detect metrics.csv --each --fdr 0.05 -o changes.csv
  cpbackend detect timings.csv --each --direction up --min-relative 0.05 --fail-on-change
  cpbackend detect rates.xlsx --sheet Annual --start 2000 --method segment --n-changes 2
  cpbackend detect prices.csv.gz --transform log --method sbs_mvts --json
  cpbackend detect output.csv --method regression_breaks --response gnp

exit codes:
  0 an answer, even "no change"; 1 bad input or a missing library; 2 bad flags;
  3 an answer from a solver that did not converge, or a change with --fail-on-change"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = (
        "%(prog)s FILE [--each | --method M] [--n-changes K] [--plot OUT.png] [--json] [options]"
    )
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    methods = "\n".join(f"  {name:<19}{method.summary}" for name, method in METHODS.items())
    parser.epilog = _EPILOG.format(methods=methods)
    add = parser.add_argument
    add("file", metavar="FILE", help="CSV, TSV, Excel, Parquet, .npy, .npz, Zarr, or - for stdin")
    add(
        "--method",
        metavar="M",
        type=identifier,
        choices=METHODS,
        default="detect",
        help="see below",
    )
    add("--each", action="store_true", help=EACH.summary)
    add(
        "--transform",
        type=lambda text: text.replace("_", "-"),
        choices=TRANSFORMS,
        help="for levels and prices, which wander",
    )
    add(
        "--missing",
        choices=GAPS,
        help="what to do with gaps; by default detect skips them, regression_breaks drops their "
        "rows, and the others interpolate",
    )
    add("--backend", choices=BACKENDS, default="numpy", help="where to compute (numpy)")
    add("--device", metavar="D", help="such as gpu or gpu:1")

    output = parser.add_argument_group("output")
    formats = output.add_mutually_exclusive_group()
    formats.add_argument("--json", action="store_true", help="print one JSON object")
    formats.add_argument("--csv", action="store_true", help="print a row for each change")
    add = output.add_argument
    add(
        "-o",
        "--output",
        metavar="OUT",
        type=Path,
        help="write there; .json and .csv set the format",
    )
    add("--plot", metavar="OUT.png", type=Path, help="draw the changes, as PNG, PDF or SVG")
    add(
        "--top",
        metavar="N",
        type=int,
        help="panels to name for each change (3), or with --each, series to draw (12)",
    )
    add("--fail-on-change", action="store_true", help="exit with 3 if any change is reported")
    add("-q", "--quiet", action="store_true", help="do not say how the file was read")

    tuning = {
        name: {**settings, "help": f"{settings['help']} [{', '.join(takers(name))}]"}
        for name, settings in TUNING.items()
    }
    _add_group(parser, "keeping only the changes of detect that matter", SELECTING)
    _add_group(parser, "picking the data", PICKING)
    _add_group(parser, "reading the file, where what is found needs overriding", READING)
    _add_group(parser, "tuning the method", tuning)


def _add_group(parser: argparse.ArgumentParser, title: str, flags: Flags) -> None:
    group = parser.add_argument_group(title)
    for name, settings in flags.items():
        group.add_argument(flag(name), default=None, **settings)


def run(arguments: argparse.Namespace) -> int:
    if arguments.each and arguments.method != "detect":
        raise UsageError(f"--each runs detect on every series, and not {arguments.method}.")
    method = EACH if arguments.each else METHODS[arguments.method]
    keywords = given(arguments, TUNING)
    if arguments.response and method is METHODS["detect"]:
        method = METHODS["regression_breaks"]
    is_regression = bool(arguments.response) and method.takes("response")
    if not is_regression:  # whose file decides between one regression and a panel
        method.check(keywords, TUNING)
    _check(arguments, METHODS["panel_breaks"] if is_regression else method)
    if arguments.backend == "jax":
        os.environ.setdefault("JAX_ENABLE_X64", "1")  # files hold 64-bit numbers
    if arguments.quiet:
        os.environ["CPBACKEND_PROGRESS"] = "0"
    where = {"backend": arguments.backend, "device": arguments.device}
    asarray([0.0], **where)  # a missing backend is reported before a long read
    report: Report = (lambda sentence: None) if arguments.quiet else say

    if is_regression:
        method, data = load_regression(arguments, method, report)
        method.check(keywords, TUNING)
        _check(arguments, method)
    else:
        data = load(arguments, method, report)
    if isinstance(data, ColumnSource):
        result, gaps = _run_stream(method, data, keywords, arguments.missing, report)
        facts = {"d": data.shape[-1], "missing": gaps}
    else:
        if method.takes("response"):
            roles = keywords.pop("response", None), keywords.pop("predictors", None)
            data = with_roles(data, *roles, long=method.name == "panel_breaks")
        how = arguments.missing or method.gaps
        observed = transformed(data, arguments.transform, report)
        data, gaps = without_gaps(observed, how, report)
        moved = LabelledPanel(asarray(data.values, **where), data.times, data.names)
        result = method.run(moved, keywords | _skipping(gaps > 0 and how == "skip"))
        result = with_movers(result, data.values)
        facts = {"d": data.values.shape[1], "missing": gaps}
        if arguments.plot and gaps and how == "interpolate" and result.coefficients is None:
            data = _with_gaps(data, observed)

    if terms := given(arguments, SELECTING):
        result = result.select(top=terms.pop("largest", None), **terms)
    _write(result, arguments, facts | {"transform": arguments.transform}, report)
    if arguments.plot:
        _plot(result, data, arguments)
        report(f"Wrote {arguments.plot}.")
    is_alarm = arguments.fail_on_change and to_numpy(result.n_changes).any()
    return _ATTENTION if is_alarm or (result.converged is not None and not result.converged) else 0


def _run_stream(
    method: Method, data: ColumnSource, keywords: dict[str, Any], how: str | None, report: Report
) -> tuple[Segmentation, int]:
    """The result and the number of gaps. Counting takes a pass, which clean data is spared."""
    try:
        return method.run(data, keywords), 0
    except ValueError:
        if (how or method.gaps) != "skip":
            raise
        if not (gaps := int(find_bad_values(data).count[..., 0].sum())):
            raise
    report(f"Found {counted(gaps, 'missing value')}, and used the observed values.")
    return method.run(data, keywords | _skipping(True)), gaps


def _check(arguments: argparse.Namespace, method: Method) -> None:
    if arguments.missing == "skip" and not method.takes("missing"):
        raise UsageError(f"--method {method.name} cannot skip gaps. Pass another --missing.")
    for name, least in (("top", 1), ("largest", 1), ("min_jump", 0)):
        if (value := getattr(arguments, name)) is not None and not value >= least:
            raise UsageError(f"{flag(name)} must be at least {least}.")
    if (terms := list(given(arguments, SELECTING))) and method not in (METHODS["detect"], EACH):
        raise UsageError(
            f"{flag(terms[0])} is for detect and --each, which give each change's size."
        )
    if arguments.min_relative is not None and arguments.transform:
        raise UsageError("After --transform the level is no longer the data's. Pass --min-jump.")
    if arguments.each and arguments.top and not (arguments.plot and arguments.top <= MAX_CHARTS):
        raise UsageError(
            f"With --each, --top is the number of series in --plot, up to {MAX_CHARTS}."
        )
    check_targets([path for path in (arguments.output, arguments.plot) if path], arguments.file)
    check_format(arguments.output)
    if arguments.plot and arguments.plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise UsageError(f"--plot needs a name that ends in {', '.join(_PLOT_SUFFIXES)}.")
    if arguments.plot and not find_spec("matplotlib"):
        raise ImportError(
            '--plot needs Matplotlib. Install cpbackend with the extra "plot", or run: '
            "pip install matplotlib"
        )


def _skipping(wanted: bool) -> dict[str, str]:
    return {"missing": "skip"} if wanted else {}


def _write(
    result: Segmentation, arguments: argparse.Namespace, facts: dict[str, Any], report: Report
) -> None:
    implied = arguments.output.suffix.lower() if arguments.output else ""
    kind = ".json" if arguments.json else ".csv" if arguments.csv else implied
    top = arguments.top or _TOP
    if kind == ".json":
        text = as_json(result, top, facts)
    else:
        text = (as_csv if kind == ".csv" else as_table)(result, top)
    if kind in (".json", ".csv") or arguments.output:
        for note in result.notes:
            say(f"Note: {note}")
    if arguments.output is None:
        sys.stdout.write(text)
        return
    # Excel takes CSV for a legacy code page unless it has a byte-order mark.
    encoding = "utf-8-sig" if kind == ".csv" and not text.isascii() else "utf-8"
    save(arguments.output, text.encode(encoding))
    report(f"Wrote {arguments.output}.")


def _with_gaps(filled: LabelledPanel, observed: LabelledPanel) -> LabelledPanel:
    """Values that were filled in are not drawn as data. Empty panels have been dropped."""
    kept = ~np.isnan(observed.values).all(axis=0)
    return LabelledPanel(observed.values[:, kept], filled.times, filled.names)


def _plot(result: Segmentation, data: Any, arguments: argparse.Namespace) -> None:
    options: dict[str, Any] = {"top": arguments.top} if arguments.each and arguments.top else {}
    if result.method == "panel_breaks":
        options["X"], data = panel_sides(data)
    elif result.coefficients is not None:  # a regression is drawn on its response
        options["X"], data = regression_sides(data, arguments.intercept is not False)
    image = io.BytesIO()
    figure = result.plot(data, transform=TRANSFORMS.get(arguments.transform), **options)
    figure.savefig(image, format=arguments.plot.suffix[1:].lower())
    save(arguments.plot, image.getvalue())
