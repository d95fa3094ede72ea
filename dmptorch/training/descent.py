"""Minimising an objective over a model's free parameters, with any torch optimizer."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from dmptorch.data.errors import InputError
from dmptorch.training.loop import Step, Steps

Objective = Callable[[], Iterable[Tensor]]
"""Gives the terms of a sum. Each is differentiated before the next is made, which bounds the memory."""

MakeOptimizer = Callable[[list[Tensor]], torch.optim.Optimizer]


class Variables:
    """The free entries of some parameters, as one vector.

    Args:
        free: a mask for each parameter.
        precision: roughly the objective's curvature along each entry of each parameter.
    """

    def __init__(self, parameters: list[nn.Parameter], free: list[Tensor], precision: list[Tensor]) -> None:
        self.parameters = parameters
        self.index = self._join(free).nonzero()[:, 0]
        self.scale = self._join(precision)[self.index].sqrt()

    def extended(self, parameter: nn.Parameter, precision: float) -> Variables:
        """These and one more parameter, all of which is free."""
        more, size = copy.copy(self), sum(p.numel() for p in self.parameters)
        more.parameters = [*self.parameters, parameter]
        more.index = torch.cat([self.index, size + torch.arange(parameter.numel())])
        more.scale = torch.cat([self.scale, self.scale.new_full((parameter.numel(),), precision**0.5)])
        return more

    def _join(self, tensors: Iterable[Tensor]) -> Tensor:
        parts = [tensor.detach().to(torch.float64).flatten().cpu() for tensor in tensors]
        return parts[0] if len(parts) == 1 else torch.cat([torch.zeros(0, dtype=torch.float64), *parts])

    def read(self) -> Tensor:
        return self._join(self.parameters)[self.index]

    @torch.no_grad()
    def write(self, values: Tensor) -> None:
        whole = self._join(self.parameters).index_copy(0, self.index, values)
        for parameter, part in zip(self.parameters, whole.split([p.numel() for p in self.parameters]), strict=True):
            parameter.copy_(part.view_as(parameter))

    def differentiate(self, objective: Objective) -> tuple[float, Tensor]:
        value, gradient = 0.0, torch.zeros_like(self.scale)
        for term in objective():
            value += term.item()
            if term.requires_grad:
                gradient += self._join(torch.autograd.grad(term, self.parameters, materialize_grads=True))[self.index]
        return value, gradient


@dataclass(frozen=True)
class Stopping:
    """Converged means that no entry of the gradient, divided by its `Variables.scale`, exceeds `tolerance`."""

    tolerance: float
    max_iterations: int

    def exhausted(self, measure: float, what: str = "the scaled gradient") -> str:
        return (
            f"after {self.max_iterations} iterations {what} is {measure:.2g}, above the tolerance "
            f"{self.tolerance:g}; raise max_iterations"
        )


def lbfgs(parameters: list[Tensor]) -> torch.optim.Optimizer:
    """One iteration a step, with torch's own stopping rules off, since they fire at once on a small loss."""
    options: dict[str, Any] = {"max_eval": 40, "tolerance_grad": 0, "tolerance_change": 1e-30}
    return torch.optim.LBFGS(parameters, max_iter=1, history_size=12, line_search_fn="strong_wolfe", **options)


def descend(objective: Objective, variables: Variables, stopping: Stopping, make: MakeOptimizer | None = None) -> Steps:
    """Run an optimizer until the gradient vanishes. Our own L-BFGS works in units of `variables.scale`."""
    unit = variables.scale if make is None else torch.ones_like(variables.scale)
    point = (variables.read() * unit).requires_grad_()
    latest: list[Any] = [None]

    def evaluate() -> tuple[float, Tensor]:
        if latest[0] is None or not torch.equal(latest[0], point):  # L-BFGS asks again for the point it just found
            variables.write(point.detach() / unit)
            with torch.enable_grad():
                latest[:] = point.detach().clone(), *variables.differentiate(objective)
        return latest[1], latest[2]

    def closure() -> Tensor:
        value, gradient = evaluate()
        point.grad = gradient / unit
        return torch.tensor(value, dtype=torch.float64)

    optimizer, best, stalled = _made(make or lbfgs, point), math.inf, 0
    resolution = min((torch.finfo(p.dtype).eps for p in variables.parameters), default=0.0)
    for iteration in range(stopping.max_iterations + 1):
        if iteration:
            optimizer.step(closure)  # type: ignore[arg-type]
        value, gradient = evaluate()
        size = float((gradient / variables.scale).abs().max()) if len(gradient) else 0.0
        yield Step(value, float(gradient.norm()))
        if size <= stopping.tolerance:
            return None
        best, stalled = (value, 0) if value < best or make else (best, stalled + 1)
        if stalled == 1:
            optimizer = lbfgs([point])  # its memory has led nowhere
        elif stalled > 2:
            if size**2 <= 100 * resolution * abs(value):  # the gain that is left is below the objective's rounding
                return None
            return f"no step lowers the objective, but the scaled gradient is {size:.2g}; try another start"
    return stopping.exhausted(size)


def _made(make: MakeOptimizer, point: Tensor) -> torch.optim.Optimizer:
    if not callable(make):
        raise InputError(f"optimizer is {make!r:.40}; give a function such as lambda p: torch.optim.Adam(p, lr=0.05)")
    return make([point])
