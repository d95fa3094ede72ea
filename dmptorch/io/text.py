"""From the bytes of a file to its text."""

from __future__ import annotations

import codecs
import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dmptorch.data.errors import InputError
from dmptorch.io.atomic import PathLike

MAX_BYTES = 2**29  # of a file that is held whole, once unpacked
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark begins the same
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@contextmanager
def unpacked(path: PathLike) -> Iterator[Any]:
    """A stream of the file's bytes, through gzip if they begin as gzip does."""
    with open(path, "rb") as stream:
        try:
            yield gzip.GzipFile(fileobj=stream) if stream.peek(2)[:2] == b"\x1f\x8b" else stream
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise InputError(f"{path} is a damaged gzip file ({error}); copy or pack it again") from error


def read_bytes(path: PathLike) -> bytes:
    blocks: list[bytes] = []
    size = 0
    with unpacked(path) as stream:
        while block := stream.read(2**24):
            blocks.append(block)
            if (size := size + len(block)) > MAX_BYTES:
                raise too_large(path)
    return b"".join(blocks)


def too_large(path: PathLike) -> InputError:
    return InputError(
        f"{path} unpacks to more than {MAX_BYTES >> 20} MiB; split it, or give cascades as a long CSV or Parquet table"
    )


def encoding(data: bytes) -> str:
    """The encoding of a file that begins with `data`."""
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    even, odd = data[0:400:2], data[1:400:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 8:
            return name
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)  # which allows a character cut short at the end
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def decode(data: bytes, path: PathLike) -> str:
    """Text whose lines all end in a line feed."""
    name = encoding(data)
    for attempt in (name, "cp1252") if name == "utf-8" else (name,):
        try:
            text = data.decode(attempt)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8 CSV, or a table as xlsx")
