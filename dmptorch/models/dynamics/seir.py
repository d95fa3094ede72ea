"""The susceptible-exposed-infectious-recovered process."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from dmptorch.data.graph import Graph
from dmptorch.inference.dmp.filters import course_filter
from dmptorch.inference.scheme import Scheme
from dmptorch.models.base import duration_exit
from dmptorch.models.durations import Duration, chances_of
from dmptorch.models.process import Process


class SEIR(Process):
    """`SI` in which a node that activates at `t` is latent for `l` steps, and then infectious for `d`.

    It is infectious at `t + l..t + l + d - 1`, and tries its neighbours in the steps `t + l + 1..t + l + d`. Both
    periods are drawn afresh for each node in each cascade. A source is latent from time 0.

    A period that is given as a number is learned as a discrete Weibull distribution, starting from that mean. It ends
    at four times that mean plus four steps, and the fit warns if the data press on that end. If a period hardly varies,
    its standard errors are far too wide, so give it as a list.

    Args:
        graph: the network.
        alpha: the couplings: one for all edges, `[E]`, a `Regression`, or another form that `Process` lists.
        tied: which edges share a coupling: `True` for the two directions of a link, `"all"`, or a type for each edge.
        backend: `"auto"`, `"fused"` or `"scatter"`, as in `Process`.
        latent: the fixed chances that `l` is 1, 2, ..., or a mean of at most 100 to learn from.
        infectious: the same for `d`.
        **options: `background`, `contacts` and `susceptibility`, as in `Process`.

    Examples:
        >>> dt.SEIR(graph, 0.4, latent=[0.5, 0.5], infectious=3.0).states(from_a, horizon=6).shape
        torch.Size([3, 6, 4])
    """

    def __init__(
        self,
        graph: Graph | None = None,
        alpha: Any = 0.5,
        tied: Any = False,
        backend: str = "auto",
        *,
        latent: Any = 2.0,
        infectious: Any = 4.0,
        **options: Any,
    ) -> None:
        super().__init__(graph, alpha, tied, backend, **options)
        self.latent_law = Duration("latent", latent)
        self.infectious_law = Duration("infectious", infectious)

    @property
    def latent(self) -> Tensor:
        """The chances of a latent period of 1, 2, ... steps."""
        return chances_of(self.latent_law())

    @property
    def infectious(self) -> Tensor:
        """The chances of being infectious for 1, 2, ... steps."""
        return chances_of(self.infectious_law())

    def states(self, initial: Tensor, horizon: int = 10, *, start: int = 0) -> Tensor:
        """Predict `[..., N, T, 4]`, the chances of being susceptible, exposed, infectious and recovered at `0..T-1`.

        Args:
            initial: `[N]` or `[..., N]`, each node's chance of being a source.
            horizon: `T`.
            start: the step of the model's `Contacts` at which time 0 lies.
        """
        activations = self(initial, horizon, start=start)[..., :-1]
        onsets = _delayed(activations, self.latent)
        changes = activations, onsets, _delayed(onsets, self.infectious)
        passed = torch.stack([torch.ones_like(onsets), *(each.cumsum(dim=-1) for each in changes)], dim=-1)
        return passed - pad(passed[..., 1:], (0, 1))

    def _scheme(self) -> Scheme:
        exits = duration_exit(self, self.latent_law, "E", "I"), duration_exit(self, self.infectious_law, "I", "R")
        return Scheme.of("SEIR", *exits)

    def _edge_filter(self, hazard: Tensor) -> tuple[Tensor, Tensor | None]:
        return course_filter(hazard, self.latent, self.infectious_law())


def _delayed(times: Tensor, chances: Tensor) -> Tensor:
    """The chances `[..., T]` of a time, plus a duration with those `chances` of 1, 2, ... steps."""
    horizon = times.shape[-1]
    return torch.stack([chance * pad(times, (steps, 0))[..., :horizon] for steps, chance in enumerate(chances, 1)]).sum(
        dim=0
    )
