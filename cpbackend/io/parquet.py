"""Parquet files, through Arrow."""

import json
import re
from typing import Any

import numpy as np

from cpbackend.inputs.dates import parts_of_years
from cpbackend.inputs.time_axis import mentions_time
from cpbackend.io.numbers import NumberStyle
from cpbackend.io.options import Options
from cpbackend.io.source import import_reader, reading, require_expansion, require_size
from cpbackend.io.table import Table, set_column, tidy


def read_parquet(data: bytes, options: Options) -> Table:
    pa, parquet = import_reader("pyarrow", "Parquet"), import_reader("pyarrow.parquet", "Parquet")
    with reading("Parquet"):
        file = parquet.ParquetFile(pa.BufferReader(data))
        meta = file.metadata
        size = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
    require_expansion(size, len(data), options.max_bytes)
    require_size(8 * meta.num_rows * meta.num_columns, options.max_bytes, "The table")
    with reading("Parquet"):
        # As dictionaries, long strings that repeat are not written out for every row.
        texts = [f.name for f in file.schema_arrow if "string" in str(f.type)]
        frame = parquet.ParquetFile(pa.BufferReader(data), read_dictionary=texts).read()
        index = json.loads((frame.schema.metadata or {}).get(b"pandas", "{}")).get("index_columns")
    if 0 in frame.shape:
        raise ValueError("The file is empty.")
    with reading("Parquet"):
        frame = _with_index_first(frame, index)
    names = list(map(tidy, frame.column_names))
    style = NumberStyle(options.decimal or ".", options.na)
    table = Table(names, np.full(frame.shape, np.nan, order="F"), {}, style)
    for j, (column, field) in enumerate(zip(frame.columns, frame.schema, strict=True)):
        _set_arrow_column(table, j, column, field)
    return table


def _with_index_first(frame: Any, index: Any) -> Any:
    """pandas stores its index last, or as a bare range if it counts evenly."""
    import pyarrow as pa

    for part in reversed(index or ()):
        if isinstance(part, str) and part in frame.column_names:
            column = frame.column(part)
            frame = frame.drop_columns(part).add_column(0, part.partition("__index_")[0], column)
        elif isinstance(part, dict) and (part["name"] or part["start"]):
            counts = part["start"] + part["step"] * np.arange(frame.num_rows)
            frame = frame.add_column(0, str(part["name"] or ""), pa.array(counts))
    return frame


def _set_arrow_column(table: Table, index: int, column: Any, field: Any) -> None:
    import pyarrow as pa
    from pyarrow import compute, types

    kind = column.type
    numeric = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    if period := re.search(r'period.*"freq": "([MQYAD]\b)?', _extension(field)):
        table.other[index] = _periods(column, period[1], table.title(index))
    elif types.is_timestamp(kind) or types.is_date(kind):
        zoned = getattr(kind, "tz", None)
        table.other[index] = (compute.local_timestamp(column) if zoned else column).to_numpy()
    elif types.is_int64(kind) and mentions_time(field.name) and (column[0].as_py() or 0) > 5e17:
        table.other[index] = column.cast(pa.timestamp("ns")).to_numpy()  # too long for a float
    elif any(is_kind(kind) for is_kind in numeric):
        table.numbers[:, index] = column.cast(pa.float64(), safe=False).to_numpy()
    elif types.is_dictionary(kind):
        encoded = column.combine_chunks()
        words = np.array([*map(str, encoded.dictionary.to_pylist()), ""], dtype=object)
        set_column(table, index, words[encoded.indices.cast(pa.int64()).fill_null(-1).to_numpy()])
    else:
        set_column(table, index, ["" if cell is None else str(cell) for cell in column.to_pylist()])


def _extension(field: Any) -> str:
    """The name and parameters of a column's extension type, whether or not it is registered."""
    if hasattr(field.type, "__arrow_ext_serialize__"):
        return f"{field.type.extension_name} {field.type.__arrow_ext_serialize__().decode()}"
    metadata = field.metadata or {}
    parts = (metadata.get(b"ARROW:extension:" + key, b"") for key in (b"name", b"metadata"))
    return b" ".join(parts).decode(errors="replace")


def _periods(column: Any, unit: str | None, title: str) -> np.ndarray:
    """pandas stores a period as the count of such periods since 1970."""
    if unit is None:
        raise ValueError(f"Column {title!r} holds periods of an unusual length. Save it as dates.")
    chunks = [getattr(chunk, "storage", chunk) for chunk in column.chunks]
    counts = np.concatenate([chunk.to_numpy() for chunk in chunks])
    if unit == "Q":
        return parts_of_years(1970 + counts // 4, counts % 4 + 1, "Q").labels.astype(object)
    return counts.astype(f"M8[{unit.replace('A', 'Y')}]")
