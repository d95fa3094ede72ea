"""Inverting many small symmetric matrices.

LAPACK's rounding depends on its number of threads, which sampling would magnify, and its idle threads spin on the
cores that the other kernels need.
"""

from __future__ import annotations

import numpy as np

from dmptorch.kernels.jit import kernel

_RIDGE = 1e-10  # relative, which keeps a matrix invertible when rounding makes it singular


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
        for k in range(size):
            pivot_row = matrix[k]
            factor = 1.0 / max(pivot_row[k], added[block, k])
            pivot_row[k] = 1.0
            for j in range(size):
                pivot_row[j] *= factor
            for i in range(size):
                if i != k:
                    row = matrix[i]
                    factor = row[k]
                    row[k] = 0.0
                    for j in range(size):
                        row[j] -= factor * pivot_row[j]
