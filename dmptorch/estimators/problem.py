"""What every estimator is given."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import Unsuited
from dmptorch.data.statistics import Sources
from dmptorch.data.team import Team
from dmptorch.inference import support
from dmptorch.inference.complete import Trials, count
from dmptorch.inference.expectation import Expectation
from dmptorch.inference.groups import Groups, find_groups, known_nodes
from dmptorch.inference.prior import Prior
from dmptorch.inference.uncertainty import Uncertainty, determined, on_edges
from dmptorch.inference.unknowns import Information, Unknowns
from dmptorch.io.archive import digest
from dmptorch.models.couplings import Bounded
from dmptorch.models.process import Process
from dmptorch.training.descent import PRECISE, MakeOptimizer, Variables, descend
from dmptorch.training.loop import State, Steps

_MARGIN = 1e-3


@dataclass
class Problem:
    """One fit. The model is the fit's own copy, and the cascades are over its graph's nodes."""

    model: Process
    cascades: Cascades
    sources: Sources
    frozen: Tensor  # [E] bool
    seed: int
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    uncertainty: Uncertainty | None = None
    earlier: Uncertainty | None = None  # what a fit that is being updated knew
    resumed: State | None = None
    _identified: np.ndarray | bool = False  # by that fit

    def fresh(self) -> Problem:
        """A copy that a fit can change."""
        return replace(self, model=copy.deepcopy(self.model), notes=[], cautions=[], resumed=None)

    @property
    def team(self) -> Team:
        return self.cascades._team

    @cached_property
    def num_cascades(self) -> int:
        return int(self.team.sum(len(self.cascades)))

    def take_stock(self) -> None:
        """Count, while the ranks are in step, what one of them may need alone: for its log, or after Ctrl-C."""
        vars(self).pop("informed", None)
        _ = self.informed, self.num_cascades

    def continue_from(self, earlier: Uncertainty | None, identifiable: np.ndarray) -> None:
        model = self.model
        if (
            earlier is None
            or not model._has_local_likelihood
            or any(
                p.requires_grad for name, p in model.named_parameters() if name not in ("couplings.raw", "outside.raw")
            )
        ):
            raise Unsuited(
                "a fit can be updated if it has error bars and learned nothing but couplings and a background; "
                "fit all the cascades together, starting from result.model"
            )
        self.earlier, self._identified = earlier, identifiable
        self.frozen = self.frozen | torch.from_numpy(
            np.isinf(earlier.trials).reshape(len(identifiable), -1).any(axis=1)
        )

    def identity(self, *options: Any) -> str:
        """A hash of all that decides a fit's course, before it begins."""
        model, cascades = self.model, self.cascades
        later = () if cascades.recoveries is None else cascades.recoveries._events
        data = self.team.gather(digest(*cascades._events, *later, cascades._hidden, cascades.noise, self.sources))
        start = type(model), model.graph.edge_index, *model.state_dict().values(), self.frozen
        return digest(*start, data, self.seed, *options)

    def allow_lead(self, method: str) -> None:
        """Say how an unknown start is treated."""
        if self.sources.lead:
            self.notes.append(
                f"a hidden node may have begun a cascade up to {self.sources.lead} steps before its first event"
                + ("" if method == "em" else f", but {method} takes all sources to be at time 0")
            )
            self.sources = self.sources._replace(lead=self.sources.lead * (method == "em"))

    @cached_property
    def exposure(self) -> Tensor:
        return torch.from_numpy(support.activity(self.model.graph, self.cascades)[self.model.graph._source])

    @cached_property
    def informed(self) -> np.ndarray:
        """`[E]`, the edges that the data can say anything about."""
        graph, background = self.model.graph, self.model.outside is not None
        mute = support.dead_ends(graph, self.cascades) | support.unexposed(
            graph, self.cascades, self.sources, background
        )
        if not isinstance(couplings := self.model.couplings, Bounded):
            return ~mute
        return couplings.with_tied(torch.from_numpy(~mute)).numpy()

    @cached_property
    def groups(self) -> Groups:
        return find_groups(self.model.graph, known_nodes(self.cascades))

    @cached_property
    def settled_trials(self) -> Trials:
        return count(self.model, self.cascades, self.groups.settled)

    def expectation(self, refine: bool) -> Expectation:
        _ = self.plain_expectation.rest  # which may refuse
        return self.plain_expectation.refined() if refine else self.plain_expectation

    @cached_property
    def plain_expectation(self) -> Expectation:
        return Expectation(self.model, self.cascades, self.sources, self.groups, self.settled_trials)

    def unknowns(self) -> Unknowns:
        return Unknowns(self.model, self.free, self.groups.known, float(self.exposure.median()))

    def information(self) -> tuple[Unknowns, Information]:
        """At the model's present values, which this moves off the bounds."""
        unknowns = self.unknowns()
        unknowns.write(unknowns.read())
        scoring = unknowns.scoring()
        return unknowns, unknowns.information(scoring, self.expectation(refine=False).evidence(scoring))

    def assess(
        self,
        unknowns: Unknowns,
        information: Information,
        values: np.ndarray,
        successes: np.ndarray,
        trials: np.ndarray,
        prior: Prior,
    ) -> None:
        """Record what the data on each unknown are worth."""
        couplings = self.model.couplings
        assert isinstance(couplings, Bounded)
        frozen = couplings.values().numpy(force=True)
        outside = None if self.model.outside is None else np.zeros((2, len(self.model.outside.raw)))
        if outside is not None and self.model.outside is not None:
            numbers = unknowns.of(self.model.outside)
            outside[:, unknowns.entry[numbers] - unknowns.starts[-2]] = successes[numbers], trials[numbers]
        self.uncertainty = Uncertainty(
            on_edges(unknowns, successes, frozen), on_edges(unknowns, trials, np.inf), prior, unknowns.rates, outside
        )
        told = on_edges(unknowns, determined(unknowns, information, trials, values), True)
        self.informed = self.informed & told.reshape(len(told), -1).any(axis=1) | self._identified

    def need_local_likelihood(self, method: str, *, unknown_times: bool = True) -> None:
        """Refuse a process, or unknown times, that the likelihood methods cannot serve."""
        process = type(self.model).__name__
        if not self.model._has_local_likelihood:
            raise Unsuited(f"{method} cannot fit {process}; use the method 'dmp-likelihood' or 'dmp'")
        if self.model.continuous and unknown_times and self.groups.size:
            raise Unsuited(f"{method} needs every time exactly to fit {process}; use the method 'dmp'")

    def maximise(self, trials: Trials, optimizer: MakeOptimizer | None = None, edges: Tensor | None = None) -> Steps:
        """Maximum likelihood from counted trials. With a mask of `edges`, only their couplings move."""
        problem, couplings = self, self.model.couplings
        if edges is not None and isinstance(couplings, Bounded):
            problem = replace(self, frozen=self.frozen | ~couplings.with_tied(edges))
        return descend(lambda: [-trials.log_likelihood(self.model._cells())], problem.variables(), PRECISE, optimizer)

    def free(self, module: Bounded) -> Tensor:
        """The mask of the entries of `module.raw` that the fit may move."""
        free = torch.full(module.raw.shape, module.raw.requires_grad)
        if module is self.model.couplings:
            free[module.sum_over_groups(self.frozen.double()) > 0] = False
        return free

    def leave_bounds(self) -> None:
        """Move free values off 0 and 1, where the gradient of their parameter vanishes whatever the data."""
        for module in self.model.modules():
            if isinstance(module, Bounded):
                values = module.values().detach().cpu()
                inside = values.where(values > 0, _MARGIN).where((values < 1) | module.rates, 1 - _MARGIN)
                module.assign(inside, self.free(module) & (inside != values))

    def variables(
        self, precision: float | None = None, prior: float = 0.0, without: Sequence[Bounded] = (), summed: bool = True
    ) -> Variables:
        """The free parameters. By default the objective is a log-likelihood, whose curvature counts trials.

        It is `summed` over the ranks, unless each rank computes all of it.
        """
        bounded = {module.raw: module for module in self.model.modules() if isinstance(module, Bounded)}
        parameters = [p for p in self.model.parameters() if p.requires_grad and bounded.get(p) not in without]
        free, curvature = [], []
        for parameter in parameters:
            module = bounded.get(parameter)
            free.append(torch.ones(parameter.shape) if module is None else self.free(module))
            curvature.append(
                torch.ones(parameter.shape, dtype=torch.float64) * (precision or prior + self._trials(module))
            )
        return Variables(parameters, free, curvature, self.team if summed else None)

    def _trials(self, module: Bounded | None) -> Tensor | float:
        if module is not None and module is self.model.couplings:
            return 1 + module.sum_over_groups(self.exposure).view(-1, *[1] * (module.raw.ndim - 1))
        if module is not None and module is self.model._modules.get("recoveries"):
            return 1 + module.sum_over_groups(torch.from_numpy(support.activity(self.model.graph, self.cascades)))
        if module is not None and module is self.model.outside:
            at_risk = self.num_cascades * float(self.cascades.horizon)
            return module.sum_over_groups(torch.full((self.model.graph.num_nodes,), at_risk))
        return 1.0 + self.team.sum(self.cascades.num_events)
