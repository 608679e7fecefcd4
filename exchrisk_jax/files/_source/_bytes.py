"""The contents of a path, of standard input or of an open file, unpacked if they are compressed."""

import importlib
import io
import os
import re
import sys
import zlib
from typing import Any

from exchrisk_jax._text import source_name
from exchrisk_jax.errors import InputError
from exchrisk_jax.files._source._frames import Frame, is_frame

MAX_BYTES = 200_000_000

Readable = str | os.PathLike[str] | Any
"""A path, "-" for standard input, an open file, or a pandas or polars DataFrame or Series."""

_COMPRESSED = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY&SY", "lzma": rb"\xfd7zXZ\0"}
_FOREIGN = {
    "a NumPy file": rb"\x93NUMPY",
    "a Parquet file": rb"PAR1[\0-\x1f]",
    "an Arrow or Feather file": rb"ARROW1\0",
    "a PDF file": rb"%PDF-",
    "an HDF5 file": rb"\x89HDF",
    "a Python pickle": rb"\x80[\2-\5][\x95c}\](]",
    "an R data file": rb"RD[XA][23]\n|X\n\0\0\0",
    "a SQLite database": rb"SQLite format 3\0",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "an image": rb"\x89PNG|\xff\xd8\xff",
    "a Zstandard archive": rb"\x28\xb5\x2f\xfd",
    "a 7z or RAR archive": rb"7z\xbc\xaf|Rar!\x1a",
    "a tar archive": rb"(?s:.{257})ustar[\0 ]",
}
_JSON = re.compile(r'\s*(?:\{\s*["}]|\[\s*(?:[\[{"\]]|-?\d[\d.eE+-]*\s*(?:,|\]\s*$)))')
_MARKUP = re.compile(r"\s*<(?:(\?xml)|!doctype html|html|table)\b", re.IGNORECASE)


def read_bytes(path: Readable) -> tuple[str, bytes]:
    """The name by which messages call a file, and its contents."""
    name = source_name(path)
    if is_frame(path):
        return name, Frame.holding(path)
    try:
        data = _contents(path, name)
    except FileNotFoundError:
        raise InputError(f"{name}: no such file") from None
    except io.UnsupportedOperation:
        raise InputError(f"{name}: the file is not open for reading") from None
    except OSError as error:
        raise InputError(f"{name}: cannot be read ({error.strerror or error})") from None
    _check_size(data, name, "")
    for module, signature in _COMPRESSED.items():
        if re.match(signature, data):
            return name, _unpacked(data, module, name)
    return name, data


def _check_size(data: bytes, name: str, when: str) -> None:
    if len(data) > MAX_BYTES:
        limit = f"the limit of {MAX_BYTES // 10**6} MB"
        raise InputError(f"{name}: the file is larger than {limit}{when}")


def _contents(path: Readable, name: str) -> bytes:
    if isinstance(path, (str, bytes, os.PathLike)):
        if os.fspath(path) == "-":
            return sys.stdin.buffer.read(MAX_BYTES + 1)
        with open(path, "rb") as file:
            return file.read(MAX_BYTES + 1)
    if not callable(getattr(path, "read", None)):
        wanted = "a path, an open file, or a pandas or polars DataFrame"
        raise InputError(f"a table must be {wanted}, but is of type {type(path).__name__}")
    if getattr(path, "closed", False):
        raise InputError(f"{name}: the file has been closed")
    try:
        data = _rest_of(path)
    except UnicodeError:
        raise InputError(f"{name}: this is not text in its encoding: open it with 'rb'") from None
    return data.encode("utf-8", "replace") if isinstance(data, str) else bytes(data)


def _rest_of(file: Any) -> str | bytes:
    """A file is left where it stood, so that a notebook's cell can be run again."""
    try:
        start = file.tell() if file.seekable() else None
    except (AttributeError, OSError):
        start = None
    data = file.read(MAX_BYTES + 1)
    if start is None:
        # A pipe may give its contents in several pieces.
        pieces, size = [data], len(data)
        while pieces[-1] and size <= MAX_BYTES:
            pieces.append(file.read(MAX_BYTES + 1 - size))
            size += len(pieces[-1])
        return data[:0].join(pieces)
    if not data:  # It has just been written, or read to its end.
        file.seek(0)
        data = file.read(MAX_BYTES + 1)
    file.seek(start)
    return data


def _unpacked(data: bytes, module: str, name: str) -> bytes:
    codec = importlib.import_module(module)
    try:
        with codec.open(io.BytesIO(data)) as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error, getattr(codec, "LZMAError", OSError)) as error:
        raise InputError(f"{name}: the compressed file is damaged ({error})") from None
    _check_size(data, name, " once it is unpacked")
    return data


def not_a_table(name: str, kind: str) -> InputError:
    cause = f"this is {kind}, which is neither a text table nor a workbook"
    return InputError(f"{name}: {cause}. Save the table as CSV")


def refuse_foreign_bytes(data: bytes, name: str) -> None:
    """Name a binary format that is not read."""
    for kind, signature in _FOREIGN.items():
        if re.match(signature, data):
            raise not_a_table(name, kind)


def refuse_foreign_text(text: str, name: str) -> None:
    """Name a text format that is not read. Some programs give a web page the suffix .xls."""
    if _JSON.match(text) and text[-100:].rstrip().endswith(("]", "}")):
        raise not_a_table(name, "a JSON file")
    if markup := _MARKUP.match(text):
        raise not_a_table(name, "an XML file" if markup[1] else "an HTML page")
