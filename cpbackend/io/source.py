"""The bytes of a file, unpacked within a size limit, and text as UTF-8."""

import bz2
import codecs
import gzip
import importlib
import io
import lzma
import mmap
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO, Any

import numpy as np

from cpbackend.inputs.arguments import require_memory

#: The default limit on a file's size, and on the size of its numbers in memory.
MAX_BYTES = 10**9
TOO_LARGE = "Split the file, or save its numbers as .npy or Zarr, which can be streamed."
#: What a row costs in memory, however short, when it is read cell by cell.
ROW_BYTES = 100
#: Tables of measurements shrink some tenfold when compressed, and bombs a thousandfold.
_MAX_RATIO = 200
_CHUNK = 2**24

Report = Callable[[str], None]
Bytes = bytes | mmap.mmap

_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY&SY": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")


def require_size(size: float, limit: int, what: str) -> None:
    if size > limit:
        raise ValueError(
            f"{what} is past the size limit of {limit / 1e6:,g} MB. If the file is sound, raise "
            "it with max_bytes=N."
        )
    require_memory(size, what, TOO_LARGE)


def require_expansion(size: int, packed: int, limit: int) -> None:
    """Refuse ``packed`` bytes that unpack to a ``size`` past the limit, or as only a bomb does."""
    require_size(size, min(limit, max(limit // 20, _MAX_RATIO * packed)), "The unpacked file")


def map_text(file: IO[bytes]) -> mmap.mmap | None:
    """The file mapped into memory, which spares a copy, if it opens as UTF-8 text in lines."""
    with suppress(OSError, ValueError):  # a pipe, an empty file, or bytes that are no text
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        opening = codecs.getincrementaldecoder("utf-8")().decode(data[:4096])
        if not re.search("[\0-\x08\x0e-\x19]|\r[^\n]", opening):
            return data
    return None


def read_bytes(stream: IO[Any], size: int, limit: int) -> bytes:
    """All of a stream of about ``size`` bytes, decompressed if need be."""
    require_memory(2 * size, "The file, with its numbers,", TOO_LARGE)
    data = _drain(stream, size + 1, lambda total: require_size(total, limit, "The input"))
    opening, packed = re.sub(b"^BZh[1-9]", b"BZh9", data[:10]), io.BytesIO(data)
    for magic in filter(opening.startswith, _DECOMPRESSORS):
        # The expansion is judged as it goes, so a large bomb is refused as soon as a small one.
        with unpacking(), _DECOMPRESSORS[magic](packed) as unpacked:
            return _drain(unpacked, 0, lambda total: require_expansion(total, packed.tell(), limit))
    return data


def _drain(stream: IO[Any], expected: int, check: Callable[[int], None]) -> bytes:
    chunks, total = [], 0
    while chunk := stream.read(max(expected - total, _CHUNK)):
        if isinstance(chunk, str):
            chunk = chunk.encode(errors="surrogateescape")
        total += len(chunk)
        check(total)
        chunks.append(chunk)
    return b"".join(chunks)


@contextmanager
def unpacking() -> Iterator[None]:
    """Turn the many errors of a damaged, cut or encrypted archive into one."""
    try:
        yield
    except (EOFError, OSError, RuntimeError, zipfile.BadZipFile, lzma.LZMAError, zlib.error) as e:
        raise ValueError(f"The file cannot be unpacked ({e}). Save or fetch it again.") from e


def import_reader(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f'Reading {kind} needs {package}. Install cpbackend with the extra "files", or run: '
            f"pip install {package}"
        ) from error


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """These libraries raise errors of every type on a damaged file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"The file is damaged, or is no {kind} file ({error}).") from error


def open_archive(data: bytes, limit: int) -> zipfile.ZipFile:
    """A ZIP file whose members fit the limit. `zipfile` reads no more than a member declares."""
    with unpacking():
        archive = zipfile.ZipFile(io.BytesIO(data))
    require_expansion(sum(member.file_size for member in archive.infolist()), len(data), limit)
    return archive


def choose_part(parts: Sequence[str], sheet: str | int | None, kind: str) -> str:
    """The part of a file that ``sheet`` names, or numbers from 1, or else its only part."""
    if sheet is None and len(parts) == 1:
        return parts[0]
    for part in sorted(parts, key=lambda part: part != sheet):
        if part.strip().casefold() == str(sheet).strip().casefold():
            return part
    if str(sheet).isdecimal() and 1 <= int(str(sheet)) <= len(parts):
        return parts[int(str(sheet)) - 1]
    problem = f"holds {len(parts)} {kind}s" if sheet is None else f"has no {kind} {sheet!r}"
    raise ValueError(f"The file {problem}. Pick one with sheet=NAME: {listed(parts)}.")


def listed(names: Sequence[Any] | np.ndarray, most: int = 6) -> str:
    """The first few names, quoted."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(str(name)[:60]) for name in names[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def to_utf8(data: bytes, encoding: str | None, report: Report) -> bytes:
    """Text in UTF-8 with no byte-order mark, whose lines end in LF or CRLF."""
    if encoding is None and (encoding := _marked_encoding(data)):
        report(f"Decoded as {encoding}.")
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except LookupError:
            raise ValueError(f"There is no text encoding named {encoding!r}.") from None
        except UnicodeError as error:
            raise ValueError(f"The file is not {encoding} ({error}). Pass encoding=NAME.") from None
    elif len(re.findall(b"[\x01-\x08\x0e-\x19]", data[:4096])) > len(data[:4096]) / 50:
        raise ValueError("The file is not text, .npy, .npz, Parquet or .xlsx. Save it as CSV.")
    elif not data.isascii():
        data = _mended(data, report)
    while data.startswith(codecs.BOM_UTF8):
        data = data[len(codecs.BOM_UTF8) :]
    if b"\0" in data:
        data = data.replace(b"\0", b"")
    if b"\r" in data and re.search(b"\r(?!\n)", data):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")  # the end-of-file mark of DOS


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    if 2 * odd.count(0) > len(odd) and 2 * even.count(0) < len(even):
        return "UTF-16LE"
    if 2 * even.count(0) > len(even) and 2 * odd.count(0) < len(odd):
        return "UTF-16BE"
    return None


def _mended(data: bytes, report: Report) -> bytes:
    """Read what is not UTF-8 as Windows-1252. Digits are the same in every such code page."""
    try:
        data.decode()
    except UnicodeDecodeError:
        report("Decoded as Windows-1252, not being UTF-8. If names look wrong, pass encoding=NAME.")
    else:
        return data
    text = data.decode(errors="surrogateescape")
    strays = len(_UNDECODED.findall(text))
    if len(text) - len(text.encode("ascii", "ignore")) < 2 * strays:
        return data.decode("cp1252", "replace").encode()
    # Mostly sound UTF-8, into which another program pasted a letter or two.
    return _UNDECODED.sub(
        lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"), text
    ).encode()
