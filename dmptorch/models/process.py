"""What every spreading process shares."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from dmptorch.data.errors import InputError, choice, steps
from dmptorch.data.graph import Graph
from dmptorch.data.statistics import Statistics
from dmptorch.kernels import scatter
from dmptorch.kernels.fused import Plan
from dmptorch.kernels.sampling import Law
from dmptorch.kernels.scatter import Edges, Filter
from dmptorch.models.couplings import Bounded, edge_couplings, in_range, per_item

BACKENDS = ("auto", "fused", "scatter")


class Process(nn.Module):
    """A process is its edges' hazards, and the DMP filter that follows from them."""

    continuous: ClassVar[bool] = False
    _has_local_likelihood: ClassVar[bool] = True  # whether a node's senders transmit independently, given their times
    _source: Tensor
    _target: Tensor
    _reverse: Tensor

    def __init__(
        self, graph: Graph, alpha: Any = 0.5, tied: bool = False, backend: str = "auto", *, background: Any = None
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

    def _add_background(self, background: Any) -> None:
        nodes = self.graph.num_nodes
        values = per_item("background", background, nodes, "node", rates=self.continuous)
        group = None if np.ndim(background) else torch.zeros(nodes, dtype=torch.long)
        self.outside = Bounded(values, group, rates=self.continuous).to(next(self.parameters(), values))

    @property
    def alpha(self) -> Tensor:
        """The couplings `[E]`, in the graph's edge order. Gradients flow through them."""
        return self.couplings()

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

    def _hazard(self, alpha: Tensor) -> Tensor:
        """`[E, R, K]`, as in `Law`."""
        raise NotImplementedError

    def _edge_filter(self, alpha: Tensor, horizon: int) -> tuple[Tensor, Tensor | None]:
        """The gain and the carry of `Filter`."""
        raise NotImplementedError

    def _angles(self) -> Tensor | None:
        """The parameter that `Plan.marginals` can take in place of a filter, if there is one."""
        return None

    def _filter(self, alpha: Tensor, horizon: int) -> Filter:
        background = self.background
        if background is not None:
            background = (1 - background) ** torch.arange(horizon, device=background.device)[:, None]
        return Filter(*self._edge_filter(alpha, horizon), background)

    def _cells(self) -> Tensor:
        """Every hazard in one vector: the edges', flattened, and then the background's."""
        hazard, background = self._hazard(self.alpha).flatten(), self.background
        return hazard if background is None else torch.cat([hazard, background])

    @torch.no_grad()
    def _possible(self) -> np.ndarray:
        """`[E, R, K]`, the hazards that some couplings make positive."""
        return (self._hazard(torch.ones_like(self.alpha)) > 0).numpy(force=True)

    @torch.no_grad()
    def _law(self) -> Law:
        tensors = (self._hazard(self.alpha), torch.zeros(0) if self.background is None else self.background)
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
        is_float = isinstance(alpha, Tensor) and alpha.is_floating_point() and alpha.ndim <= 2 - self.continuous
        if not is_float or alpha.shape[:1] != (self.graph.num_edges,) or 0 in alpha.shape[1:]:
            raise InputError(f"alpha is {alpha!r:.60}; give a float tensor with {self.graph.num_edges} entries")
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
