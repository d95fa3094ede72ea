"""The paper's estimator: match DMP marginals to pooled empirical ones."""

from __future__ import annotations

from dataclasses import dataclass

from dmptorch.data.statistics import tally
from dmptorch.estimators.method import Method, Problem
from dmptorch.training.loop import Steps
from dmptorch.training.objectives import squared_error


@dataclass(frozen=True, kw_only=True)
class DMP(Method):
    """Least squares between DMP marginals and those pooled over all cascades."""

    tolerance: float = 1e-6
    max_iterations: int = 5000

    _name = "dmp"

    def _steps(self, problem: Problem) -> Steps:
        model, statistics = problem.model, tally(problem.cascades, problem.sources)
        horizon = int(statistics.times[-1]) + 1
        size = float(statistics.marginals[:, :-1].square().sum()) / int(statistics.observed.sum()) or 1.0
        return self._descend(
            lambda: [squared_error(model(statistics.initial, horizon), statistics) / size], problem.variables(1.0)
        )
