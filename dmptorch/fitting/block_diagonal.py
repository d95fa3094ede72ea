"""A block-diagonal information matrix: parameters that the data confuse with one another share a block."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dmptorch.data.wiring import pointers
from dmptorch.kernels.blocks import invert
from dmptorch.kernels.jit import in_threads, shares

MAX_BLOCK = 400  # parameters; a pack's products cost its square, and soon more than the messages
_JITTER = 1e-6  # relative, which makes up for the rounding of an inverse
_WORK_PER_TASK = 1e6  # multiplications, which repay handing them to a thread


def cluster(load: np.ndarray, links: np.ndarray, most: int) -> np.ndarray:
    """A cluster for each item, merged along `links [2, L]` in their order while its load stays within `most`."""
    parent, loads = list(range(len(load))), load.tolist()

    def root(item: int) -> int:
        while parent[item] != item:
            parent[item] = parent[parent[item]]
            item = parent[item]
        return item

    for one, two in zip(*links.tolist(), strict=True):
        one, two = root(one), root(two)
        if one != two and loads[one] + loads[two] <= most:
            parent[two] = one
            loads[one] += loads[two]
    return np.array([root(item) for item in range(len(parent))], dtype=np.int64)


class Blocks:
    """Renumbers parameters so that blocks are consecutive and those of one size adjoin.

    Attributes:
        order: the original number of each parameter.
        block, row: as in `ScoreMap`.
        cut: how many parameters are in blocks that were too large, and were cut into pieces.
    """

    def __init__(self, label: np.ndarray) -> None:
        order = np.argsort(label, kind="stable")
        place = np.arange(len(label)) - np.searchsorted(label[order], label[order])
        piece = np.cumsum(place % MAX_BLOCK == 0) - 1
        self.cut = int(MAX_BLOCK * (place == MAX_BLOCK).sum() + (place >= MAX_BLOCK).sum())
        sizes = np.bincount(piece)
        self.order = order[np.argsort(sizes[piece], kind="stable")]
        sizes = np.sort(sizes)
        self.block = np.repeat(np.arange(len(sizes)), sizes)
        self.row = pointers(sizes[self.block])[:-1] - pointers(sizes)[self.block]
        self._classes = list(zip(*(array.tolist() for array in np.unique(sizes, return_counts=True)), strict=True))

    @property
    def diagonal(self) -> np.ndarray:
        """The places of the diagonal in the flat blocks."""
        return self.row + np.arange(len(self.row))

    def _batches(self, flat: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """For each size, the parameters in blocks of that size, and those blocks."""
        first = start = 0
        for size, count in self._classes:
            yield slice(first, first + count * size), flat[start : start + count * size**2].reshape(count, size, size)
            first += count * size
            start += count * size**2

    def inverse(self, lower: np.ndarray, scale: np.ndarray, added: np.ndarray) -> np.ndarray:
        """The flat inverse of `scale * matrix * scale + diag(added)`, from the matrix's lower triangles."""
        out = np.empty_like(lower)
        tasks = []
        for (rows, triangles), (_, inverses) in zip(self._batches(lower), self._batches(out), strict=True):
            count, size, _ = triangles.shape
            arrays = triangles, scale[rows].reshape(count, size), added[rows].reshape(count, size), inverses
            tasks += [[array[low:high] for array in arrays] for low, high in shares(count, size**3, _WORK_PER_TASK)]
        list(in_threads(lambda arrays: invert(*arrays), tasks))
        return out

    def correlated(self, flat: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """From independent standard normals `[draws, parameters]` to those whose covariance is `flat`."""
        out = np.empty_like(normals)
        for rows, matrix in self._batches(flat):
            jitter = np.eye(matrix.shape[-1]) * _JITTER * matrix
            root = np.linalg.cholesky((matrix + matrix.swapaxes(1, 2)) / 2 + jitter)
            own = normals[:, rows].reshape(len(normals), len(matrix), -1).transpose(1, 2, 0)
            out[:, rows] = (root @ own).transpose(2, 0, 1).reshape(len(normals), -1)
        return out

    def times(self, flat: np.ndarray, vector: np.ndarray) -> np.ndarray:
        out = np.empty_like(vector)
        for rows, matrix in self._batches(flat):
            out[rows] = np.einsum("bij,bj->bi", matrix, vector[rows].reshape(len(matrix), -1)).ravel()
        return out
