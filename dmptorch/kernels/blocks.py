"""Inverting many small symmetric matrices.

LAPACK's rounding depends on its number of threads, which sampling would magnify, and its idle threads spin on the
cores that the other kernels need.
"""

from __future__ import annotations

import numpy as np

from dmptorch.kernels.jit import helper, kernel
from dmptorch.kernels.lanes import WIDTH, Pointer, address, load, skip, store

_RIDGE = 1e-10  # relative, which keeps a matrix invertible when rounding makes it singular
_PIVOTS = 4  # that one pass over the matrix eliminates


@helper
def _eliminate(matrix: Pointer, size: int, first: int, least: Pointer) -> None:
    """Eliminate the pivots from `first` on, among their own rows and then from all others. `least` bounds each."""
    stop = min(first + _PIVOTS, size)
    for k in range(first, stop):
        pivot_row = skip(matrix, k * size)
        factor = 1.0 / max(pivot_row[k], least[k])
        pivot_row[k] = 1.0
        for j in range(size):
            pivot_row[j] *= factor
        for i in range(first, stop):
            if i != k:
                row = skip(matrix, i * size)
                factor, row[k] = row[k], 0.0
                for j in range(size):
                    row[j] -= factor * pivot_row[j]
    one, two = skip(matrix, first * size), skip(matrix, min(first + 1, stop - 1) * size)
    three, four = skip(matrix, min(first + 2, stop - 1) * size), skip(matrix, (stop - 1) * size)
    whole = size - size % WIDTH
    for i in range(size):
        if first <= i < stop:
            continue
        row = skip(matrix, i * size)
        a = row[first]
        b = row[first + 1] if first + 1 < stop else 0.0
        c = row[first + 2] if first + 2 < stop else 0.0
        d = row[first + 3] if first + 3 < stop else 0.0
        for k in range(first, stop):
            row[k] = 0.0
        for j in range(0, whole, WIDTH):
            rest = load(skip(row, j)) - load(skip(one, j)) * a - load(skip(two, j)) * b
            store(skip(row, j), rest - load(skip(three, j)) * c - load(skip(four, j)) * d)
        for j in range(whole, size):
            row[j] = row[j] - one[j] * a - two[j] * b - three[j] * c - four[j] * d


@kernel
def invert(lower: np.ndarray, scale: np.ndarray, added: np.ndarray, out: np.ndarray) -> None:
    """Write the inverses of `scale * matrix * scale + diag(added)`, given the lower triangles `[B, n, n]`.

    This is Gauss-Jordan elimination in place, which needs no pivoting as the matrices are positive definite.
    """
    count, size, _ = lower.shape
    for block in range(count):
        matrix = out[block]
        for i in range(size):
            for j in range(i + 1):
                matrix[i, j] = matrix[j, i] = lower[block, i, j] * scale[block, i] * scale[block, j]
            matrix[i, i] = matrix[i, i] * (1 + _RIDGE) + added[block, i]
        for first in range(0, size, _PIVOTS):
            _eliminate(address(matrix), size, first, address(added[block]))
