"""DMP with the cascades grouped by their sources."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from dmptorch.data.errors import real
from dmptorch.estimators.method import Method, Problem
from dmptorch.inference import classes
from dmptorch.models.couplings import Bounded
from dmptorch.training.loop import Steps


@dataclass(frozen=True, kw_only=True)
class DMPLikelihood(Method):
    """Maximises the sum of count times log marginal, with one DMP run for each distinct set of sources.

    Args:
        shrinkage: the weight, in transmission trials, of a pull towards the mean coupling. It settles what the
            marginals leave open, such as how a delay splits along a chain of hidden nodes. 0 turns it off.
    """

    shrinkage: float = 10.0
    tolerance: float = 1e-2

    _name = "dmp-likelihood"

    def __post_init__(self) -> None:
        super().__post_init__()
        real("shrinkage", self.shrinkage)

    def _steps(self, problem: Problem) -> Steps:
        model, couplings = problem.model, problem.model.couplings
        groups = classes.group(model.graph, problem.cascades, problem.sources)
        free = problem.free(couplings) if isinstance(couplings, Bounded) and self.shrinkage else None

        def objective() -> Iterator[Tensor]:
            yield from (-term for term in classes.log_likelihood(model, groups))
            if isinstance(couplings, Bounded) and free is not None:
                raw = couplings.raw[free]
                yield self.shrinkage / 2 * (raw - raw.mean()).square().sum()

        return self._descend(objective, problem.variables(prior=self.shrinkage))
