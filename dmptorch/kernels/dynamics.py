"""A process as the kernels take it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class DynamicsArrays(NamedTuple):
    """The tensors of `inference.dynamics.Dynamics`, as contiguous float64 arrays."""

    hazard: np.ndarray  # [E, R, K]
    background: np.ndarray  # [N] or empty
    recovery: np.ndarray  # [N] or empty
