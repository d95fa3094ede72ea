"""Least squares on probabilities, by damped Gauss-Newton steps (Levenberg-Marquardt) that respect their bounds."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from dmptorch.fitting.descent import Stopping
from dmptorch.models.couplings import Bounded
from dmptorch.runtime.loop import State, Step, Steps

_FIRST_DAMPING = 0.1  # beside a curvature of order 1, in the units that `dmp` gives its residuals
_MAX_DAMPING = 1e12  # at which a step is lost in rounding


def gauss_newton(
    mismatch: Callable[[Tensor], Tensor], couplings: Bounded, free: Tensor, stopping: Stopping, resumed: State | None
) -> Steps:
    """Minimise half the sum of squares of the vector `mismatch(alpha)`."""

    def residuals(values: Tensor) -> Tensor:
        return mismatch(couplings.spread(values))

    first, point, damping = resumed["at"] if resumed else (0, couplings.values().detach(), _FIRST_DAMPING)
    size = 0.0
    for iteration in range(first, stopping.max_iterations + 1):
        if iteration:
            couplings.assign(point, free)
        now = residuals(point)
        slopes = torch.func.jacfwd(residuals)(point)
        gradient = slopes.T @ now
        value = float(now @ now) / 2
        moving = free.to(point.device) & torch.where(gradient > 0, point > 0, point < 1)
        gradient, slopes = gradient * moving, slopes * moving
        if resumed is None or iteration > first:
            yield Step(value, float(gradient.norm()), partial(dict, at=(iteration, point, damping)))
        size = float(gradient.abs().max()) / 2  # an angle's gradient is at most half its coupling's
        if size <= stopping.tolerance:
            return None
        curvature = slopes.T @ slopes
        identity = torch.eye(len(point)).to(point)
        while True:
            trial = (point - torch.linalg.solve(curvature + damping * identity, gradient)).clamp(0, 1)
            gain = value - float(residuals(trial).square().sum()) / 2
            if gain > 0:
                break
            damping *= 4
            if damping > _MAX_DAMPING:
                return f"no step lowers the objective, but the gradient is {size:.2g}; try another start"
        expected = value - float((now + slopes @ (trial - point)).square().sum()) / 2
        # Nielsen's rule: the nearer the gain was to the expected one, the less damping.
        damping = max(damping * max(1 / 3, 1 - (2 * gain / max(expected, gain) - 1) ** 3), 1e-12)
        point = trial
    return stopping.exhausted(size)
