"""What every spreading process shares."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from dmptorch.data.errors import InputError, choice, numeric, steps
from dmptorch.data.graph import Graph
from dmptorch.data.statistics import Statistics
from dmptorch.kernels import scatter
from dmptorch.kernels.fused import Plan
from dmptorch.kernels.sampling import Law
from dmptorch.kernels.scatter import Edges, Filter
from dmptorch.models.couplings import Bounded, edge_couplings, in_range, node_values, per_item, repeated

BACKENDS = ("auto", "fused", "scatter")


class Process(nn.Module):
    """A process says how an edge's chance of transmitting depends on the sender's age, in `_by_age`.

    Simulation, DMP and every likelihood follow from that.
    """

    continuous: ClassVar[bool] = False
    _has_local_likelihood: ClassVar[bool] = True  # whether a node's senders transmit independently, given their times
    _varies_in_time: ClassVar[bool] = True  # whether its couplings may
    _step: str | None = None  # the length of a step in the table that it was fitted to
    _source: Tensor
    _target: Tensor
    _reverse: Tensor
    contacts: Tensor | None

    def __init__(
        self,
        graph: Graph,
        alpha: Any = 0.5,
        tied: Any = False,
        backend: str = "auto",
        *,
        background: Any = None,
        contacts: Any = None,
    ) -> None:
        super().__init__()
        if not isinstance(graph, Graph):
            raise InputError(
                f"the graph is a {type(graph).__name__}; make a dt.Graph of it, as with dt.Graph.from_networkx"
            )
        choice("backend", backend, BACKENDS)
        self.graph, self.backend = graph, backend
        self.couplings: nn.Module = edge_couplings(graph, alpha, tied, rates=self.continuous)
        self.outside: Bounded | None = None
        if background is not None:
            self._add_background(background)
        reverse = np.where(graph._reverse < 0, graph.num_edges, graph._reverse)
        for name, index in (("_source", graph._source), ("_target", graph._target), ("_reverse", reverse)):
            self.register_buffer(name, torch.tensor(index), persistent=False)
        self._plan = Plan(graph._wiring)
        if contacts is not None:
            if np.ndim(numeric("contacts", contacts)) != 2:
                raise InputError(f"contacts must be a matrix; give [{graph.num_edges}, steps], from step 1 on")
            contacts = per_item("contacts", contacts, graph.num_edges, "edge", rates=True, by_step=True)
        self.register_buffer("contacts", contacts)
        with torch.no_grad():
            self._chosen(self.couplings())

    def _add_background(self, background: Any) -> None:
        outside = node_values("background", background, self.graph.num_nodes, rates=self.continuous)
        self.outside = outside.to(next(self.parameters(), outside.raw))

    @property
    def alpha(self) -> Tensor:
        """The couplings `[E]`, or `[E, steps]` if they vary, in the graph's edge order. Gradients flow through them."""
        couplings = self.couplings
        return couplings() if isinstance(couplings, Bounded) else self._chosen(couplings())

    @property
    def background(self) -> Tensor | None:
        """Each node's chance in a step of activation from outside the network, `[N]`, if the model has one."""
        return None if self.outside is None else self.outside()

    def forward(self, initial: Tensor, horizon: int = 10, *, alpha: Tensor | None = None) -> Tensor:
        """The DMP marginals of the activation times. They are exact on trees.

        Args:
            initial: `[N]` or `[..., N]`, each node's chance of being a source.
            horizon: `T`; the last column is the chance of not activating before it.
            alpha: couplings to use in place of the model's own: `[E]`, or `[E, steps]` if they vary.

        Returns:
            `[..., N, T + 1]`.
        """
        horizon = steps(horizon)
        if alpha is None and (angles := self._angles()) is not None and self._fuses(angles):
            return self._plan.marginals(self._shaped(initial, angles), self._edges, angles, horizon)
        return self._marginals(initial, self._filter(self._chosen(alpha), horizon), horizon)

    def pairs(self, initial: Tensor, horizon: int = 10, *, alpha: Tensor | None = None) -> Tensor:
        """The joint state of the two ends of each edge at the steps `0..T-1`, exact on trees.

        Returns:
            `[..., E, T, 2, 2]`, indexed by whether the source and the target have activated: `[..., 0, 0]` is SS,
            `[..., 0, 1]` is SI and `[..., 1, 1]` is II.
        """
        horizon = steps(horizon)
        law = self._filter(self._chosen(alpha), horizon)
        initial = self._shaped(initial, law.gain)
        _check_values("initial", initial)
        joint = scatter.pairs(initial.reshape(-1, initial.shape[-1]), self._edges(), law, horizon)
        return joint.reshape(*initial.shape[:-1], *joint.shape[1:])

    def _marginals(self, initial: Tensor, law: Filter, horizon: int) -> Tensor:
        initial = self._shaped(initial, law.gain)
        if self._fuses(law.gain):
            return self._plan.marginals(initial, self._edges, law, horizon)
        _check_values("initial", initial)
        flat = scatter.marginals(initial.reshape(-1, initial.shape[-1]), self._edges(), law, horizon)
        return flat.reshape(*initial.shape, horizon + 1)

    def _pooled(self, statistics: Statistics, horizon: int, alpha: Tensor | None = None) -> Tensor:
        """The marginals to compare with pooled statistics."""
        return self(statistics.initial, horizon, alpha=alpha)

    def extra_repr(self) -> str:
        return f"{self.graph}, backend={self.backend!r}"

    def _by_age(self, chance: Tensor) -> Tensor:
        """From the couplings `[E, R]` to the hazards `[E, R, K]`. By default, age does not matter."""
        return chance.unsqueeze(-1)

    def _hazard(self, alpha: Tensor) -> Tensor:
        """`[E, R, K]`, as in `Law`."""
        chance = alpha if alpha.ndim == 2 else alpha.unsqueeze(-1)
        if self.contacts is not None:
            rows = torch.arange(max(chance.shape[1], self.contacts.shape[1]), device=chance.device)
            chance = repeated(
                *(part[:, rows.clamp(max=part.shape[1] - 1)] for part in (chance, self.contacts.to(chance)))
            )
        return self._by_age(chance)

    def _edge_filter(self, hazard: Tensor) -> tuple[Tensor, Tensor | None]:
        """The gain and the carry of `Filter`. The carry takes care of the geometric tail of the delay."""
        if hazard.shape[2] == 1:
            return hazard, None
        survival = [torch.ones_like(hazard[..., 0])]
        for chance in hazard.unbind(dim=2):
            survival.append(survival[-1] * (1 - chance))
        delay, carry = hazard * torch.stack(survival[:-1], dim=2), 1 - hazard[..., -1]
        return delay - carry[..., None] * nn.functional.pad(delay[..., :-1], (1, 0)), carry

    @property
    def recovery(self) -> Tensor | None:
        """Each node's chance of recovering in a step, `[N]`, if nodes recover."""
        return None

    def _angles(self) -> Tensor | None:
        """The parameter that `Plan.marginals` can take in place of a filter, if there is one."""
        return None

    def _filter(self, alpha: Tensor, horizon: int) -> Filter:
        background = self.background
        if background is not None:
            background = (1 - background) ** torch.arange(horizon, device=background.device)[:, None]
        return Filter(*self._edge_filter(self._hazard(alpha)[:, : max(horizon - 1, 1)]), background)

    def _cells(self, alpha: Tensor | None = None) -> Tensor:
        """Every hazard in one vector: the edges', flattened, and then the background's."""
        hazard, background = self._hazard(self.alpha if alpha is None else alpha).flatten(), self.background
        return hazard if background is None else torch.cat([hazard, background])

    @torch.no_grad()
    def _possible(self) -> np.ndarray:
        """`[E, R, K]`, the hazards that some couplings make positive."""
        return (self._hazard(torch.full_like(self.alpha, 0.5)) > 0).numpy(force=True)

    @torch.no_grad()
    def _law(self) -> Law:
        tensors = (
            self._hazard(self.alpha),
            *(torch.zeros(0) if x is None else x for x in (self.background, self.recovery)),
        )
        return Law(*(np.ascontiguousarray(tensor.numpy(force=True), dtype=np.float64) for tensor in tensors))

    def _edges(self) -> Edges:
        return Edges(*(self._buffers[name] for name in ("_source", "_target", "_reverse")))  # type: ignore[arg-type]

    def _fuses(self, alpha: Tensor) -> bool:
        if self.backend == "scatter":
            return False
        able = alpha.is_cpu and not _is_traced()
        if not able and self.backend == "fused":
            raise InputError(
                "the fused back end runs on a CPU, outside torch.compile and torch.func; use backend='auto'"
            )
        return able

    def _chosen(self, alpha: Tensor | None) -> Tensor:
        if alpha is None:
            return self.alpha
        is_float = isinstance(alpha, Tensor) and alpha.is_floating_point() and alpha.ndim <= 2
        if not is_float or alpha.shape[:1] != (self.graph.num_edges,) or 0 in alpha.shape[1:]:
            found = f"{alpha.dtype} of shape {list(alpha.shape)}" if isinstance(alpha, Tensor) else f"{alpha!r:.60}"
            raise InputError(f"alpha is {found}; give a float tensor with {self.graph.num_edges} rows")
        if not self._varies_in_time and (alpha.ndim == 2 or self.contacts is not None):
            raise InputError(f"{type(self).__name__} cannot vary in time; give one coupling an edge, or use SI or IC")
        _check_values("alpha", alpha, rates=self.continuous)
        return alpha

    def _shaped(self, initial: Any, alpha: Tensor) -> Tensor:
        if not (isinstance(initial, Tensor) and initial.dtype is alpha.dtype and initial.is_cpu and alpha.is_cpu):
            initial = torch.as_tensor(initial, dtype=alpha.dtype, device=alpha.device)
        if not initial.ndim or initial.shape[-1] != self.graph.num_nodes:
            raise InputError(
                f"initial has shape {list(initial.shape)}; give each of the {self.graph.num_nodes} nodes' chance "
                "of being a source, along the last dimension"
            )
        return initial


def _is_traced() -> bool:
    """Whether tensors stand in for values, so that neither kernels nor checks can read them."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
    )


def _check_values(name: str, values: Tensor, *, rates: bool = False) -> None:
    if values.numel() and not values.is_meta and not _is_traced():
        low, high = torch.aminmax(values.detach())
        if not (low.item() >= 0 and high.item() <= 1):
            in_range(name, values.numpy(force=True), rates=rates)
