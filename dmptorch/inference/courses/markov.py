"""The exact posterior of small loopy units, such as households."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dmptorch.inference.courses.base import CourseEngine, flat_chances
from dmptorch.inference.courses.layout import Layout
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.courses import markov
from dmptorch.kernels.sums import Sums

_MOST_ITEMS = 40  # in a unit that is measured; with more, only a history that is all but known would be cheap
_PER_TRANSITION = 1.5  # operations


class MarkovChain(CourseEngine):
    """The joint state of a unit's items is a Markov chain, so the forward-backward algorithm sums over all histories.

    The cost grows as the product of the numbers of states that each item can have in a step.

    Args:
        costs: of the layout's units, as `markov_costs` gives them.
    """

    def __init__(self, layout: Layout, costs: np.ndarray) -> None:
        super().__init__(layout)
        self._costs = costs

    @property
    def costs(self) -> np.ndarray:
        return self._costs

    @cached_property
    def sizes(self) -> np.ndarray:
        return _measure(self.layout, np.arange(len(self.layout)))

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        return self._solve(dynamics, query, np.uint64(0), np.zeros((0, 0, 3), dtype=np.int64))

    def draw(self, dynamics: Dynamics, histories: np.ndarray, key: np.uint64) -> None:
        """Fill `histories [count, items, 3]` with exact draws, except in a unit that is impossible."""
        self._solve(dynamics, Query(), key, histories)

    def _solve(self, dynamics: Dynamics, query: Query, key: np.uint64, histories: np.ndarray) -> Posterior:
        units, cells, chance = self.layout.units, self.cells_for(query), flat_chances(dynamics)
        weights = self.weights_for(query)

        def solve(chosen: np.ndarray, sums: Sums, changes: np.ndarray, outcomes: np.ndarray) -> None:
            _, states, successors = self.sizes[chosen].max(axis=0).astype(np.int64).tolist()
            room = _room(self.layout, chosen, states, successors)
            markov.solve(units, cells, chance, chosen, weights, room, sums, changes, outcomes, key, histories)

        return self.summed(dynamics, query, solve)


def _measure(layout: Layout, chosen: np.ndarray) -> np.ndarray:
    """`[chosen, 3]`, as the kernel gives them for any chances, or infinite for a unit that is plainly too large."""
    sizes = np.full((len(chosen), 3), np.inf)
    is_small = np.diff(layout.units.ptr)[chosen] <= _MOST_ITEMS
    if is_small.any():
        found, cells = np.empty((is_small.sum(), 3)), layout.cells._replace(stride=0)
        chance = np.full(layout.setting.structure.first_cells["source"] + layout.setting.topology.num_nodes, 0.5)
        markov.measure(layout.units, cells, chance, chosen[is_small], _room(layout, chosen[is_small], 1, 1), found)
        sizes[is_small] = found
    return sizes


def markov_costs(layout: Layout, chosen: np.ndarray) -> np.ndarray:
    return _PER_TRANSITION * _measure(layout, chosen)[:, 0]


def _room(layout: Layout, chosen: np.ndarray, states: int, successors: int) -> markov.Room:
    units, cells = layout.units, layout.cells
    end, items = int(units.end[chosen].max()), int(np.diff(units.ptr)[chosen].max())
    stages = 2 + cells.latent_ages + max(cells.ages, cells.recovery_ages)
    return markov.Room(
        branch=np.empty((end + 1, items, stages, 2)),
        slot=np.empty((end + 1, items, stages), dtype=np.int64),
        listed=np.empty((end + 1, items, stages + 1), dtype=np.int64),
        first=np.empty(end + 2, dtype=np.int64),
        looks=np.empty(4 * end),
        weights=np.empty((2, states)),
        successor=np.empty(successors, dtype=np.int64),
        successor_weight=np.empty(successors),
        stage=np.empty((2, items), dtype=np.int64),
        own=np.empty((items, 3)),
        taken=np.empty((items, stages + 1, 2)),
        tried=np.empty((int(np.diff(units.port_ptr[units.ptr])[chosen].max()), cells.ages, 3)),
    )
