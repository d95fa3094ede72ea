"""Cases that are known to have been infected outside the network."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmptorch.data.observations.rows import Rows


@dataclass(frozen=True, eq=False)
class Imports(Rows):
    """Such a node escapes all else until it activates, and then begins as a source does, which is taken as given."""

    TYPES = (np.int32,)

    def until(self, end: np.ndarray) -> Imports:
        return self

    def later(self, steps: int) -> Imports:
        return self
