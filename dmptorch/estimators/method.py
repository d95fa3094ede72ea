"""The options that all estimators share."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, ClassVar

import torch

from dmptorch.data.errors import real, whole
from dmptorch.estimators.problem import Problem
from dmptorch.training.descent import PRECISE, MakeOptimizer, Objective, Stopping, Variables, descend
from dmptorch.training.loop import Steps


@dataclass(frozen=True, kw_only=True)
class Method:
    """The options of every method. Each has its own defaults.

    Args:
        optimizer: makes a torch optimizer from a list of parameters, as `lambda p: torch.optim.Adam(p, lr=0.05)`
            does. The default is L-BFGS with a line search.
        tolerance: the fit has converged when at most one entry in a thousand of the scaled gradient is larger.
            For a likelihood, that is roughly the distance left to go, in standard errors.
        max_iterations: after these the fit stops, and says that it did not converge.
    """

    optimizer: MakeOptimizer | None = None
    tolerance: float | None = None
    max_iterations: int | None = None

    _name: ClassVar[str]
    _default_stopping: ClassVar[Stopping] = PRECISE

    def __post_init__(self) -> None:
        real("tolerance", self.tolerance or 0)
        whole("max_iterations", self.max_iterations or 0)

    @property
    def name(self) -> str:
        return self._name

    def _steps(self, problem: Problem) -> Steps:
        """Refuse at once what the method cannot serve, and otherwise return its iterations."""
        raise NotImplementedError

    @property
    def _stopping(self) -> Stopping:
        default = self._default_stopping
        return Stopping(
            default.tolerance if self.tolerance is None else self.tolerance,
            default.max_iterations if self.max_iterations is None else int(self.max_iterations),
        )

    def _descend(self, problem: Problem, objective: Objective, variables: Variables) -> Steps:
        return descend(objective, variables, self._stopping, self.optimizer, problem.resumed)

    def _settings(self) -> dict[str, Any]:
        """The options as plain values."""
        settings = {option.name: getattr(self, option.name) for option in fields(self)}
        settings["optimizer"] = "default" if self.optimizer is None else type(self.optimizer([torch.zeros(1)])).__name__
        return {"method": self.name} | settings | vars(self._stopping)
