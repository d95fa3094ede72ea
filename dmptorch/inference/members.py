"""A batch of graphs as one graph."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Members(NamedTuple):
    """The graphs of a disjoint union, each with its nodes and edges in one run. A cascade runs on only one of them."""

    of_node: np.ndarray  # [N]
    of_cascade: np.ndarray  # [M]
    first_node: np.ndarray  # [graphs]
    first_edge: np.ndarray  # [graphs]
    source_chance: np.ndarray  # [N], as each graph's own cascades decide it
