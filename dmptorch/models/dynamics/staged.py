"""What the processes share whose marginals come from their automaton."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.errors import steps
from dmptorch.inference.dmp import automata, classes
from dmptorch.inference.dmp.filters import Filter
from dmptorch.inference.dmp.scatter import Edges, State
from dmptorch.kernels.passes import Classes
from dmptorch.models.base import check_values, dynamics_of, scheme_of, with_hazard
from dmptorch.models.process import Process


class Staged(Process):
    """A process whose nodes may go through any states. Its simulated cascades hold them all.

    Its marginals, `pairs` and `states` are exact on trees if a node is infected only once. With reinfection or rival
    infections they are approximate on any graph, as `states` describes.
    """

    _has_dmp_kernel = False
    _records_states = True

    @property
    def state_names(self) -> tuple[str, ...]:
        """In the order of the last axis of `states`."""
        return scheme_of(self).compartments

    def states(self, initial: Tensor, horizon: int = 10, *, start: int = 0) -> Tensor:
        """Predict `[..., N, T, states]`, the chances of each of the `state_names` at the steps `0..T-1`.

        It is exact on trees if a node is infected only once, and otherwise approximate. A node that has activated is
        infected again as if its neighbours' states were independent of its own. That errs in either direction, the more
        so over a long horizon, with few neighbours, and if the spread may die out. Rival infections share a node by
        their mean hazards. `dt.simulate` has neither error.

        Args:
            initial: `[N]` or `[..., N]`, each node's chance of being a source.
            horizon: `T`.
            start: the step of the model's `Contacts` at which time 0 lies.

        Examples:
            >>> dt.SIS(graph, 0.4, recovery=0.2).states(from_a, horizon=2)[:, 1, 1].detach()  # infected at step 1
            tensor([0.8000, 0.4000, 0.0000], dtype=torch.float64)
        """
        taps = self._filter(None, horizon := steps(horizon), start)
        initial = self._shaped(initial, taps.gain)
        check_values("initial", initial)
        dynamics = with_hazard(self, taps.gain, self.background)
        tables = automata.Tables.of(scheme_of(self), dynamics, self.graph.num_nodes)
        found = automata.recursion(initial.reshape(-1, initial.shape[-1]), self._edges(), tables, dynamics, horizon)
        membership = initial.new_tensor(np.eye(len(self.state_names))[tables.automaton.states["compartment"]])
        chances = torch.stack([each.permute(2, 0, 1) @ membership for _, each in found], dim=2)
        chances = chances - chances.detach().clamp(max=0)  # rounding may leave -1e-17
        return chances.reshape(*initial.shape, *chances.shape[2:])

    def _edge_filter(self, hazard: Tensor) -> tuple[Tensor, Tensor | None]:
        """The recursion takes the hazard as it is."""
        return hazard, None

    def _recursion(self, initial: Tensor, edges: Edges, taps: Filter, horizon: int) -> Iterator[State]:
        dynamics = with_hazard(self, taps.gain, self.background)
        tables = automata.Tables.of(scheme_of(self), dynamics, self.graph.num_nodes)
        return (state for state, _ in automata.recursion(initial, edges, tables, dynamics, horizon))

    def _class_terms(self, groups: Classes) -> Iterator[Tensor]:
        moves = len(automata.Tables.of(scheme_of(self), dynamics_of(self), self.graph.num_nodes).before)
        return classes.from_marginals(self, groups, self.graph.num_edges * moves)  # memory grows with both
