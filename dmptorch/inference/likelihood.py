"""A plan's log-likelihood as a differentiable function of the hazards.

By Fisher's identity the gradient is the posterior's score, so no tape runs through the engines.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.errors import InputError
from dmptorch.inference.dynamics import Dynamics, Structure
from dmptorch.inference.plan import Plan
from dmptorch.inference.posterior import Posterior, Query

_FIRST_ORDER_ONLY = (
    "the likelihood has first derivatives in reverse mode only, since it keeps no tape through its messages; "
    "for a Hessian or a forward derivative, take finite differences of it or of its gradient"
)


def total_log_likelihood(infer: Callable[[Dynamics, Query], Posterior], structure: Structure, cells: Tensor) -> Tensor:
    """The sum over the cascades, for an optimizer. The `cells` are kept inside their bounds, so it is finite."""
    dynamics = structure.inside(cells.cpu())
    posterior = infer(dynamics, Query())
    change = (cells - cells.detach()).double()
    return posterior.log_likelihood + change @ posterior.score(dynamics).to(change)


class CascadeLikelihood:
    """`[M]`, the log-likelihood of each of some cascades, as a function of `Dynamics.cells`.

    The pass that gives the values also gives the gradient of their sum. Only unequal weights need a second one.

    Args:
        make_plan: takes `Structure.possible`. It is called inside autograd, where `torch.func` shows real values.

    Attributes:
        unsettled: after a call, whether the messages of some cascade still moved.
        impossible: after a call, the numbers of the cascades whose likelihood is 0.
    """

    def __init__(self, make_plan: Callable[[np.ndarray], Plan]) -> None:
        self.make_plan = make_plan
        self.unsettled = False
        self.impossible = np.zeros(0, dtype=np.int64)
        self._plan: Plan | None = None
        self._kept: tuple[Tensor, Tensor] | None = None  # some cells, and the score there with every weight 1

    def __call__(self, cells: Tensor, possible: Tensor) -> Tensor:
        return _Values.apply(cells, possible, self, cells.requires_grad and torch.is_grad_enabled())

    def values(self, cells: Tensor, possible: Tensor, with_score: bool) -> Tensor:
        plan = self._plan_for(possible)
        structure = plan.setting.structure
        dynamics = structure.with_cells(cells)
        in_range = (cells >= 0) & (cells.isfinite() if structure.continuous else cells <= 1)
        if not in_range.all():
            raise InputError(f"a coupling or a background is {cells[~in_range][0].item()}; keep them in their range")
        with_score = with_score and torch.equal(dynamics.cells, structure.inside(cells).cells)
        posterior = plan.infer(dynamics, Query(per_cascade=True, counts=with_score, strict=True))
        assert posterior.per_cascade is not None
        self.unsettled |= posterior.unsettled > 0
        self.impossible = np.union1d(self.impossible, np.flatnonzero(posterior.per_cascade.isinf().numpy(force=True)))
        if with_score and not len(self.impossible):
            self._kept = cells.detach().clone(), posterior.score(dynamics)
        return posterior.per_cascade

    def gradient(self, cells: Tensor, possible: Tensor, weights: Tensor) -> Tensor:
        """Of the weighted sum of the values."""
        if self._kept is not None and torch.equal(self._kept[0], cells):
            if cells.ndim == 2:
                return (self._kept[1] * weights[:, None]).to(cells.dtype)
            if (weights == weights[0]).all():
                return (self._kept[1] * weights[0]).to(cells.dtype)
        plan = self._plan_for(possible)
        structure = plan.setting.structure
        dynamics = structure.inside(cells if structure.continuous else _below_one(cells))
        posterior = plan.infer(dynamics, Query(weights=weights.cpu().double().numpy(force=True), strict=True))
        return posterior.score(dynamics).to(cells.dtype)

    def _plan_for(self, possible: Tensor) -> Plan:
        mask = possible.numpy(force=True)
        if self._plan is None or not np.array_equal(self._plan.setting.structure.possible, mask):
            self._plan = self.make_plan(mask)
        return self._plan


def _below_one(chances: Tensor) -> Tensor:
    """The score at 1 is the limit of `failures / (1 - h)`. Too near it, the failures are lost in rounding."""
    return chances.masked_fill(chances == 1, 1 - torch.finfo(chances.dtype).eps ** (2 / 3))


def _one_by_one(function: type[torch.autograd.Function], size: int, dims: tuple[Any, ...], *inputs: Any) -> Any:
    """The rule for `vmap`."""
    slices = (
        [x if dim is None else x.select(dim, k) for x, dim in zip(inputs, dims, strict=True)] for k in range(size)
    )
    return torch.stack([function.apply(*arguments) for arguments in slices]), 0


class _Values(torch.autograd.Function):
    @staticmethod
    def forward(cells: Tensor, possible: Tensor, likelihood: CascadeLikelihood, with_score: bool) -> Tensor:
        return likelihood.values(cells, possible, with_score)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2], output.isfinite())
        ctx.likelihood = inputs[2]

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor, None, None, None]:
        if torch._C._functorch.is_legacy_batchedtensor(pull):  # noqa: SLF001
            raise InputError("log_prob cannot take is_grads_batched or vectorize; use torch.func.jacrev, or a loop")
        cells, possible, is_finite = ctx.saved_tensors
        return _Gradient.apply(cells, possible, pull.where(is_finite, 0), ctx.likelihood), None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        raise InputError(_FIRST_ORDER_ONLY)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], *inputs: Any) -> Any:
        return _one_by_one(_Values, info.batch_size, dims, *inputs)


class _Gradient(torch.autograd.Function):
    """A function of its own, so that differentiating it again raises an error and does not give zero."""

    @staticmethod
    def forward(cells: Tensor, possible: Tensor, weights: Tensor, likelihood: CascadeLikelihood) -> Tensor:
        return likelihood.gradient(cells, possible, weights)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> Any:
        raise InputError(_FIRST_ORDER_ONLY)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], *inputs: Any) -> Any:
        return _one_by_one(_Gradient, info.batch_size, dims, *inputs)
