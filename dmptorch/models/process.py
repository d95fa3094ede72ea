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
from dmptorch.data.labelled import by_label
from dmptorch.data.sources import HiddenSources
from dmptorch.inference.dmp import classes, scatter
from dmptorch.inference.dmp.filters import Filter, edge_filter
from dmptorch.inference.dmp.fused import FusedDMP
from dmptorch.inference.dmp.scatter import Edges, State
from dmptorch.kernels.passes import Classes
from dmptorch.models import likelihood
from dmptorch.models.base import BaseProcess, aligned, check_values, dynamics_of, is_traced
from dmptorch.models.couplings import repeated
from dmptorch.models.occasions import conditioned


class Process(BaseProcess):
    """The base class of every process. It is a `torch.nn.Module` that holds a graph and its couplings.

    A new process overrides `hazard`. It can then be simulated, has marginals and `log_prob`, and works with `fit` and
    the tools built on it.

    Models are float64, and `model.float()` makes one float32, which holds its couplings to about 1e-7. A model in half
    precision runs, but `fit` refuses it.

    A `state_dict` names its graph, in the entries `edge_index` and `node_keys`. Loading it into the same network with
    the nodes or edges in another order puts every value on its own edge, though an optimizer's state is not reordered.
    Values for the edges of a different network are refused, as are those of a regression with other terms. A
    `state_dict` without those entries is taken in the order in which it comes. One with learned chances of
    observation, such as a sensitivity, names them in `detection_rows`, and the model that loads it gains them.

    Args:
        graph: the network. Leave it out for a model that only scores batches of graphs, with `log_prob(graph=...)`.
        alpha: the couplings, from which a fit starts. Give one for all edges, `[E]` of them, a `Regression`, or a
            module that returns them, such as `Computed`. A matrix `[E, steps]` gives them for each step from 1 on,
            counted from a cascade's start, and its last column serves all later steps.
        tied: which edges share a coupling: `True` for the two directions of a link, `"all"`, or a type for each edge.
        backend: `"fused"` for compiled CPU kernels, `"scatter"` for PyTorch Geometric's operations on any device, or
            `"auto"` for the kernels wherever they can run. Under `torch.func` and `torch.compile`, the marginals take
            the scatter path, and the ranges of values go unchecked.
        background: the chance in each step of activation from outside the network, which a fit learns. A number is
            shared by all nodes, and `[N]` gives each its own. It may also be a `Regression`.
        contacts: for a network that changes, `Contacts`, or `[E, steps]` with each edge's number of tries in the steps
            from 1 on.
        susceptibility: a `Regression` on the nodes, such as on being vaccinated. It scales every hazard on a node, the
            background's too. It has no intercept, so `alpha` and `background` are those of a node whose terms are all
            0. Its rows, such as `susceptibility[vaccinated]`, are log hazard ratios.

    Examples:
        >>> class Twice(dt.Process):
        ...     def hazard(self, chance):  # tries in two steps, and then stops
        ...         return chance[..., None] * chance.new_tensor([1, 1, 0])
        >>> round(Twice(graph, 0.5)(from_a, horizon=5)[1, -1].item(), 2)  # b escapes both tries
        0.25
    """

    _has_dmp_kernel: ClassVar[bool] = True
    _records_states: ClassVar[bool] = False  # whether simulated cascades hold every state, in place of recoveries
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
        susceptibility: Any = None,
    ) -> None:
        super().__init__(graph, alpha, tied, backend, background, contacts, susceptibility)
        self._index_graph()

    def _index_graph(self) -> None:
        topology = topology_of(self.graph)
        reverse = np.where(topology.reverse < 0, topology.num_edges, topology.reverse)
        for name, index in (("_source", topology.source), ("_target", topology.target), ("_reverse", reverse)):
            self.register_buffer(name, torch.tensor(index), persistent=False)
        self._fused = FusedDMP(topology.wiring)

    def forward(self, initial: Tensor, horizon: int = 10, *, alpha: Tensor | None = None, start: int = 0) -> Tensor:
        """Predict each node's activation time by dynamic message passing, which is exact on trees.

        Args:
            initial: `[N]` or `[..., N]`, each node's chance of being a source.
            horizon: `T`.
            alpha: couplings to use in place of the model's own: `[E]`, or `[E, steps]` if they vary.
            start: the step of the model's `Contacts` at which time 0 lies.

        Returns:
            `[..., N, T + 1]`, the chances of activating at `0..T-1`, and of not activating before `T`.

        Examples:
            >>> model(from_a, horizon=3)[1].detach()  # node b
            tensor([0.0000, 0.4000, 0.2400, 0.3600], dtype=torch.float64)
        """
        horizon = steps(horizon)
        return self._marginals(initial, self._filter(alpha, horizon, start), horizon)

    def pairs(self, initial: Tensor, horizon: int = 10, *, alpha: Tensor | None = None) -> Tensor:
        """Predict the joint state of the two ends of each edge at the steps `0..T-1`. It is exact on trees.

        Args:
            initial: `[N]` or `[..., N]`, each node's chance of being a source.
            horizon: `T`.
            alpha: couplings to use in place of the model's own.

        Returns:
            `[..., E, T, 2, 2]`, indexed by whether the source and the target have activated.

        Examples:
            >>> model.pairs(from_a, horizon=3).shape
            torch.Size([4, 3, 2, 2])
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
        background_by_cascade: Tensor | None = None,
    ) -> Tensor:
        """Give each cascade's log-likelihood, given the states that were seen at time 0.

        Unknown times and states are summed out. The value is exact for small groups of unknown nodes, and on trees if a
        node is infected only once. On sparse loops it is the Bethe estimate. On dense loops, and for large groups under
        reinfection, it is a seeded estimate from weighted simulations. `log_prob_notes` says which, and gives the
        error. The value is differentiable once, in every parameter. Inference runs in float64, and the result is at
        least float32.

        A cascade has the same value alone, in a batch and in its whole data set, provided that belief propagation
        settles. If its start is unknown, no state at time 0 is given, and the value includes the prior chance of the
        start.

        Args:
            cascades: `M` cascades, or a list of sets of them, whose values come one after another.
            alpha: couplings to use in place of the model's own: `[E]`, or `[E, steps]` if they vary.
            hidden_sources: as in `fit`.
            alpha_by_cascade: couplings for each cascade, `[M, E]` or `[M, E, steps]`, in place of `alpha`.
            background: to use in place of the model's own: one number as a tensor, or `[N]`.
            graph: to use in place of the model's own: a `Graph`, a PyG `Data` or `Batch`, or a list of graphs. For
                several graphs, `cascades` is a list with one entry for each, `alpha` covers all their edges in order,
                and `background` all their nodes. They are planned and summed as one graph.
            background_by_cascade: `[M, N]` or `[M, N, steps]`, in place of `background`. Column `t - 1` serves step
                `t`, and the last one all later steps.

        Returns:
            `[M]`, in nats.

        Warns:
            FitWarning: if a cascade is impossible. Its value is then minus infinity, and its gradient 0. Also if many
                contacts bring a hazard within 1e-14 of 1, where a failed try costs 33 nats and no more.
            ConvergenceWarning: if belief propagation did not settle, or an estimate may be off by more than a nat.

        Examples:
            >>> one = dt.Cascades.from_times([[0, 1, 2]], horizon=3, labels=["a", "b", "c"])
            >>> round(model.log_prob(one).exp().item(), 2)  # two successes at the first try
            0.16
        """
        evaluate = likelihood.log_prob
        if torch.compiler.is_compiling():  # planning reads the data, so a compiled graph must break here
            evaluate = torch.compiler.disable(evaluate)
        given = likelihood.Overrides(alpha, alpha_by_cascade, background, graph, background_by_cascade)
        return evaluate(self, cascades, hidden_sources, given)

    def log_prob_notes(
        self,
        cascades: Cascades | Sequence[Cascades],
        hidden_sources: HiddenSources = None,
        *,
        alpha: Tensor | None = None,
        alpha_by_cascade: Tensor | None = None,
        graph: Any = None,
        background_by_cascade: Tensor | None = None,
    ) -> tuple[str, ...]:
        """Say what `log_prob` assumes and approximates with these arguments. With no notes it is exact.

        Args:
            cascades: as in `log_prob`.
            hidden_sources: as in `fit`.
            alpha: as in `log_prob`.
            alpha_by_cascade: as in `log_prob`.
            graph: as in `log_prob`.
            background_by_cascade: as in `log_prob`.
        """
        given = likelihood.Overrides(alpha, alpha_by_cascade, None, graph, background_by_cascade)
        return likelihood.notes(self, cascades, hidden_sources, given)

    def for_cascade(self, cascades: Cascades, number: int = 0, *, steps_ahead: int = 0) -> Self:
        """Return the model as it stands in one cascade, with fixed couplings and background.

        Under a regression on cascades or steps, `alpha`, `background`, the marginals and the design tools describe an
        average cascade. This gives the model for one cascade's covariates and its place in the calendar, without a
        random effect of its own.

        Args:
            cascades: those that hold the cascade.
            number: its position among them.
            steps_ahead: how far past the horizon the background follows the calendar. It then stays as it is.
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
            initial = by_label("initial", initial, topology_of(self.graph).labels, axis=-1)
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
