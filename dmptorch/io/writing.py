"""Writing tables as delimited text, xlsx or Parquet."""

from __future__ import annotations

import gzip
import io
import re
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from dmptorch.io.atomic import PathLike, replacing
from dmptorch.io.delimited import UNSAFE
from dmptorch.io.sheets import write_workbook

_SIGNED = re.compile(r"[+-]\d+(\.\d+)?")


def write_table(frame: pd.DataFrame, path: PathLike | None) -> None:
    """As CSV, or what the suffix says: .tsv, .xlsx, .parquet, and .gz after a text one. No path means stdout."""
    if path is None:
        _print(_inert(frame))
        return
    name = Path(path).name.lower()
    with replacing(path) as stream:
        if name.endswith(".xlsx"):
            write_workbook(frame, stream)
        elif name.endswith(".parquet"):
            mixed = {column: "string" for column, kind in frame.dtypes.items() if pd.api.types.is_object_dtype(kind)}
            frame.astype(mixed).to_parquet(stream, index=False)
        else:
            options = {"index": False, "sep": "\t" if name.removesuffix(".gz").endswith(".tsv") else ","}
            if name.endswith(".gz"):
                with gzip.GzipFile("", "wb", 6, stream, mtime=0) as packed:
                    _inert(frame).to_csv(packed, **options)
            else:
                _inert(frame).to_csv(stream, **options)


def _print(frame: pd.DataFrame) -> None:
    """A file or a pipe gets UTF-8 whatever the locale, and no line end is translated twice."""
    stream = sys.stdout
    if isinstance(stream, io.TextIOWrapper) and not stream.isatty():
        stream.flush()
        frame.to_csv(stream.buffer, index=False, mode="wb", encoding="utf-8")
    else:
        frame.to_csv(stream, index=False, lineterminator="\n")
    stream.flush()


def _inert(frame: pd.DataFrame) -> pd.DataFrame:
    """With an apostrophe before each text that would be taken for a formula or a comment."""

    def guard(value: Any) -> Any:
        unsafe = isinstance(value, str) and UNSAFE.match(value) and not _SIGNED.fullmatch(value)
        return f"'{value}" if unsafe else value

    frame = frame.rename(columns=guard)
    for position, (_, column) in enumerate(frame.items()):
        if not pd.api.types.is_numeric_dtype(column) and any(guard(value) is not value for value in column.unique()):
            frame.isetitem(position, pd.Series([guard(value) for value in column], column.index, object))
    return frame
