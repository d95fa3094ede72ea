"""Processes in which a node can be infected again."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from dmptorch.data.errors import real
from dmptorch.data.graph import Graph
from dmptorch.inference.scheme import Chance, Exit, Scheme
from dmptorch.models.couplings import Bounded, node_values
from dmptorch.models.dynamics.staged import Staged


class SIS(Staged):
    """`SI` in which a node `k` recovers with the chance `gamma_k` after each step of trying, and is susceptible again.

    A node's time of activation is that of its first infection. Later ones are seen through tests, or in the `states` of
    simulated cascades.

    Args:
        graph: the network.
        alpha: the couplings: one for all edges, `[E]`, a `Regression`, or another form that `Process` lists.
        tied: which edges share a coupling: `True` for the two directions of a link, `"all"`, or a type for each edge.
        backend: `"auto"`, `"fused"` or `"scatter"`, as in `Process`.
        recovery: `gamma`, which a fit learns: one number for all nodes, `[N]`, or a `Regression` on the nodes.
        **options: `background`, `contacts` and `susceptibility`, as in `Process`.

    Examples:
        >>> carriage = dt.simulate(dt.SIS(graph, 0.4, recovery=0.2), 10, horizon=20, sources=["a"])
        >>> sorted(set(carriage.states["result"]))
        ['I', 'S']
    """

    def __init__(
        self,
        graph: Graph | None = None,
        alpha: Any = 0.5,
        tied: Any = False,
        backend: str = "auto",
        *,
        recovery: Any = 0.2,
        **options: Any,
    ) -> None:
        super().__init__(graph, alpha, tied, backend, **options)
        self.recoveries = node_values("recovery", recovery, self.graph, rates=False)

    @property
    def recovery(self) -> Tensor:
        """`[N]`, each node's chance of recovering in a step."""
        return self.recoveries()

    def _scheme(self) -> Scheme:
        return Scheme.of("SI", Exit("I", ("S",), (Chance("recovery"),)))


class SIRS(SIS):
    """`SIR` in which a node that has recovered loses its immunity with the chance `omega` in each step.

    Args:
        graph: the network.
        alpha: the couplings: one for all edges, `[E]`, a `Regression`, or another form that `Process` lists.
        tied: which edges share a coupling: `True` for the two directions of a link, `"all"`, or a type for each edge.
        backend: `"auto"`, `"fused"` or `"scatter"`, as in `Process`.
        recovery: as in `SIS`.
        waning: `omega`, which all nodes share and a fit learns. To keep it fixed, call
            `model.reaction.requires_grad_(False)`.
        **options: `background`, `contacts` and `susceptibility`, as in `Process`.

    Examples:
        >>> dt.SIRS(graph, 0.4, recovery=0.2, waning=0.05).state_names
        ('S', 'I', 'R')
    """

    def __init__(
        self,
        graph: Graph | None = None,
        alpha: Any = 0.5,
        tied: Any = False,
        backend: str = "auto",
        *,
        recovery: Any = 0.2,
        waning: float = 0.05,
        **options: Any,
    ) -> None:
        super().__init__(graph, alpha, tied, backend, recovery=recovery, **options)
        self.reaction = Bounded(torch.tensor([real("waning", waning, 0, 1)], dtype=torch.float64))

    @property
    def waning(self) -> Tensor:
        """The chance `omega`, with no dimensions."""
        return self.reaction()[0]

    def _scheme(self) -> Scheme:
        return Scheme.of("SIR", Exit("I", ("R",), (Chance("recovery"),)), Exit("R", ("S",), (Chance("reaction"),)))

    def _reaction_rows(self, values: Tensor) -> tuple[list[str], Tensor]:
        return ["waning"], values
