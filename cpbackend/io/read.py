"""From a file to a labelled panel."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cpbackend.backend.host import host_array, rounded
from cpbackend.backend.progress import watched, without_bar
from cpbackend.inputs.dates import Times
from cpbackend.inputs.frames import Columns, columns_of
from cpbackend.inputs.labelled import LabelledPanel
from cpbackend.inputs.memory import ran_out
from cpbackend.inputs.time_axis import read_times
from cpbackend.io import source
from cpbackend.io.excel import read_excel
from cpbackend.io.gaps import without_codes, without_empty
from cpbackend.io.layout import arrange
from cpbackend.io.npy import NPY_MAGIC, read_npy, read_npz
from cpbackend.io.numbers import NumberStyle
from cpbackend.io.options import Options
from cpbackend.io.ordering import in_time_order
from cpbackend.io.parquet import read_parquet
from cpbackend.io.roles import Grid
from cpbackend.io.selection import select_names, select_period
from cpbackend.io.source import MAX_BYTES, Report, counted, read_bytes
from cpbackend.io.table import Table, set_column, tidy
from cpbackend.io.text import read_mapped, read_text

Names = str | Sequence[str] | None
_NO_OPTIONS = ("path", "keep_empty", "report")


def read_panel(
    path: Any,
    *,
    layout: str | None = None,
    sheet: str | int | None = None,
    table: int | None = None,
    frequency: str | None = None,
    time: Names = None,
    panel: Names = None,
    value: Names = None,
    columns: Names = None,
    exclude: Names = None,
    start: Any = None,
    end: Any = None,
    repeats: str = "error",
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    na: Names = None,
    header: bool | None = None,
    skip_rows: int = 0,
    max_bytes: int = MAX_BYTES,
    keep_empty: bool = False,
    report: Callable[[str], None] | None = None,
) -> LabelledPanel:
    """Read a panel from CSV, TSV, .npy, .npz, Parquet or Excel, or from a data frame.

    The format, the layout and the spelling of numbers and dates are found from the content.
    Dated rows are put in time order, and missing values become NaN. Nothing is unpickled.

    Parameters
    ----------
    path : path, open file or data frame
        The file, compressed or not. A pandas, Polars or Arrow table is read as a file of it would
        be, with any index as its first columns.
    layout : {"down", "across", "long"}, optional
        Time down the rows, time across the header, or a row for each time and panel.
    sheet : str or int, optional
        The sheet of a workbook, array of a .npz file or member of a ZIP file; numbered from 1.
    table : int, optional
        Which of several tables in a text file or sheet, numbered from 1.
    frequency : {"annual", "half-yearly", "quarterly", "monthly", "weekly", "daily"}, optional
        Which times to keep where periods of several lengths are mixed; by default the commonest.
    time : str or list of str, optional
        The column of times, or those of year and month. "none" if there is no such column.
    panel, value : str or list of str, optional
        The columns that name the panels, and in a long table those that hold the values.
    columns, exclude : str or list of str, optional
        The panels to keep, and to leave out, by name or by a pattern such as ``"CA_*"``.
    start, end : optional
        The first and last time to keep. A period such as ``"2008"`` is included in full.
    repeats : {"error", "mean", "sum", "first", "last"}
        How to combine the values of a time that is repeated.
    encoding, delimiter : str, optional
        The text's encoding, such as "cp1251", and the character between its fields.
    decimal : {".", ","}, optional
        The decimal mark, where the numbers leave doubt.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year, where the dates leave doubt.
    na : str or list of str, optional
        Further spellings of "missing", such as ``"-999"``.
    header : bool, optional
        Whether the first row names the columns.
    skip_rows : int
        Lines at the top to pass over.
    max_bytes : int
        The limit on the file's size once unpacked, and on its numbers in memory. A compressed
        file may expand at most 200-fold, unless it stays under a twentieth of this.
    keep_empty : bool
        Whether to keep panels that have no value, so that `detect_each` lists them as skipped.
    report : callable, optional
        Is called with each sentence on how the file was read. Try ``print``.

    Returns
    -------
    LabelledPanel
        With ``values`` of shape (n, d).

    Raises
    ------
    ValueError
        If the file is damaged, too large or ambiguous. The message names the option to pass.

    Examples
    --------
    >>> import io
    >>> import cpbackend as cpb
    >>> file = io.StringIO("Land;2021;2022;2023\\nNord;1,5;1,4;3,9\\nSüd;2,0;2,1;4,4")
    >>> panel = cpb.read_panel(file)
    >>> panel.names, cpb.locate(panel).labels
    (['Nord', 'Süd'], [2023])
    """
    given = {name: option for name, option in locals().items() if name not in _NO_OPTIONS}
    given |= {name: _names(given[name]) for name in ("panel", "value", "columns", "exclude", "na")}
    given["time"] = None if time is None else () if _names(time) == ("none",) else _names(time)
    options = Options(**given)

    def tell(sentence: str) -> None:
        if report is not None:
            with without_bar():
                report(sentence)

    try:
        with watched("read_panel"):
            grid = without_codes(_read_source(path, options, tell), options, tell)
            grid = in_time_order(grid, options, tell)
            period = select_period(grid.times, len(grid.values), options)
            values, times, names, _ = without_empty(grid, period, tell, keep_panels=keep_empty)
    except MemoryError as error:
        raise ran_out(error, "Reading the file", source.TOO_LARGE) from None
    (n, d), labels = values.shape, None if times is None else times.labels
    span = "" if labels is None else f", {labels[0]} to {labels[-1]},"
    tell(f"Read {counted(n, 'time point')}{span} for {counted(d, 'panel')}.")
    return LabelledPanel(values, labels, names)


def _names(names: Any) -> tuple[str, ...]:
    if names is None:
        return ()
    return tuple(map(str, [names] if np.isscalar(names) else names))


def _read_source(path: Any, options: Options, report: Report) -> Grid:
    if not isinstance(path, str | os.PathLike):
        if isinstance(path, LabelledPanel):
            times, names = (None if x is None else np.asarray(x) for x in (path.times, path.names))
            return _from_array(path.values, times, names, options)
        if (frame := columns_of(path, "The frame")) is not None:
            return arrange(_frame_table(frame, options), options, report)
        if not hasattr(path, "read"):
            raise TypeError(
                f"path must be a path, an open file or a data frame, not {type(path).__name__}."
            )
        return _read_grid(read_bytes(path, 0, options.max_bytes), options, report)
    with Path(path).expanduser().open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        source.require_size(size, options.max_bytes, "The file")
        if (table := read_mapped(file, options, report)) is not None:
            return arrange(table, options, report)
        data = read_bytes(file, size, options.max_bytes)
    return _read_grid(data, options, report)


def _frame_table(frame: Columns, options: Options) -> Table:
    names = [tidy(str(name)) for name in frame.names]
    style = NumberStyle(options.decimal or ".", options.na)
    numbers = np.full((len(frame.column(0)), len(names)), np.nan, order="F")
    table = Table(names, numbers, {}, style, lambda row: f"row {row}")
    for j, column in enumerate(map(frame.column, range(len(names)))):
        if column.dtype.kind in "Mm":
            table.other[j] = column
        elif j not in frame.other:
            numbers[:, j] = rounded(column, numbers.dtype, "The frame", first_panel=j)
        else:
            set_column(table, j, ["" if cell is None else str(cell) for cell in column])
    return table


def _read_grid(data: bytes, options: Options, report: Report) -> Grid:
    if data.startswith(b"PK\x03\x04"):
        return _read_archive(data, options, report)
    if options.sheet is not None:
        raise ValueError("The file has no sheets. Leave out sheet=NAME.")
    if options.table and data.startswith((NPY_MAGIC, b"PAR1")):
        raise ValueError("The file is a single table. Leave out table=N.")
    if data.startswith(NPY_MAGIC):
        return _from_array(read_npy(data), None, None, options)
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data[:200]):
        return arrange(read_parquet(data, options), options, report)
    return arrange(read_text(data, options, report), options, report)


def _read_archive(data: bytes, options: Options, report: Report) -> Grid:
    archive = source.open_archive(data, options.max_bytes)
    members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
    if "xl/workbook.xml" in members:
        return arrange(read_excel(data, options, report), options, report)
    if members and all(member.endswith(".npy") for member in members):
        return _from_array(*read_npz(archive, options, report), options)
    tables = [m for m in members if m.lower().endswith((".csv", ".tsv", ".txt"))]
    if not tables:
        raise ValueError("The file is not .xlsx, .npz or zipped CSV. Save it as one of them.")
    member = source.choose_part(tables, options.sheet, "table")
    report(f"Read the member {member!r}.")
    with source.unpacking():
        data = archive.read(member)
    return arrange(read_text(data, options, report), options, report)


def _from_array(
    array: np.ndarray, times: np.ndarray | None, names: np.ndarray | None, options: Options
) -> Grid:
    """An array has no columns of times or names: it is time by panel, or the reverse."""
    if options.layout == "long" or options.time or options.panel or options.value:
        raise ValueError('An array has no named columns. Its layout is "down" or "across".')
    values = host_array(array, "The array")
    if values.ndim not in (1, 2) or values.size == 0:
        raise ValueError(f"The array must have the shape (n,) or (n, d), not {values.shape}.")
    values = values.T if options.layout == "across" else values
    values = values.reshape(len(values), -1)
    for labels, size, what in zip((times, names), values.shape, ("times", "names"), strict=True):
        if labels is not None and labels.shape != (size,):
            raise ValueError(
                f"The file has {labels.size} {what} for an array of shape {array.shape}. "
                'If its rows are panels, pass layout="across".'
            )
    titles = None if names is None else names.astype(str).tolist()
    if options.columns or options.exclude:
        titles = titles or list(map(str, range(values.shape[1])))
        chosen = select_names(titles, options)
        values, titles = values[:, chosen], [titles[k] for k in chosen]
    axis: Times | None = None
    if times is not None:
        times = times.astype(str) if times.dtype.kind == "S" else times
        axis = read_times(["time"], [times], options.date_order)
    return Grid(values, axis, titles, lambda row: f"row {row}")
