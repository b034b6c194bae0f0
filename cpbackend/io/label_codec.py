"""Labels that are Python objects, to JSON and back.

JSON's own values stand for themselves. Any other label is ``[kind, *parts]``.
"""

import importlib
from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np


def encoded(label: Any) -> Any:
    """``label`` as JSON holds it."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        return ["numpy", label.dtype.str, int(label.astype(np.int64))]
    if isinstance(label, np.generic):
        label = label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    match type(label).__module__.partition(".")[0], type(label).__name__:
        case "pandas", "Timestamp":
            return ["Timestamp", label.isoformat(), _zone(label), label.unit]
        case "pandas", "Timedelta":
            return ["Timedelta", encoded(label.to_timedelta64())]
        case "pandas", "Period":
            return ["Period", label.ordinal, label.freqstr]
        case "pandas", "Interval":
            return ["Interval", encoded(label.left), encoded(label.right), label.closed]
        case "pandas", "NaTType" | "NAType" as kind:
            return [kind]
    match label:
        case tuple():
            return ["tuple", *map(encoded, label)]
        case datetime():
            return ["datetime", label.isoformat(), _zone(label)]
        case date():
            return ["date", label.isoformat()]
        case time():
            return ["time", label.isoformat()]
        case timedelta():
            return ["timedelta", label.days, label.seconds, label.microseconds]
        case bytes():
            return ["bytes", label.hex()]
        case Decimal() | UUID():
            return [type(label).__name__, str(label)]
    raise TypeError(
        f"The label {label!r:.80} is a {type(label).__name__}, which cannot be saved. Label the "
        "data with text, numbers, dates or tuples of them."
    )


def decoded(stored: Any) -> Any:
    """The label that `encoded` stored."""
    if not isinstance(stored, list):
        return stored
    kind, *parts = stored
    return _DECODERS[kind](*map(decoded, parts))


def _zone(moment: datetime) -> str | None:
    """The name of the time zone, from zoneinfo or pytz. A bare offset is in the ISO text."""
    return getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)


def _in_zone(moment: Any, zone: str | None) -> Any:
    return moment if zone is None else moment.astimezone(ZoneInfo(zone))


def _pandas() -> Any:
    try:
        return importlib.import_module("pandas")
    except ImportError as error:
        raise ImportError("The labels are pandas objects. Run: pip install pandas") from error


_DECODERS: dict[str, Callable[..., Any]] = {
    "numpy": lambda dtype, ticks: np.int64(ticks).astype(dtype),
    "tuple": lambda *parts: parts,
    "datetime": lambda text, zone: _in_zone(datetime.fromisoformat(text), zone),
    "date": date.fromisoformat,
    "time": time.fromisoformat,
    "timedelta": timedelta,
    "bytes": bytes.fromhex,
    "Decimal": Decimal,
    "UUID": UUID,
    "Timestamp": lambda text, zone, unit: _in_zone(_pandas().Timestamp(text), zone).as_unit(unit),
    "Timedelta": lambda span: _pandas().Timedelta(span),
    "Period": lambda ordinal, freq: _pandas().Period(ordinal=ordinal, freq=freq),
    "Interval": lambda *parts: _pandas().Interval(*parts),
    "NaTType": lambda: _pandas().NaT,
    "NAType": lambda: _pandas().NA,
}
