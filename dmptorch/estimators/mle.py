"""Exact maximum likelihood."""

from __future__ import annotations

from dataclasses import dataclass

from dmptorch.data.errors import Unsuited
from dmptorch.estimators.method import Method, Problem
from dmptorch.inference import complete
from dmptorch.training.loop import Steps


@dataclass(frozen=True, kw_only=True)
class MLE(Method):
    """Maximises the exact likelihood of complete cascades."""

    _name = "mle"

    def _steps(self, problem: Problem) -> Steps:
        model, cascades = problem.model, problem.cascades
        if not cascades._is_complete:
            raise Unsuited("mle needs every time exactly; use the method 'dmp-likelihood'")
        trials = complete.count(model, cascades, cascades._visible)
        return self._descend(lambda: [-trials.log_likelihood(model._cells())], problem.variables())
