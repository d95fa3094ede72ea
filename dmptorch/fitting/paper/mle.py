"""Exact maximum likelihood."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from dmptorch.data.errors import Unsuited, real
from dmptorch.fitting import assessment
from dmptorch.fitting.descent import descend
from dmptorch.fitting.laplace import Laplace
from dmptorch.fitting.method import Method, iterate, stopping_of
from dmptorch.fitting.parameters import free_variables, negative_log_likelihood
from dmptorch.fitting.problem import Findings, Problem
from dmptorch.fitting.ridges import with_ridges
from dmptorch.fitting.selection import cautions_about_causes
from dmptorch.fitting.surface import Surface
from dmptorch.fitting.uncertainty import noncommittal
from dmptorch.inference.plan import Plan
from dmptorch.models.couplings import Bounded
from dmptorch.runtime.loop import Steps


@dataclass(frozen=True, kw_only=True)
class MLE(Method):
    """Maximise the exact likelihood, summing over unknown times by variable elimination.

    In continuous time it needs every activation and recovery.

    Args:
        optimizer: makes a torch optimizer from a list of parameters, as `lambda p: torch.optim.Adam(p, lr=0.05)` does.
            The default is L-BFGS.
        tolerance: on the gradient, roughly in standard errors; 0.001 by default.
        max_iterations: after which the fit stops unconverged; 5,000 by default.
        max_cost: the most table cells that one evaluation may take. A fit needs about a hundred evaluations. Data that
            cost more are refused before any is made.

    Examples:
        >>> dt.fit(dt.SI(graph), cascades, dt.MLE(max_cost=1e6)).method
        'mle'
    """

    max_cost: float = 3e8

    _name = "mle"

    def __post_init__(self) -> None:
        super().__post_init__()
        real("max_cost", self.max_cost)


@iterate.register
def _(method: MLE, problem: Problem, findings: Findings) -> Steps:
    if problem.model.continuous and not problem.evidence.known.all():
        raise Unsuited(f"mle needs every time exactly to fit {type(problem.model).__name__}; use the method 'em'")
    try:
        plan = problem.regrouped().draft_plan().exact(method.max_cost)
    except Unsuited as refusal:
        raise Unsuited(f"mle cannot run: {refusal}; use the method 'em', or raise max_cost") from refusal
    objective = negative_log_likelihood(problem, plan)
    steps = descend(objective, free_variables(problem), stopping_of(method), method.optimizer, problem.resumed)
    return _with_errors(steps, problem, plan, findings)


def _with_errors(steps: Steps, problem: Problem, plan: Plan, findings: Findings) -> Steps:
    """After the steps, invert the information at the maximum."""
    failure = yield from steps
    if not isinstance(problem.model.couplings, Bounded):
        return failure
    found = copy.deepcopy(problem.model.state_dict())
    surface = Surface(problem, plan)
    unknowns = surface.unknowns
    point = surface.refresh(surface.at(unknowns.read(), plan.approximate))  # off the bounds, where information vanishes
    information = point.information
    prior = noncommittal(point.values, unknowns.rates)
    strength = np.full(len(unknowns), prior.strength)
    inverse = unknowns.blocks.inverse(information.products, information.scale, information.added + strength)
    inverse, ridges = with_ridges(surface, point, inverse, strength)
    laplace = Laplace(surface, point, inverse, ridges=ridges)
    trials = information.worth(laplace.variance, strength)
    counts = np.stack([point.values * trials, trials])
    determined = assessment.is_tried(unknowns, trials) & ~assessment.confounded(unknowns, information, trials, strength)
    assessment.record(unknowns, findings, counts, determined, prior, laplace.draws())
    findings.cautions += unknowns.cautions + cautions_about_causes(problem, point.posterior.uncaused)
    problem.model.load_state_dict(found)
    return failure
