"""DMP with the cascades grouped by their sources."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.errors import Unsuited, real
from dmptorch.data.topology import Topology
from dmptorch.fitting.descent import Stopping, descend
from dmptorch.fitting.method import Method, iterate, stopping_of
from dmptorch.fitting.paper.objectives import pooled_log_likelihood
from dmptorch.fitting.parameters import free_entries, free_variables
from dmptorch.fitting.problem import Findings, Problem
from dmptorch.fitting.variables import Objective
from dmptorch.inference.dmp import classes
from dmptorch.inference.dmp.recoveries import Durations
from dmptorch.models.couplings import Bounded
from dmptorch.models.process import class_log_likelihood
from dmptorch.runtime.loop import Steps

_MANY_COUPLINGS = 20_000  # the power grid has 13,188, and L-BFGS still converges there
_BRANCHING = 4  # edges that an edge leads on to: more than in the sparse graphs of the benchmarks


def biased_by_loops(topology: Topology) -> bool:
    """Whether an edge leads on to many others, and walks of four steps outnumber the nodes and so must meet."""
    degree = np.diff(topology.wiring.ptr).astype(float)
    branching = degree @ (degree - 1) / degree.sum()
    return bool(degree.mean() > 2 and branching > _BRANCHING and branching**4 > len(degree))


def _rprop(parameters: list[Tensor]) -> torch.optim.Optimizer:
    """Among very many couplings some always land near a bound, and their steep slopes would rule a line search."""
    return torch.optim.Rprop(parameters, lr=0.1, step_sizes=(1e-9, 0.2))


@dataclass(frozen=True, kw_only=True)
class DMPLikelihood(Method):
    """Score each node's time against its marginal, with one run of DMP for each distinct set of sources.

    The objective is the sum of count times log marginal. Loops bias it, so it warns on dense graphs and on those with
    hubs. It needs time in whole steps.

    Each run visits only the nodes that its sources can reach. A hidden source or a background would widen that to the
    whole graph. On large problems it therefore allows for hidden sources only in cascades with no seen source, and says
    so. With a background it always runs on the whole graph.

    Args:
        optimizer: makes a torch optimizer from a list of parameters. The default is L-BFGS, or Rprop above 20,000
            couplings.
        tolerance: on the gradient, roughly in standard errors; 0.01 by default.
        max_iterations: after which the fit stops unconverged; 5,000 by default.
        shrinkage: the weight, in transmission trials, of a pull towards the mean coupling. It settles what the
            marginals leave open, such as how a delay splits along a chain of hidden nodes. 0 turns it off.

    Examples:
        >>> dt.fit(dt.SI(graph), cascades, dt.DMPLikelihood(shrinkage=0)).method
        'dmp-likelihood'
    """

    shrinkage: float = 10.0

    _name = "dmp-likelihood"
    _default_stopping = Stopping(1e-2, 5000)

    def __post_init__(self) -> None:
        super().__post_init__()
        real("shrinkage", self.shrinkage)


@iterate.register
def _(method: DMPLikelihood, problem: Problem, findings: Findings) -> Steps:
    couplings = problem.model.couplings
    log_likelihood = _log_likelihood(problem, findings)
    free = free_entries(problem, couplings) if isinstance(couplings, Bounded) and method.shrinkage else None
    if biased_by_loops(problem.topology):
        findings.cautions.append(
            "the graph is dense or has hubs, and its loops can make dmp-likelihood err more than a constant guess; "
            "prefer the method 'em'"
        )

    def objective() -> Iterator[Tensor]:
        yield from (-term for term in log_likelihood())
        if isinstance(couplings, Bounded) and free is not None:
            raw = couplings.raw[free]
            yield method.shrinkage / 2 / problem.team.size * (raw - raw.mean()).square().sum()

    many = free is not None and int(free.sum()) > _MANY_COUPLINGS
    optimizer = method.optimizer or (_rprop if many else None)
    variables = free_variables(problem, prior=method.shrinkage)
    return descend(objective, variables, stopping_of(method), optimizer, problem.resumed)


def _log_likelihood(problem: Problem, findings: Findings) -> Objective:
    model = problem.model
    horizon = problem.data.horizon
    if model.continuous:
        raise Unsuited("dmp-likelihood needs whole steps; in continuous time use the method 'auto'")
    if problem.data.noise is not None:
        findings.notes.append("noise hides the sources, so dmp-likelihood pooled all cascades in one class")
        statistics = problem.statistics()
        return lambda: [pooled_log_likelihood(model(statistics.initial, horizon), statistics) / problem.team.size]
    problem = problem.regrouped()
    data = problem.data
    groups, notes = classes.group(problem.topology, problem.evidence, problem.team.sum)
    findings.notes += notes
    if model.recovery is None or data.recoveries is None:
        return lambda: class_log_likelihood(model, groups)
    durations = Durations(data.events, data.recoveries)
    initial = problem.statistics(strict=False).initial

    def with_recoveries() -> Iterator[Tensor]:
        yield from class_log_likelihood(model, groups)
        assert model.recovery is not None
        yield durations.log_likelihood(model.recovery, model(initial, horizon))

    return with_recoveries
