"""The options that all estimators share."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import singledispatch
from typing import Any, ClassVar

import torch

from dmptorch.data.errors import real, whole
from dmptorch.fitting.descent import PRECISE, MakeOptimizer, Stopping
from dmptorch.fitting.problem import Findings, Problem
from dmptorch.runtime.loop import Steps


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


@singledispatch
def iterate(method: Method, problem: Problem, findings: Findings) -> Steps:
    """Refuse at once what the method cannot serve, or else return its iterations. Each method registers its own."""
    raise NotImplementedError


def stopping_of(method: Method) -> Stopping:
    default = method._default_stopping  # noqa: SLF001
    return Stopping(
        default.tolerance if method.tolerance is None else method.tolerance,
        default.max_iterations if method.max_iterations is None else int(method.max_iterations),
    )


def settings_of(method: Method) -> dict[str, Any]:
    """The options as plain values."""
    settings = {option.name: getattr(method, option.name) for option in fields(method)}
    settings["optimizer"] = "default" if method.optimizer is None else type(method.optimizer([torch.zeros(1)])).__name__
    return {"method": method.name} | settings | vars(stopping_of(method))
