"""Minimising an objective over a model's free parameters, with any torch optimizer."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dmptorch.data.errors import InputError
from dmptorch.data.team import Team
from dmptorch.training.loop import State, Step, Steps

_STRAGGLERS = 1000
_GRAIN = 2.0**-10

Objective = Callable[[], Iterable[Tensor]]
"""Gives the terms of a sum. Each is differentiated before the next is made, which bounds the memory."""

MakeOptimizer = Callable[[list[Tensor]], torch.optim.Optimizer]


class Variables:
    """The free entries of some parameters, as one vector.

    Args:
        free: a mask for each parameter.
        precision: roughly the objective's curvature along each entry of each parameter.
        team: the ranks over which the objective is a sum, if it is one over cascades.
    """

    def __init__(
        self, parameters: list[nn.Parameter], free: list[Tensor], precision: list[Tensor], team: Team | None = None
    ) -> None:
        self.parameters, self.team = parameters, team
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
        if self.team is None or self.team.size == 1:
            return value, gradient
        total = self.team.sum(torch.cat([gradient, gradient.new_tensor([value])]))  # a line search needs both
        return total[-1].item(), total[:-1]


@dataclass(frozen=True)
class Stopping:
    """Converged means that the `size` of the gradient, in units of `Variables.scale`, is within `tolerance`."""

    tolerance: float
    max_iterations: int

    @staticmethod
    def size(gradient: Tensor) -> float:
        """The largest entry, leaving out the largest one in `_STRAGGLERS` unless it is 30 times larger still."""
        if not len(gradient):
            return 0.0
        largest = gradient.abs().topk(1 + len(gradient) // _STRAGGLERS, sorted=False).values
        return max(float(largest.min()), float(largest.max()) / 30)

    def exhausted(self, measure: float, what: str = "the scaled gradient") -> str:
        return (
            f"after {self.max_iterations} iterations {what} is {measure:.2g}, above the tolerance "
            f"{self.tolerance:g}; raise max_iterations"
        )


PRECISE = Stopping(1e-3, 5000)  # for a likelihood: a thousandth of a standard error


def lbfgs(parameters: list[Tensor]) -> torch.optim.Optimizer:
    """One iteration a step, with torch's own stopping rules off, since they fire at once on a small loss."""
    options: dict[str, Any] = {"max_eval": 40, "tolerance_grad": 0, "tolerance_change": 1e-30}
    return torch.optim.LBFGS(parameters, max_iter=1, history_size=12, line_search_fn="strong_wolfe", **options)


def descend(
    objective: Objective,
    variables: Variables,
    stopping: Stopping,
    make: MakeOptimizer | None = None,
    resumed: State | None = None,
) -> Steps:
    """Run an optimizer until the gradient vanishes. Our own L-BFGS works in units of `variables.scale`."""
    unit = variables.scale if make is None else torch.ones_like(variables.scale)
    point = (variables.read() * unit).requires_grad_()
    latest: list[Any] = [None]
    rounds, base = make is None and variables.team is not None and stopping.tolerance > 0, 0.0

    def evaluate() -> tuple[float, Tensor]:
        if latest[0] is None or not torch.equal(latest[0], point):  # L-BFGS asks again for the point it just found
            variables.write(point.detach() / unit)
            with torch.enable_grad():
                latest[:] = point.detach().clone(), *variables.differentiate(objective)
        return latest[1], latest[2]

    def closure() -> Tensor:
        value, gradient = evaluate()
        point.grad = gradient / unit
        if rounds:
            value, point.grad = _rounded(value - base, point.grad, stopping.tolerance)
        return torch.tensor(value, dtype=torch.float64)

    optimizer, best, stalled = _made(make or lbfgs, point), math.inf, 0
    resolution = min((torch.finfo(p.dtype).eps for p in variables.parameters), default=0.0)
    first = iteration = 0
    if resumed is not None:
        first, best, stalled = resumed["progress"]
        point.data.copy_(resumed["point"])
        optimizer.load_state_dict(resumed["optimizer"])

    def state() -> State:
        return {"progress": (iteration, best, stalled), "point": point.detach(), "optimizer": optimizer.state_dict()}

    for iteration in range(first, max(stopping.max_iterations, first) + 1):
        if iteration > first:
            optimizer.step(closure)  # type: ignore[arg-type]
        value, gradient = evaluate()
        base, size = value, stopping.size(gradient / variables.scale)
        if resumed is None or iteration > first:
            yield Step(value, float(gradient.norm()), state)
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


def _rounded(change: float, gradient: Tensor, tolerance: float) -> tuple[float, Tensor]:
    """L-BFGS would magnify the last bits of a sum over cascades, which depend on how the ranks divide them.

    So it sees the objective's change to three digits, and the gradient to six or to a thousandth of the tolerance.
    """
    fraction, exponent = math.frexp(change)
    grid = max(tolerance * _GRAIN, math.ldexp(_GRAIN**2, math.frexp(float(gradient.norm()))[1]))
    return math.ldexp(np.rint(fraction / _GRAIN) * _GRAIN, exponent), (gradient / grid).round() * grid


def _made(make: MakeOptimizer, point: Tensor) -> torch.optim.Optimizer:
    if not callable(make):
        raise InputError(f"optimizer is {make!r:.40}; give a function such as lambda p: torch.optim.Adam(p, lr=0.05)")
    return make([point])
