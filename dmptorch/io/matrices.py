"""Sparse adjacency matrices: MatrixMarket and scipy's `.npz`. An entry in row `k`, column `i` is the edge `k -> i`."""

from __future__ import annotations

import io
import zipfile
from typing import Any

import numpy as np

from dmptorch.data.errors import InputError
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import count
from dmptorch.io.listing import IGNORED_VALUES, Listing, check_size, numbered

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
    """The declared size is checked first."""
    from scipy import sparse
    from scipy.io import mminfo, mmread

    data = f"%%MatrixMarket {text.split(maxsplit=1)[-1] if text.strip() else ''}\n".encode()
    try:
        rows, columns, entries, layout, _, symmetry = mminfo(io.BytesIO(data))
        size = _square(path, (rows, columns))
        check_size(path, edges=entries)
        if entries > len(data):
            raise ValueError(f"it declares {entries:,} entries, and is too short for them")
        matrix = sparse.coo_array(mmread(io.BytesIO(data)))
    except InputError:
        raise
    except (ValueError, OverflowError, RuntimeError) as error:
        raise InputError(f"{path} is not valid MatrixMarket ({error}); mend it, or export it again") from error
    is_directed = symmetry == "general"
    if layout == "coordinate":  # the mirror images of a symmetric matrix follow the file's own entries
        kept = np.arange(entries)
    else:
        kept = np.lexsort((matrix.row, matrix.col))
        kept = kept[is_directed | (matrix.row >= matrix.col)[kept]]
    if np.isnan(matrix.data).any():
        raise InputError(f"{path} has an entry that is nan; give 0 for no edge")
    return from_entries(
        numbered(size, 1), np.stack([matrix.row, matrix.col])[:, kept], matrix.data[kept], is_directed, []
    )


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
