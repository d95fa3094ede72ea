"""A rumour, whose spreaders lose interest when they meet others who spread it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from dmptorch.data.errors import InputError, real, steps
from dmptorch.data.graph import Graph
from dmptorch.inference.dmp import rumours
from dmptorch.inference.dmp.filters import Filter
from dmptorch.inference.dmp.scatter import Edges, State
from dmptorch.inference.scheme import Chance, Scheme, Transmission
from dmptorch.models.base import check_values
from dmptorch.models.couplings import Bounded
from dmptorch.models.process import Process


class Rumour(Process):
    """Spreaders tell their neighbours as in `SI`, until they stop (after Lokhov, Mézard and Zdeborová 2015).

    In each step in which a node spreads, every spreading neighbour with an edge to it stops it with the chance `sigma`:

        P(i stops in step t) = 1 - (1 - sigma) ** (the number of its senders that spread in step t)

    It still tells in that step. Seen stops are the `recoveries` of the cascades. The marginals cost `O(T^3)` for each
    edge.

    Args:
        graph: the network.
        alpha: the couplings, as in `Process`, but they cannot vary in time.
        tied: which edges share a coupling: `True` for the two directions of a link, `"all"`, or a type for each edge.
        backend: `"auto"`, `"fused"` or `"scatter"`, as in `Process`.
        stifling: `sigma`, which a fit learns. To keep it fixed, call `model.reaction.requires_grad_(False)`.
        **options: `background` and `susceptibility`, as in `Process`. There are no `contacts`.

    Examples:
        >>> dt.Rumour(graph, 0.4, stifling=0.2).states(from_a, horizon=4).shape
        torch.Size([3, 4, 3])
    """

    _has_dmp_kernel = False
    _varies_in_time = False

    def __init__(
        self,
        graph: Graph | None = None,
        alpha: Any = 0.5,
        tied: Any = False,
        backend: str = "auto",
        *,
        stifling: float = 0.2,
        **options: Any,
    ) -> None:
        if options.get("contacts") is not None:
            raise InputError("Rumour cannot take contacts, since stifling is the same in every step; leave them out")
        super().__init__(graph, alpha, tied, backend, **options)
        self.reaction = Bounded(torch.tensor([real("stifling", stifling, 0, 1)], dtype=torch.float64))

    @property
    def stifling(self) -> Tensor:
        """The chance `sigma`, with no dimensions."""
        return self.reaction()[0]

    def states(self, initial: Tensor, horizon: int = 10) -> Tensor:
        """Predict `[..., N, T, 3]`, the chances of not having heard, of spreading and of having stopped at `0..T-1`.

        Args:
            initial: `[N]` or `[..., N]`, each node's chance of being a source.
            horizon: `T`.
        """
        taps = self._filter(None, horizon := steps(horizon))
        initial = self._shaped(initial, taps.gain)
        check_values("initial", initial)
        found = list(self._recursion(initial.reshape(-1, initial.shape[-1]), self._edges(), taps, horizon))
        ignorant, spreading = (
            torch.stack([getattr(state, name).T for state in found], dim=-1).reshape(*initial.shape, horizon)
            for name in ("inactive", "spreading")
        )
        chances = torch.stack([ignorant, spreading, 1 - ignorant - spreading], dim=-1)
        return chances - chances.detach().clamp(max=0)  # rounding may leave -1e-17

    def _scheme(self) -> Scheme:
        scheme = Scheme.of("SIR")
        stifling = Transmission("I", "R", scheme.transmissions[0].senders, Chance("reaction"))
        return scheme._replace(transmissions=(*scheme.transmissions, stifling))

    def _reaction_rows(self, values: Tensor) -> tuple[list[str], Tensor]:
        return ["stifling"], values

    def _recursion(self, initial: Tensor, edges: Edges, taps: Filter, horizon: int) -> Iterator[State]:
        return rumours.recursion(initial, edges, taps, horizon, stifling=self.stifling)
