"""From a file, packed or not, to its bytes and its text."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

from dmptorch.data.errors import InputError, some
from dmptorch.io.atomic import PathLike

MAX_BYTES = 2**29  # of a file that is held whole, once unpacked
BLOCK = 2**21  # bytes or characters that are read at a time
ZIP, PARQUET = b"PK\x03\x04", b"PAR1\x15"
_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ\x00": lzma}
_NOT_DATA = re.compile(r"(^|/)(__MACOSX/|\.|(readme|licen[cs]e|citation)[^/]*$)|/$", re.IGNORECASE)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark begins the same
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


class File:
    """A file's content, which can be read more than once. That of a pipe is held in memory."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self.held: bytes | None = None
        if not os.path.isfile(path):
            with open(path, "rb") as stream:
                self.held = self._whole(stream)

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
        with self.open() as stream:
            return self._whole(stream)

    def text(self) -> str:
        parts, size = [], 0
        for part in self.texts():
            parts.append(part)
            if (size := size + len(part)) > MAX_BYTES:
                raise too_large(self.path)
        return "".join(parts)

    def texts(self) -> Iterator[str]:
        """The text in blocks of whole lines. Lines end in a line feed, and accents are joined to their letters."""
        problem = f"{self.path} is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8 CSV, or a table as xlsx"
        with self.open() as stream:
            reader = io.TextIOWrapper(stream, self._encoding)
            try:
                while block := reader.read(BLOCK):
                    block += reader.readline(MAX_BYTES)
                    if len(block) > MAX_BYTES:
                        raise too_large(self.path)
                    if "\0" in block:
                        raise InputError(f"{problem} (it holds a NUL character)")
                    yield unicodedata.normalize("NFC", block.replace("\ufeff", ""))
            except UnicodeError as error:
                raise InputError(problem) from error

    @cached_property
    def _encoding(self) -> str:
        if stated := _stated_encoding(self.head):
            return stated
        decoder = codecs.getincrementaldecoder("utf-8")()
        is_ascii = True
        with self.open() as stream:
            try:
                while block := stream.read(BLOCK):
                    is_ascii &= decoder.decode(block).isascii()
                decoder.decode(b"", final=is_ascii)  # UTF-8 that is cut off in a letter stays that, and is refused
            except UnicodeDecodeError:
                return "cp1252"
        return "utf-8"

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

    def _whole(self, stream: Any) -> bytes:
        blocks, size = [], 0
        while block := stream.read(BLOCK):
            blocks.append(block)
            if (size := size + len(block)) > MAX_BYTES:
                raise too_large(self.path)
        return b"".join(blocks)


def too_large(path: PathLike) -> InputError:
    return InputError(
        f"{path} unpacks to more than {MAX_BYTES >> 20} MiB; split it, or give cascades as a long CSV or Parquet table"
    )


def _stated_encoding(head: bytes) -> str | None:
    """That of a byte-order mark, of the zero bytes in UTF-16, or of an XML declaration."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    even, odd = head[0:400:2], head[1:400:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 8:
            return name
    if declared := re.match(rb"""\s*<\?xml[^>]*encoding\s*=\s*["'](?!(?i:utf|(us-)?ascii))([\w.-]+)""", head):
        with suppress(LookupError, UnicodeError):
            b"<".decode(name := declared[2].decode())
            return name
    return None
