"""A known panel, written in a random combination of the forms that publishers use."""

from datetime import datetime, timedelta
from itertools import product
from typing import NamedTuple

import numpy as np

from tests.files import as_csv, as_xlsx

LEVELS = (["Coast", "Hills"], ["Wheat", "Oats", "Rye"], ["Sown", "Sold"], ["Low", "High"])
PLACES = {"01": "Norland", "02": "Suland", "04": "Westmark"}
REMARKS = (
    "Lake Orlo station, monthly means",
    "Moved to the north pier for 3 weeks",
    'The 5" gauge; see the manual,"part 2',
    "Contact: the keeper",
    "",
    "-----",
)


def _decimal(t):
    return f"{t.year + (t.month - 0.5) / 12:.4f}"


#: Ways to write a time: its step, the names of its columns, and its cells.
SPELLINGS = {
    "iso": ("month", ["Date"], lambda t: [f"{t:%Y-%m}"]),
    "packed": ("month", [""], lambda t: [f"{t:%Y%m}"]),
    "worded": ("month", ["Period"], lambda t: [f"{t:%Y-%b}".upper()]),
    "year, month": ("month", ["Year", "Month"], lambda t: [t.year, t.month]),
    "padded": ("month", ["YEAR", "MO"], lambda t: [t.year, f"{t:%m}"]),
    "decimal": ("month", ["year", "month", "decimal"], lambda t: [t.year, t.month, _decimal(t)]),
    "day": ("day", ["Date"], lambda t: [f"{t:%Y-%m-%d}"]),
    "three parts": ("day", ["YEAR", "MO", "DY"], lambda t: [t.year, t.month, t.day]),
    "day of year": ("day", ["YEAR", "DOY"], lambda t: [t.year, t.timetuple().tm_yday]),
    "four parts": ("hour", ["YY", "MM", "DD", "hh"], lambda t: f"{t:%Y %m %d %H}".split()),
    "date, hour": ("hour", ["Date", "Hour"], lambda t: [f"{t:%Y-%m-%d}", t.hour]),
}


class Written(NamedTuple):
    content: str | bytes
    values: np.ndarray
    times: np.ndarray
    names: list[str] | None  #: None if the file gives none
    form: dict


def published(seed):
    rng, form = np.random.default_rng(seed), {"seed": seed}

    def pick(name, *options):
        form[name] = options[rng.integers(len(options))]
        return form[name]

    step, leads, spell = SPELLINGS[pick("spelling", *SPELLINGS)]
    times = _times(step, int(rng.integers(30, 50)), rng)
    saved = pick("saved", *",,,;;\t\t  ", "xlsx")
    layout = pick("layout", "down", "down", "down", "long", *["across"] * (leads == ["Date"]))
    depth = pick("header rows", 1, 1, *([2, 3, 4] if layout == "down" and saved != " " else []))
    if layout == "down" and form["spelling"] != "date, hour" and rng.random() < 0.25:
        depth = form["header rows"] = 0
    if saved == " " and depth:
        leads = [lead or "Date" for lead in leads]
    paths = list(product(*LEVELS[: max(depth, 1)])) if layout == "down" else list(PLACES.items())
    names = [" ".join(path) if layout == "down" else path[1] for path in paths]
    values = rng.normal(50, 9, (len(times), len(names))).round(2)
    values[rng.integers(1, len(times) - 1), 0] = np.nan
    gap, merged = pick("gap", "***", "NA", "--"), pick("merged", True, False)

    def header():
        if layout != "down":
            return [[*leads, "Area code", "Area name", "Rate"]]
        return _header(leads, paths, depth, merged, form["time named in row"])

    def body(labels, numbers):
        cells = [[gap if np.isnan(x) else x for x in row] for row in numbers.tolist()]
        if layout == "down":
            return [[*t, *row] for t, row in zip(labels, cells, strict=True)]
        pairs = product(range(len(labels)), range(len(paths)))
        return [[*labels[i], *paths[j], cells[i][j]] for i, j in pairs]

    pick("time named in row", 0, depth - 1, depth)
    rows = body(list(map(spell, times)), values)
    years = body([[1990 + k] for k in range(4)], rng.normal(9, 1, (4, len(names))).round(2))
    stacking = ["table", "untitled table", "section", "frequency"] * (len(leads) == 1)
    other = pick("other", None, *(stacking if depth and layout != "across" else ()))
    title = [] if other == "untitled table" else [["Yearly figures"]]
    blocks = [rows, years][:: pick("order", 1, -1)]
    if layout == "across":
        labels = [spell(t)[0] for t in times]
        cells = ([gap if np.isnan(x) else x for x in column] for column in values.T.tolist())
        series = zip(paths, cells, strict=True)
        rows = [["Area code", "Area name", *labels], *([*path, *row] for path, row in series)]
    elif other is None:
        rows = header() + rows
    else:
        between = {"frequency": [], "section": [[], *title]}.get(other, [[], *title, *header()])
        rows = header() + blocks[0] + between + blocks[1]
    rows = pick("title", [], [["Harvest report for the whole of the north"], []]) + rows
    rows += pick("footer", [], [[], ["Source: the ministry"]])
    if saved == "xlsx":
        content = as_xlsx(rows)
    else:
        content = _as_text(rows, saved, pick("mark", None, "#", "# ", "% ", "// ", "! ", "; "), rng)
    return Written(content, values, np.array(times, "M8[s]"), names if depth else None, form)


def _times(step, count, rng):
    if step == "month":
        months = 12 * 2001 + rng.integers(12) + np.arange(count)
        return [datetime(k // 12, k % 12 + 1, 1) for k in months.tolist()]
    start = datetime(2001, 12, 10 if step == "day" else 31, 0 if step == "day" else 5)
    return [start + timedelta(**{f"{step}s": k}) for k in range(count)]


def _header(leads, paths, depth, merged, named):
    """A row for each level, and a further one if the time is ``named`` below them all."""
    rows = []
    for k in range(depth):
        opens = [j == 0 or paths[j][: k + 1] != paths[j - 1][: k + 1] for j in range(len(paths))]
        cells = [
            path[k] if new or not merged else "" for path, new in zip(paths, opens, strict=True)
        ]
        rows.append([*(leads if k == named or depth == 1 else [""] * len(leads)), *cells])
    return rows + [[*leads, *[""] * len(paths)]] * (named == depth > 1)


def _as_text(rows, delimiter, mark, rng):
    if delimiter == " ":
        lines = ["  ".join(str(cell).replace("Area ", "Area_") for cell in row) for row in rows]
    else:
        lines = as_csv(rows, delimiter=delimiter).splitlines()
    if mark is not None and mark[0] != delimiter:
        remarks = [mark + REMARKS[k] for k in rng.permutation(len(REMARKS))[: rng.integers(1, 6)]]
        lines.insert(len(lines) // 2 + 2, mark + REMARKS[1])
        lines = remarks + lines + [mark + "End of 1 file"] * rng.integers(2)
    return "\n".join(lines) + "\n"
