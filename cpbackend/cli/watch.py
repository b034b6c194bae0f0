"""``cpbackend watch``: a monitor that lives in a file, for cron, CI and pipes."""

import argparse
import json
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from cpbackend.cli.flags import PICKING, READING, TUNING, given
from cpbackend.cli.terminal import UsageError, flag, say
from cpbackend.cli.watch_feed import Bookmark, Feed, part
from cpbackend.io.archive import load, members_of
from cpbackend.io.atomic import locked, replacing
from cpbackend.io.source import counted
from cpbackend.methods.monitor.alarms import Alarm
from cpbackend.methods.monitor.learning import MIN_ROWS
from cpbackend.methods.monitor.monitor import Monitor, monitor
from cpbackend.tables import label_texts, panel_text, printable

_ALARM = 4
_LEARNING = {
    "patience": {"help": "mean rows between false alarms (10000)", "metavar": "N", "type": float},
    "trend": TUNING["trend"],
    "season": TUNING["season"],
}
_EPILOG = """\
The first run learns from the file. Each later one reads the rows that have been added.

examples:
  cpbackend watch metrics.csv --state metrics.npz || notify
  tail -n +1 -f metrics.csv | cpbackend watch - --state metrics.npz --learn 1000 --json

exit codes:
  0 no alarm; 1 bad input; 2 bad flags; 4 an alarm"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE --state S.npz [--patience N] [--learn N] [--json] [options]"
    parser.formatter_class, parser.epilog = argparse.RawDescriptionHelpFormatter, _EPILOG
    add = parser.add_argument
    add("file", metavar="FILE", help="any file that detect reads whole, or - for stdin")
    add("--state", metavar="S.npz", type=Path, required=True, help="where the monitor is kept")
    add("--json", action="store_true", help="print each alarm as a line of JSON")
    add("--top", metavar="N", type=int, default=3, help="series to name for each alarm (3)")
    add("-q", "--quiet", action="store_true", help="print only alarms and errors")
    add("--learn", metavar="N", type=int, help="learn from so many rows, and watch the rest")
    for title, flags in (("on the first run", _LEARNING), ("reading the file", PICKING | READING)):
        group = parser.add_argument_group(title)
        for name, settings in flags.items():
            group.add_argument(flag(name), default=None, **settings)


def run(arguments: argparse.Namespace) -> int:
    if arguments.top < 1 or (arguments.learn is not None and arguments.learn < MIN_ROWS):
        raise UsageError(f"--top must be at least 1, and --learn at least {MIN_ROWS}.")
    if arguments.file == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise UsageError("Standard input is a terminal. Name a file, or pipe one in.")
    report, state, code = (lambda _: None) if arguments.quiet else say, arguments.state, 0
    with locked(state, lambda: report(f"Waiting for another run to finish with {state}.")):
        watch = _resumed(state, arguments.patience) if state.exists() else None
        start = watch.n if watch else 0
        bookmark = Bookmark(*watch._bookmark) if watch and watch._bookmark else Bookmark(rows=start)
        feed = Feed(arguments.file, given(arguments, PICKING | READING), bookmark, report)
        for rows in feed.batches(0 if watch else arguments.learn):
            if watch is None:
                history = part(rows, slice(arguments.learn))
                watch = monitor(history, **given(arguments, _LEARNING))
                rows, start = part(rows, slice(watch.n, None)), watch.n
                report(f"Learnt {history.values.shape[1]:,} series from {watch.n:,} rows.")
            else:
                rows = feed.unseen(rows, watch)
            alarms = watch.update(rows) if len(rows.values) else []
            watch._bookmark, code = tuple(feed.bookmark), _ALARM if alarms else code
            with replacing(state) as file:
                np.savez(file, **members_of(watch))
                file.flush()
                os.fsync(file.fileno())
                # Last before the rename: a kill may repeat these alarms, but cannot lose them.
                lines = (_line(alarm, rows.times, arguments) for alarm in alarms)
                print(end="".join(lines), flush=True)
    if watch is None:
        raise ValueError("There is no whole line to learn from.")
    report(f"Watched {counted(watch.n - start, 'new row')}.")
    return code


def _resumed(state: Path, patience: float | None) -> Monitor:
    if not isinstance(watch := load(state), Monitor):
        raise ValueError(f"{state} holds no monitor. Name another file with --state.")
    if patience not in (None, watch.patience):
        raise UsageError(f"{state} has a patience of {watch.patience:g}. Delete it to learn anew.")
    return watch


def _line(alarm: Alarm, times: Any, arguments: argparse.Namespace) -> str:
    fields, movers = dict(vars(alarm)), alarm.movers[: arguments.top]
    for name in ("label", "changepoint_label"):
        if not isinstance(label := fields[name], int | float):
            own = np.r_[label, times[:1]] if isinstance(label, np.datetime64) else None
            fields[name] = label_texts([label], own)[0]
    if arguments.json:
        fields |= {"movers": [x._asdict() for x in movers], "n_movers": len(alarm.movers)}
        return json.dumps(fields, default=str) + "\n"
    moves = [f"{panel_text(x.name)} {float(f'{x.jump:.3g}'):+,.9g}" for x in movers]
    more = f" and {rest:,} more" if (rest := len(alarm.movers) - len(movers)) else ""
    since = f"a change in {alarm.kind} since {fields['changepoint_label']}"
    return printable(f"Alarm at {fields['label']}: {since}: {', '.join(moves)}{more}.") + "\n"
