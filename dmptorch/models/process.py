"""What every spreading process can do: give marginals, and score cascades."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import InputError, steps, whole
from dmptorch.data.graph import Graph, topology_of
from dmptorch.data.sources import HiddenSources
from dmptorch.inference.dmp import classes, scatter
from dmptorch.inference.dmp.filters import Filter, course_filter, edge_filter
from dmptorch.inference.dmp.fused import FusedDMP
from dmptorch.inference.dmp.scatter import Edges, State
from dmptorch.kernels.passes import Classes
from dmptorch.models import likelihood
from dmptorch.models.base import BaseProcess, aligned, check_values, dynamics_of, is_traced
from dmptorch.models.couplings import repeated
from dmptorch.models.durations import chances_of
from dmptorch.models.occasions import conditioned


class Process(BaseProcess):
    """The base class of every process. A new one overrides `hazard`, and all else follows from that.

    It then simulates, has DMP marginals and `log_prob`, and works with `fit` and the tools built on it. The arguments
    are those of `SI`.
    """

    _has_dmp_kernel: ClassVar[bool] = True
    _source: Tensor
    _target: Tensor
    _reverse: Tensor

    def __init__(
        self,
        graph: Graph | None = None,
        alpha: Any = 0.5,
        tied: Any = False,
        backend: str = "auto",
        *,
        background: Any = None,
        contacts: Any = None,
    ) -> None:
        super().__init__(graph, alpha, tied, backend, background, contacts)
        self._index_graph()

    def _index_graph(self) -> None:
        topology = topology_of(self.graph)
        reverse = np.where(topology.reverse < 0, topology.num_edges, topology.reverse)
        for name, index in (("_source", topology.source), ("_target", topology.target), ("_reverse", reverse)):
            self.register_buffer(name, torch.tensor(index), persistent=False)
        self._fused = FusedDMP(topology.wiring)

    def forward(self, initial: Tensor, horizon: int = 10, *, alpha: Tensor | None = None, start: int = 0) -> Tensor:
        """The DMP marginals of the activation times. They are exact on trees.

        Args:
            initial: `[N]` or `[..., N]`, each node's chance of being a source.
            horizon: `T`; the last column is the chance of not activating before it.
            alpha: couplings to use in place of the model's own: `[E]`, or `[E, steps]` if they vary.
            start: the step of the model's `Contacts` at which time 0 lies.

        Returns:
            `[..., N, T + 1]`.
        """
        horizon = steps(horizon)
        return self._marginals(initial, self._filter(alpha, horizon, start), horizon)

    def pairs(self, initial: Tensor, horizon: int = 10, *, alpha: Tensor | None = None) -> Tensor:
        """The joint state of the two ends of each edge at the steps `0..T-1`, exact on trees.

        Returns:
            `[..., E, T, 2, 2]`, indexed by whether the source and the target have activated: `[..., 0, 0]` is SS,
            `[..., 0, 1]` is SI and `[..., 1, 1]` is II.
        """
        horizon = steps(horizon)
        taps = self._filter(alpha, horizon)
        initial = self._shaped(initial, taps.gain)
        check_values("initial", initial)
        joint = scatter.pairs(initial.reshape(-1, initial.shape[-1]), self._edges(), taps, horizon, self._recursion)
        return joint.reshape(*initial.shape[:-1], *joint.shape[1:])

    def log_prob(
        self,
        cascades: Cascades | Sequence[Cascades],
        alpha: Tensor | None = None,
        hidden_sources: HiddenSources = None,
        *,
        alpha_by_cascade: Tensor | None = None,
        background: Tensor | None = None,
        graph: Any = None,
    ) -> Tensor:
        """`[M]`, the log chance of what was seen in each cascade, given the states that were seen at time 0.

        Unknown times are summed out. The value is exact on trees and wherever elimination is cheap, and elsewhere it
        is the Bethe estimate; `log_prob_notes` says where. It is differentiable once, in every parameter.

        Args:
            cascades: or a list of them, whose values come one after another.
            alpha: couplings to use in place of the model's own: `[E]`, or `[E, steps]` if they vary.
            hidden_sources: as in `fit`.
            alpha_by_cascade: `[M, E]` or `[M, E, steps]`, in place of `alpha`.
            background: to use in place of the model's own: one number as a tensor, or `[N]`.
            graph: to use in place of the model's own: a `Graph`, a PyG `Data` or `Batch`, or a list of graphs. For
                several graphs, `cascades` is a list with one entry for each, `alpha` covers all their edges in order,
                and `background` all their nodes.

        Warns:
            FitWarning: if a cascade is impossible. Its value is then minus infinity, and its gradient 0.
            ConvergenceWarning: if belief propagation did not settle.
        """
        evaluate = likelihood.log_prob
        if torch.compiler.is_compiling():  # planning reads the data, so a compiled graph must break here
            evaluate = torch.compiler.disable(evaluate)
        return evaluate(
            self, cascades, hidden_sources, likelihood.Overrides(alpha, alpha_by_cascade, background, graph)
        )

    def log_prob_notes(
        self,
        cascades: Cascades | Sequence[Cascades],
        hidden_sources: HiddenSources = None,
        *,
        alpha: Tensor | None = None,
        alpha_by_cascade: Tensor | None = None,
        graph: Any = None,
    ) -> tuple[str, ...]:
        """What `log_prob` assumes and approximates with these arguments. With no notes it is exact."""
        given = likelihood.Overrides(alpha, alpha_by_cascade, None, graph)
        return likelihood.notes(self, cascades, hidden_sources, given)

    def for_cascade(self, cascades: Cascades, number: int = 0, *, steps_ahead: int = 0) -> Self:
        """The model as it stands in one of the `cascades`, with fixed couplings and background.

        Under a regression on cascades or steps, `alpha`, `background` and the marginals are those of an average
        cascade. This gives the ones for a cascade's covariates and its place in the calendar, without an effect of its
        own. The background reaches so many `steps_ahead` of the horizon, and then stays as it is.
        """
        data = aligned(self, cascades[whole("number", number, 0, len(cascades) - 1)])
        return copy.deepcopy(conditioned(self, data, beyond=whole("steps_ahead", steps_ahead)))

    def _marginals(self, initial: Tensor, taps: Filter, horizon: int) -> Tensor:
        initial = self._shaped(initial, taps.gain)
        if taps.stay is None and self._fuses(taps.gain):
            return self._fused.marginals(initial, self._edges, taps, horizon)
        check_values("initial", initial)
        flat = scatter.marginals(initial.reshape(-1, initial.shape[-1]), self._edges(), taps, horizon, self._recursion)
        return flat.reshape(*initial.shape, horizon + 1)

    def _recursion(self, initial: Tensor, edges: Edges, taps: Filter, horizon: int) -> Iterator[State]:
        return scatter.recursion(initial, edges, taps, horizon)

    def _class_terms(self, groups: Classes) -> Iterator[Tensor]:
        if self._fuses(self.alpha) and (taps := self._filter(None, int(groups.end.max()))).stay is None:
            yield self._fused.log_likelihood(groups, taps)
        else:
            yield from classes.from_marginals(self, groups, self.graph.num_edges)

    def _edge_filter(self, hazard: Tensor) -> tuple[Tensor, Tensor | None]:
        return edge_filter(hazard)

    def _filter(self, alpha: Tensor | None, horizon: int, start: int = 0) -> Filter:
        dynamics = dynamics_of(self, alpha)
        hazard = dynamics.hazard
        if hazard.shape[1] > horizon:
            hazard = hazard[:, :horizon]
        if self.calendar is not None:
            tries = self.calendar.to_dense(horizon, start).to(hazard)
            rows = torch.arange(tries.shape[1], device=hazard.device).clamp(max=hazard.shape[1] - 1)
            hazard = repeated(hazard[:, rows], tries[..., None])
        escape = None
        if dynamics.background is not None:
            by_step = dynamics.background.reshape(self.graph.num_nodes, -1).T
            rows = torch.arange(horizon - 1, device=hazard.device).clamp(max=len(by_step) - 1)
            escape = torch.cat([torch.ones_like(by_step[:1]), (1 - by_step[rows]).cumprod(dim=0)])
        if dynamics.latent is not None and dynamics.infectious is not None:
            return Filter(*course_filter(hazard, chances_of(dynamics.latent), dynamics.infectious), escape)
        if dynamics.recovery is not None and hazard.shape[1] > 1 and hazard.shape[2] == 1:
            return Filter(hazard, None, escape, (1 - dynamics.recovery)[self._source])
        return Filter(*self._edge_filter(hazard), escape)

    def _edges(self) -> Edges:
        return Edges(self._source, self._target, self._reverse)

    def _fuses(self, alpha: Tensor) -> bool:
        if self.backend == "scatter" or not self._has_dmp_kernel:
            return False
        able = alpha.is_cpu and not is_traced()
        if not able and self.backend == "fused":
            raise InputError(
                "the fused back end runs on a CPU, outside torch.compile and torch.func; use backend='auto'"
            )
        return able

    def _shaped(self, initial: Any, alpha: Tensor) -> Tensor:
        if not (isinstance(initial, Tensor) and initial.dtype is alpha.dtype and initial.is_cpu and alpha.is_cpu):
            initial = torch.as_tensor(initial, dtype=alpha.dtype, device=alpha.device)
        if not initial.ndim or initial.shape[-1] != self.graph.num_nodes:
            raise InputError(
                f"initial has shape {list(initial.shape)}; give each of the {self.graph.num_nodes} nodes' chance "
                "of being a source, along the last dimension"
            )
        return initial


def on_graph(model: Process, graph: Graph) -> Process:
    """A copy on the CPU, on another graph. The caller fits the values of nodes and edges to it."""
    other = copy.deepcopy(model).cpu()
    other.graph = graph
    other._index_graph()  # noqa: SLF001
    return other


def class_log_likelihood(model: Process, groups: Classes) -> Iterator[Tensor]:
    """The DMP likelihood of cascades grouped by their sources, in terms that can each be differentiated in turn."""
    return model._class_terms(groups) if len(groups.end) else iter(())  # noqa: SLF001
