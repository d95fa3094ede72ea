"""A process as the kernels take it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.data.contacts import Calendar
from dmptorch.kernels.jit import helper
from dmptorch.kernels.lanes import Pointer


class DynamicsArrays(NamedTuple):
    """The tensors of `inference.dynamics.Dynamics`, as contiguous float64 arrays."""

    hazard: np.ndarray  # [E, R, K]
    background: np.ndarray  # [N * B], each node's rows in turn, or empty
    recovery: np.ndarray  # [N] or empty
    infectious: np.ndarray  # [D] or empty
    latent: np.ndarray  # [L] or empty
    calendar: Calendar


@helper
def search(steps: Pointer, low: int, high: int, step: int) -> int:
    """The first place in `low..high` at which the sorted `steps` reach `step`."""
    while low < high:
        middle = (low + high) // 2
        if steps[middle] < step:
            low = middle + 1
        else:
            high = middle
    return low
