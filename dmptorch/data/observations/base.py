"""What every kind of observation provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np


class Observation(ABC):
    """The likelihood of one node's record, for each true time of its activation.

    A record is an interval `first..last` in a cascade that was watched before `end`. A node with no event has the
    record `end..end`. All arguments are arrays that broadcast together.
    """

    errs: ClassVar[bool]
    """Whether the true time can lie outside the record. If not, the likelihood is 1 inside it and 0 elsewhere."""

    @abstractmethod
    def true_end(self, end: np.ndarray) -> np.ndarray:
        """The true time from which all later ones give the same records, and so count as "not active yet"."""

    @abstractmethod
    def true_range(self, first: np.ndarray, last: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The earliest and the latest true time that can give the record."""

    @abstractmethod
    def likelihood(self, time: np.ndarray, first: np.ndarray, last: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The chance of the record, if the node truly activated at `time`."""
