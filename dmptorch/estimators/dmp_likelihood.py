"""DMP with the cascades grouped by their sources."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.errors import Unsuited, real
from dmptorch.data.graph import Graph
from dmptorch.data.statistics import tally
from dmptorch.estimators.method import Method
from dmptorch.estimators.problem import Problem
from dmptorch.inference import classes
from dmptorch.inference.recoveries import Durations
from dmptorch.models.couplings import Bounded
from dmptorch.training.descent import Objective, Stopping
from dmptorch.training.loop import Steps
from dmptorch.training.objectives import pooled_log_likelihood

_MANY_COUPLINGS = 20_000
_BRANCHING = 4


def biased_by_loops(graph: Graph) -> bool:
    """Whether an edge leads on to many others, and walks of four steps outnumber the nodes and so must meet."""
    degree = np.diff(graph._wiring.ptr).astype(float)
    branching = degree @ (degree - 1) / degree.sum()
    return bool(degree.mean() > 2 and branching > _BRANCHING and branching**4 > len(degree))


def _rprop(parameters: list[Tensor]) -> torch.optim.Optimizer:
    """Among very many couplings some always land near a bound, and their steep slopes would rule a line search."""
    return torch.optim.Rprop(parameters, lr=0.1, step_sizes=(1e-9, 0.2))


@dataclass(frozen=True, kw_only=True)
class DMPLikelihood(Method):
    """Maximises the sum of count times log marginal, with one DMP run for each distinct set of sources.

    Above 20,000 couplings the default optimizer is Rprop.

    Args:
        shrinkage: the weight, in transmission trials, of a pull towards the mean coupling. It settles what the
            marginals leave open, such as how a delay splits along a chain of hidden nodes. 0 turns it off.
    """

    shrinkage: float = 10.0

    _name = "dmp-likelihood"
    _default_stopping = Stopping(1e-2, 5000)

    def __post_init__(self) -> None:
        super().__post_init__()
        real("shrinkage", self.shrinkage)

    def _steps(self, problem: Problem) -> Steps:
        couplings, log_likelihood = problem.model.couplings, self._log_likelihood(problem)
        free = problem.free(couplings) if isinstance(couplings, Bounded) and self.shrinkage else None
        if biased_by_loops(problem.model.graph):
            problem.cautions.append(
                "the graph is dense or has hubs, and its loops can make dmp-likelihood err more than a constant guess"
                + ("; prefer the method 'em'" if problem.model._has_local_likelihood else "")
            )

        def objective() -> Iterator[Tensor]:
            yield from (-term for term in log_likelihood())
            if isinstance(couplings, Bounded) and free is not None:
                raw = couplings.raw[free]
                yield self.shrinkage / 2 / problem.team.size * (raw - raw.mean()).square().sum()

        many = free is not None and int(free.sum()) > _MANY_COUPLINGS
        method = replace(self, optimizer=_rprop) if many and self.optimizer is None else self
        return method._descend(problem, objective, problem.variables(prior=self.shrinkage))

    def _log_likelihood(self, problem: Problem) -> Objective:
        model, cascades = problem.model, problem.cascades
        if model.continuous:
            raise Unsuited("dmp-likelihood needs whole steps; in continuous time use the method 'auto'")
        if cascades.noise is None:
            groups = classes.group(model.graph, cascades, problem.sources, problem.notes)
            if model.recovery is None or cascades.recoveries is None:
                return lambda: classes.log_likelihood(model, groups)
            durations, initial = Durations(cascades), tally(cascades, problem.sources, strict=False).initial

            def with_recoveries() -> Iterator[Tensor]:
                yield from classes.log_likelihood(model, groups)
                assert model.recovery is not None
                yield durations.log_likelihood(model.recovery, model(initial, cascades.horizon))

            return with_recoveries
        problem.notes.append("noise hides the sources, so dmp-likelihood pooled all cascades in one class")
        statistics = tally(cascades, problem.sources)
        return lambda: [
            pooled_log_likelihood(model(statistics.initial, cascades.horizon), statistics) / problem.team.size
        ]
