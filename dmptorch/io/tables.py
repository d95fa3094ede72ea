"""Text tables, in and out."""

from __future__ import annotations

import csv
import sys
from pathlib import Path

import pandas as pd

from dmptorch.data.errors import InputError
from dmptorch.io.atomic import PathLike, replacing


def read_rows(path: PathLike) -> pd.DataFrame:
    """The cells of a table as text, indexed by line number, without comment lines and empty ones."""
    try:
        lines = Path(path).read_text(encoding="utf-8-sig").splitlines()
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text; save it as that") from error
    kept = {number: line for number, line in enumerate(lines, 1) if line.strip() and line[0] not in "#%"}
    if not kept:
        raise InputError(f"{path} is empty; check the path")
    mark = next((mark for mark in ",\t;" if mark in next(iter(kept.values()))), None)
    rows = csv.reader(kept.values(), delimiter=mark) if mark else (line.split() for line in kept.values())
    return pd.DataFrame([[cell.strip() or None for cell in row] for row in rows], index=list(kept), dtype=object)


def read_table(path: PathLike) -> pd.DataFrame:
    rows = read_rows(path)
    return rows.iloc[1:].set_axis([str(name).lower() for name in rows.iloc[0]], axis=1)


def write_table(frame: pd.DataFrame, path: PathLike | None) -> None:
    """As CSV, to stdout if there is no path."""
    if path is None:
        frame.to_csv(sys.stdout, index=False)
        return
    with replacing(path) as stream:
        frame.to_csv(stream, index=False)
