"""Minimising an objective over a model's free parameters, with any torch optimizer."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dmptorch.data.errors import InputError
from dmptorch.fitting.variables import Objective, Variables
from dmptorch.runtime.loop import State, Step, Steps

_STRAGGLERS = 1000  # one entry in so many may exceed a tolerance, or a few among a million would hold up a fit
_FURTHEST_STRAGGLER = 30  # times the tolerance
_ROUNDING = 100  # of an objective, in units of its last bit

MakeOptimizer = Callable[[list[Tensor]], torch.optim.Optimizer]


@dataclass(frozen=True)
class Stopping:
    """Converged means that the `size` of the gradient, in units of `Variables.scale`, is within `tolerance`."""

    tolerance: float
    max_iterations: int

    @staticmethod
    def size(gradient: Tensor) -> float:
        """The largest entry, leaving out the largest one in `_STRAGGLERS` unless it is far larger still."""
        if not len(gradient):
            return 0.0
        largest = gradient.abs().topk(1 + len(gradient) // _STRAGGLERS, sorted=False).values
        return max(float(largest.min()), float(largest.max()) / _FURTHEST_STRAGGLER)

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
    """Run an optimizer until the gradient vanishes. The default, L-BFGS, works in units of `variables.scale`."""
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

    optimizer = _made(make or lbfgs, point)
    best = math.inf
    stalled = 0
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
        size = stopping.size(gradient / variables.scale)
        if resumed is None or iteration > first:
            yield Step(value, float(gradient.norm()), state)
        if size <= stopping.tolerance:
            return None
        best, stalled = (value, 0) if value < best or make else (best, stalled + 1)
        if stalled == 1:
            optimizer = lbfgs([point])  # its memory has led nowhere
        elif stalled > 2:
            if size**2 <= _ROUNDING * resolution * abs(
                value
            ):  # the gain that is left is below the objective's rounding
                return None
            return f"no step lowers the objective, but the scaled gradient is {size:.2g}; try another start"
    return stopping.exhausted(size)


def _made(make: MakeOptimizer, point: Tensor) -> torch.optim.Optimizer:
    if not callable(make):
        raise InputError(f"optimizer is {make!r:.40}; give a function such as lambda p: torch.optim.Adam(p, lr=0.05)")
    return make([point])
