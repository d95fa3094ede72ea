"""The exact posterior of small components, such as households, over any horizon."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from dmptorch.data.wiring import pointers, spans
from dmptorch.inference.components.base import ComponentEngine, runs_of
from dmptorch.inference.components.layout import Components
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.automata import exact
from dmptorch.kernels.automata.arrivals import Workspace
from dmptorch.kernels.automata.tables import Process
from dmptorch.kernels.automata.tally import FINDINGS, Tally
from dmptorch.kernels.jit import in_threads

_MOST_MEMBERS = 200  # of a block that is measured; with more, only a history that is all but known would be cheap
_MOST_HELD = 2e7  # joint states over all steps, or successors of one, at 16 bytes each
_PER_MEMBER, _PER_PORT = 8, 3  # operations in each joint state, beside one for each of its successors


class Blocks:
    """Some blocks of items, as in `exact.Blocks`, with what it takes to sum over each.

    Attributes:
        costs: infinite for a block that is too large to hold.
    """

    def __init__(self, components: Components, ptr: np.ndarray, members: np.ndarray) -> None:
        self.components, self.tables = components, exact.Blocks(ptr, members)
        self._count, self._first = np.diff(ptr), members[ptr[:-1]]
        summaries, block = components.summaries, np.repeat(np.arange(len(self._count)), self._count)
        self._ports = np.bincount(block, components.degree[members], len(self._count))
        self._arcs = np.bincount(block, summaries["arcs"][members], len(self._count))
        sizes = np.stack([summaries[name][self._first] for name in ("vertices", "arcs", "widest")]).astype(np.float64)
        sizes[:, self._count > _MOST_MEMBERS] = np.inf
        several = np.flatnonzero((self._count > 1) & (self._count <= _MOST_MEMBERS))
        sizes[:, several] = self._joint_sizes(several)
        self._states, transitions, self._successors = sizes
        per_port = _PER_PORT * (1 + 4 * len(components.automaton.scheme.thresholds))
        costs = transitions + self._states * (_PER_MEMBER * self._count + per_port * self._ports)
        self.costs = np.where(np.maximum(self._states, self._successors) <= _MOST_HELD, costs, np.inf)

    @classmethod
    def of(cls, components: Components) -> Blocks:
        """One for each component."""
        return cls(components, components.tables.ptr, np.arange(len(components.items)))

    def solve(
        self,
        process: Process,
        chosen: np.ndarray,
        weights: np.ndarray,
        tally: Tally,
        history: np.ndarray,
        findings: np.ndarray,
        *,
        counts: bool = False,
        key: np.uint64 | None = None,
        draws: np.ndarray | None = None,
    ) -> None:
        """As `exact.solve`."""
        joint = self.scratch(chosen, history.shape[1])
        given = (
            self.components.tables,
            Workspace.of(process, self._degree, 1),
            tally,
            joint,
            self.tables,
            chosen,
            weights,
        )
        draws = history[None][:0] if draws is None else draws
        exact.solve(process, *given, history, counts, key or np.uint64(0), draws, findings)

    def scratch(self, chosen: np.ndarray | slice, steps: int) -> exact.Joint:
        """With room for any of the chosen blocks."""
        sizes = self._states, self._successors, self._count, self._ports, self._arcs
        return exact.Joint.of(steps, *(int(each[chosen].max(initial=1)) for each in sizes))

    @cached_property
    def _degree(self) -> int:
        return int(self.components.degree.max(initial=0))

    def _joint_sizes(self, chosen: np.ndarray) -> np.ndarray:
        """`[3, chosen]`: the joint states and the transitions over all steps, and the most transitions in one."""
        if not len(chosen):
            return np.zeros((3, 0))
        components, count = self.components, self._count[chosen]
        vertices, arcs = components.layer_sizes()
        trellis = components.trellis[self.tables.members[spans(self.tables.ptr[chosen], count)]]
        has = sparse.csr_array((np.ones(len(trellis)), trellis, pointers(count)), (len(chosen), len(vertices)))
        states, transitions = (np.exp((has @ np.log(each)).clip(max=100)).round() for each in (vertices, arcs))
        left = components.items["end"][self._first[chosen], None] - np.arange(vertices.shape[1])
        states, transitions = states * (left >= 0), transitions * (left > 0)
        return np.stack([states.sum(axis=1), transitions.sum(axis=1), transitions.max(axis=1)])


class Exact(ComponentEngine):
    """The forward and backward pass over the joint states of each component.

    Args:
        blocks: `Blocks.of` the components.
    """

    def __init__(self, blocks: Blocks, chosen: np.ndarray) -> None:
        super().__init__(blocks.components, chosen)
        self.blocks = blocks

    @property
    def costs(self) -> np.ndarray:
        return self.blocks.costs

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        process = self.components.process(dynamics.chances)._replace(leak=query.leak)
        history = self.components.histories(1)[0]
        counts = query.counts or query.states or query.per_cascade  # the last must tell what only the leak explains

        def solve(chosen: np.ndarray, weights: np.ndarray, tally: Tally, findings: np.ndarray) -> None:
            self.blocks.solve(process, chosen, weights, tally, history, findings, counts=counts)

        return self.summed(dynamics, query, solve)

    def draw(self, dynamics: Dynamics, histories: np.ndarray, key: np.uint64) -> Posterior:
        """Draw its components' paths in each of the `histories`, unless one is impossible. It gives no counts."""
        process, history = self.components.process(dynamics.chances), self.components.histories(1)[0]
        tally, findings = self.blank_tally(0, Query()), np.zeros((len(self.chosen), FINDINGS))

        def work(run: slice) -> None:
            chosen, own = self.chosen[run], findings[run]
            self.blocks.solve(process, chosen, np.ones(len(chosen)), tally, history, own, key=key, draws=histories)

        list(in_threads(work, runs_of(self.costs[self.chosen])))
        return self.concluded(findings, dynamics, Query(per_cascade=True))
