"""From a file, packed or not, to its bytes and its text."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from bs4 import UnicodeDammit

from dmptorch.data.errors import InputError, some
from dmptorch.io.atomic import PathLike

MAX_BYTES = 2**29  # of a file that is held whole, once unpacked
BLOCK = 2**21  # bytes or characters that are read at a time
ZIP, PARQUET = b"PK\x03\x04", b"PAR1\x15"
_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ\x00": lzma}
_NOT_DATA = re.compile(r"(^|/)(__MACOSX/|\.|(readme|licen[cs]e|citation)[^/]*$)|/$", re.IGNORECASE)
_LONGEST_LINE = 2**26  # characters of a file that is not held whole
_ENCODING_SAMPLE = 2**24  # bytes
_BEYOND_ASCII = bytes(range(128, 256))


class File:
    """A file's content, which can be read more than once. That of a pipe is held in memory."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self.held: bytes | None = None
        if not os.path.isfile(path):
            with open(path, "rb") as stream:
                self.held = stream.read(MAX_BYTES + 1)
            if len(self.held) > MAX_BYTES:
                raise too_large(path)

    @contextmanager
    def open(self) -> Iterator[Any]:
        """A stream of the bytes, out of any gzip, bzip2, xz or zip packing."""
        with open(self.path, "rb") if self.held is None else io.BytesIO(self.held) as raw:
            begin = raw.read(10)
            raw.seek(0)
            packer = next((packer for magic, packer in _PACKERS.items() if re.match(magic, begin)), None)
            if packer is None and not begin.startswith(ZIP):
                yield raw
                return
            try:
                yield packer.open(raw) if packer else self._only_member(raw)
            except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
                raise InputError(f"{self.path} cannot be unpacked ({error}); copy or pack it again") from error

    @cached_property
    def head(self) -> bytes:
        with self.open() as stream:
            return stream.read(1000)

    @property
    def is_text(self) -> bool:
        return not self.head.startswith((ZIP, PARQUET))

    def read(self) -> bytes:
        self.require_size()
        with self.open() as stream:
            return stream.read()

    def text(self) -> str:
        self.require_size()
        return "".join(self.texts(MAX_BYTES))

    def require_size(self, most_lines: int | None = None) -> None:
        """At most `MAX_BYTES`, or else so many lines. Nothing is kept or decoded, so a refusal comes quickly."""
        size = 0
        with self.open() as stream:
            while block := stream.read(BLOCK):
                if most_lines is None and (size := size + len(block)) > MAX_BYTES:
                    raise too_large(self.path)
                if most_lines is not None and (size := size + _line_feeds(block)) > most_lines:
                    raise InputError(f"{self.path} has more than {most_lines:,} lines; split it")

    def texts(self, longest_line: int = _LONGEST_LINE) -> Iterator[str]:
        """The text in blocks of whole lines. Lines end in a line feed, and accents are joined to their letters."""
        with self.open() as stream:
            reader = io.TextIOWrapper(stream, self._encoding)
            try:
                while block := reader.read(BLOCK):
                    if "\0" in block:
                        raise self._not_text(" (it holds a NUL character)")
                    if len(rest := reader.readline(longest_line)) == longest_line:
                        raise InputError(f"{self.path} has a line of over {longest_line >> 20} MiB; check the file")
                    yield unicodedata.normalize("NFC", (block + rest).replace("\ufeff", ""))
            except UnicodeError as error:
                raise self._not_text() from error

    @cached_property
    def beginning(self) -> str:
        """The first block of text, if it is text."""
        if not self.is_text:
            return ""
        with self.open() as stream:
            return io.TextIOWrapper(stream, self._encoding, "replace").read(BLOCK).removeprefix("\ufeff")

    @cached_property
    def _encoding(self) -> str:
        with self.open() as stream:
            sample = stream.read(_ENCODING_SAMPLE) or b" "
        if len(sample) == _ENCODING_SAMPLE:  # it may end inside a letter
            sample = sample.rstrip(_BEYOND_ASCII)
        encoding = UnicodeDammit(sample, user_encodings=["utf-8", "windows-1252"]).original_encoding or ""
        if not encoding.startswith(("utf-", "windows-1252")):
            raise self._not_text()
        return encoding

    def _not_text(self, reason: str = "") -> InputError:
        return InputError(
            f"{self.path} is not text in UTF-8, UTF-16 or Windows-1252{reason}; save it as UTF-8 CSV, or as xlsx"
        )

    def _only_member(self, raw: Any) -> Any:
        """Workbooks and NumPy's files are zip archives too, and stay whole."""
        try:
            archive = zipfile.ZipFile(raw)
            names = [name for name in archive.namelist() if not _NOT_DATA.search(name)]
            if "[Content_Types].xml" in names or any(name.endswith(".npy") for name in names):
                raw.seek(0)
                return raw
            if len(names) == 1:
                return archive.open(names[0])
        except ValueError as error:
            raise zipfile.BadZipFile(error) from error
        if "mimetype" in names:
            raise InputError(f"{self.path} is an OpenDocument file, which is not read; save it as xlsx or CSV")
        raise InputError(f"{self.path} is a zip archive of {len(names)} files ({some(names)}); unpack it, and give one")


def too_large(path: PathLike) -> InputError:
    return InputError(
        f"{path} unpacks to more than {MAX_BYTES >> 20} MiB; split it, or give cascades as a long CSV or Parquet table"
    )


def _line_feeds(block: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
