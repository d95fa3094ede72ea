"""Sparse adjacency matrices: MatrixMarket and scipy's `.npz`. An entry in row `k`, column `i` is the edge `k -> i`."""

from __future__ import annotations

import io
import re
import zipfile
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import count, is_count
from dmptorch.io.listing import IGNORED_VALUES, Listing, check_size, numbered

_BANNER = re.compile(
    r"\s*%+MatrixMarket\s+matrix\s+(coordinate|array)\s+(pattern|integer|real|double)\s+"
    r"(general|symmetric|skew-symmetric)\b",
    re.IGNORECASE,
)
_CONTENT = re.compile(r"^[ \t]*[^%\s].*", re.MULTILINE)
_MAX_NPZ_BYTES = 2**32


def from_entries(labels: list[str], index: np.ndarray, values: np.ndarray, directed: bool, notes: list[str]) -> Listing:
    """The entries that are not zero."""
    kept = values != 0
    if not kept.all():
        notes.append(f"Left out {count((~kept).sum(), 'stored zero')}.")
    if (values[kept] != 1).any():
        notes.append(IGNORED_VALUES)
    index = index[:, kept]
    above, below = (index[0] < index[1]).any(), (index[0] > index[1]).any()
    doubt = None
    if directed and above != below:
        doubt = "The matrix is triangular; if it stands for a symmetric one, give --undirected."
    return Listing(labels, index, directed, notes, doubt)


def read_matrix_market(text: str, path: PathLike) -> Listing:
    """The size is checked first, and a bad entry is named by its line."""
    if not (banner := _BANNER.match(text)):
        raise InputError(
            f"{path} starts with {text.lstrip().partition(chr(10))[0][:80]!r}; give a banner for real, integer or "
            "pattern entries, such as '%%MatrixMarket matrix coordinate pattern symmetric'"
        )
    layout, kind, symmetry = (word.lower() for word in banner.groups())
    sparse = layout == "coordinate"
    header = _CONTENT.search(text, banner.end())
    sizes = header[0].split() if header else []
    if header is None or len(sizes) != 2 + sparse or not all(map(is_count, sizes)):
        wanted = "rows, columns and entries" if sparse else "rows and columns"
        raise InputError(f"{path}: the line of sizes is {' '.join(sizes)[:80]!r}; give the numbers of {wanted}")
    size = _square(path, (int(sizes[0]), int(sizes[1])))
    skipped = int(symmetry == "skew-symmetric")
    entries = int(sizes[2]) if sparse else size**2 if symmetry == "general" else size * (size + 1 - 2 * skipped) // 2
    check_size(path, edges=entries)

    body, width = text[header.end() :], 2 + (kind != "pattern") if sparse else 1
    cells = _cells(body, width)
    good = ~np.isnan(cells).any(axis=1)
    if sparse:
        good &= ((cells[:, :2] >= 1) & (cells[:, :2] <= size) & (cells[:, :2] == np.floor(cells[:, :2]))).all(axis=1)
    if not good.all():
        found = next(match for number, match in enumerate(_CONTENT.finditer(body)) if not good[number])
        line = text.count("\n", 0, header.end() + found.start()) + 1
        wanted = f"a row and a column from 1 to {size}{', then a number' * (width == 3)}" if sparse else "one number"
        raise InputError(f"{path}, line {line}: the entry is {found[0].strip()[:80]!r}; give {wanted}")
    if len(cells) != entries:
        raise InputError(f"{path} declares {entries:,} entries and has {len(cells):,}; check that it is whole")

    if sparse:
        index, values = cells[:, :2].T.astype(np.int64) - 1, cells[:, 2] if width == 3 else np.ones(entries)
    else:  # column by column
        places = np.divmod(np.arange(entries), size) if symmetry == "general" else np.triu_indices(size, skipped)
        index, values = np.stack(places)[::-1, cells[:, 0] != 0], cells[cells[:, 0] != 0, 0]
    return from_entries(numbered(size, 1), index, values, symmetry == "general", [])


def _cells(body: str, width: int) -> np.ndarray:
    """A row of numbers for each line of content, with NaN where one is missing or malformed."""
    if not _CONTENT.search(body):
        return np.zeros((0, width))
    try:
        cells = np.loadtxt(io.StringIO(body), comments="%", ndmin=2)
        if cells.shape[1] == width:
            return cells
    except ValueError:
        pass
    rows = (line.partition("%")[0].split() for line in _CONTENT.findall(body))
    words = pd.Series([word for row in rows for word in (row if len(row) == width else ["?"] * width)])
    return pd.to_numeric(words, errors="coerce").to_numpy(float).reshape(-1, width)


def is_npz(data: bytes) -> bool:
    """Whether this is a zip of arrays, and so not a workbook."""
    if not data.startswith(b"PK\x03\x04"):
        return False
    length = int.from_bytes(data[26:28], "little")  # of the first member's name, which follows its 30-byte header
    return data[30 : 30 + length].endswith(b".npy")


def read_npz(data: bytes, path: PathLike) -> Listing:
    from scipy import sparse

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if (unpacked := sum(member.file_size for member in archive.infolist())) > _MAX_NPZ_BYTES:
                raise InputError(f"{path} unpacks to {unpacked:,} bytes, and the limit is {_MAX_NPZ_BYTES:,}; check it")
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            size = _square(path, arrays["shape"].tolist())
        matrix = sparse.load_npz(io.BytesIO(data))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)  # converting trusts the indices
        entries = matrix.tocoo()
        unknown = np.isnan(entries.data)
    except InputError:
        raise
    except Exception as error:  # zipfile, NumPy and scipy each have their own
        raise InputError(
            f"{path} is not a scipy sparse matrix ({error}); write it with scipy.sparse.save_npz"
        ) from error
    index = np.stack([entries.row, entries.col])
    if unknown.any():
        raise InputError(f"{path}: the entry at {index[:, unknown.argmax()].tolist()} is nan; give 0 for no edge")
    return from_entries(numbered(size, 0), index, entries.data, True, [])


def _square(path: PathLike, shape: Any) -> int:
    check_size(path, nodes=max(shape))
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"{path} holds a matrix of shape {list(shape)}; give a square one, with a row for each node")
    return int(shape[0])
