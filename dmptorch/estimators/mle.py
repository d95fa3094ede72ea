"""Exact maximum likelihood."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from dmptorch.data.errors import Unsuited, real, some
from dmptorch.estimators.method import Method
from dmptorch.estimators.problem import Problem
from dmptorch.inference import uncertainty
from dmptorch.inference.elimination import Part, Planner
from dmptorch.models.couplings import Bounded
from dmptorch.training.loop import Steps


@dataclass(frozen=True, kw_only=True)
class MLE(Method):
    """Maximises the exact likelihood, summing over unknown times by variable elimination.

    Args:
        max_cost: the most table cells that one evaluation may take. A core does about 1e8 in a second, and a fit
            needs about a hundred evaluations. Data that cost more are refused before any is made.
    """

    max_cost: float = 3e8

    _name = "mle"

    def __post_init__(self) -> None:
        super().__post_init__()
        real("max_cost", self.max_cost)

    def _steps(self, problem: Problem) -> Steps:
        problem.need_local_likelihood(self.name)
        model, parts = problem.model, self._parts(problem)
        trials = problem.settled_trials

        def objective() -> Iterator[Tensor]:
            yield -trials.log_likelihood(model._cells())
            for part in parts:
                for batch in part.batches:
                    yield -part.log_likelihood(model._hazard(model.alpha), model.background, batch)

        return self._with_errors(problem, self._descend(problem, objective, problem.variables()))

    @staticmethod
    def _with_errors(problem: Problem, steps: Steps) -> Steps:
        """After the steps, invert the information at the maximum."""
        failure = yield from steps
        if isinstance(problem.model.couplings, Bounded):
            found = copy.deepcopy(problem.model.state_dict())
            unknowns, information = problem.information()
            values, blocks = unknowns.read(), unknowns.blocks
            problem.model.load_state_dict(found)
            prior = uncertainty.noncommittal(values, unknowns.rates)
            strength = np.full(len(values), prior.strength)
            variance = blocks.inverse(information.products, information.scale, information.added + strength)
            trials = uncertainty.worth(variance[blocks.diagonal], information, strength)
            problem.assess(unknowns, information, values, values * trials, trials, prior)
        return failure

    def _parts(self, problem: Problem) -> list[Part]:
        groups, parts = problem.groups, list[Part]()
        if not groups.size:
            return parts
        members = sorted(groups.members(), key=len, reverse=True)
        planner = Planner(problem.model.graph, problem.cascades, problem.sources, groups)
        for nodes, part in zip(members, planner.within(members, self.max_cost), strict=True):
            if part is None:
                uncertain = nodes[~groups.known[nodes]]
                raise Unsuited(
                    f"mle would take over {self.max_cost:.3g} table cells an evaluation to sum over the unknown "
                    f"times, at the group of {len(uncertain)} nodes {some(problem.cascades._labels.take(uncertain))}; "
                    "use the method 'em', or raise max_cost"
                )
            parts.append(part)
        return parts
