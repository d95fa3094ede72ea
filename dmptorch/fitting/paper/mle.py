"""Exact maximum likelihood."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from dmptorch.data.errors import Unsuited, real
from dmptorch.fitting import assessment, report
from dmptorch.fitting.blocks.joint import Parameters
from dmptorch.fitting.blocks.pressures import Pressures
from dmptorch.fitting.descent import descend
from dmptorch.fitting.fisher_scoring import FisherScoring
from dmptorch.fitting.laplace import Laplace
from dmptorch.fitting.likelihood import Likelihood
from dmptorch.fitting.method import Method, iterate, stopping_of
from dmptorch.fitting.parameters import free_variables, negative_log_likelihood
from dmptorch.fitting.problem import Findings, Problem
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
    pressures = Pressures(problem)
    parameters = Parameters(pressures)
    if not isinstance(problem.model.couplings, Bounded) and len(parameters.others):
        return failure
    found = copy.deepcopy(problem.model.state_dict())
    values = parameters.values
    parameters.weights.write(parameters.weights.start(with_regressions=True))
    scoring = FisherScoring(Surface(Likelihood(pressures, plan=plan), parameters))
    point = scoring.surface.at(parameters.read(), Plan.approximate)  # off the bounds, where information vanishes
    prior = noncommittal(point.values, values.rates)
    scoring.strength[:] = prior.strength
    scoring.measure(point)
    laplace = Laplace(parameters, point.place, scoring.covariance(point))
    trials = point.information.worth(laplace.variance[: len(values)], scoring.strength)
    determined = assessment.is_tried(values, trials)
    determined &= ~assessment.confounded(values, point, scoring.secants, trials, scoring.strength)
    counts = np.stack([point.values * trials, trials])
    report.record_optimum(laplace, laplace.sample(), counts, determined, prior, findings)
    findings.cautions += values.cautions + cautions_about_causes(problem, point.posterior.uncaused)
    problem.model.load_state_dict(found)
    return failure
