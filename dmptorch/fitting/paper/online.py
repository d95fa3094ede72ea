"""The paper's online update: a gradient step after every observed time step."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from dmptorch.fitting.descent import Stopping
from dmptorch.models.couplings import Bounded
from dmptorch.runtime.loop import State, Step, Steps


def online(
    mismatch: Callable[[int, Tensor], Tensor],
    couplings: Bounded,
    free: Tensor,
    horizons: list[int],
    rate: float,
    stopping: Stopping,
    resumed: State | None,
) -> Steps:
    """Sweep through `horizons`, descending on the last column of `mismatch(horizon, alpha [E, steps])` at each.

    Messages are not recomputed after an update, so each step keeps the couplings that it ran with. The paper's `p`
    and `q` are then the derivatives along a shift of all those couplings at once.
    """
    done, values, before = resumed["at"] if resumed else (0, couplings.values().detach(), math.inf)
    change = math.inf
    for sweep in range(done, stopping.max_iterations + 1):
        history = values.new_zeros(len(values), 0)
        total = 0.0
        moved = torch.zeros_like(values)
        for horizon in horizons:
            history = torch.cat([history, values[:, None].expand(-1, horizon - 1 - history.shape[1])], dim=1)
            past = history.detach().requires_grad_()
            value = mismatch(horizon, couplings.spread(past))[:, -1].square().sum() / 2
            gradient = torch.autograd.grad(value, past)[0].sum(dim=1) * free.to(past.device)
            values = (values - rate * gradient).clamp(0, 1)
            total += value.item()
            moved += gradient
        couplings.assign(values, free)
        change = abs(total - before)
        before = total
        finished = change < stopping.tolerance or sweep == stopping.max_iterations
        yield Step(total, float(moved.norm()), None if finished else partial(dict, at=(sweep + 1, values, before)))
        if change < stopping.tolerance:
            return None
    return stopping.exhausted(change, "the change of the objective") + ", or lower the rate"
