"""The free entries of some parameters, as one vector."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor, nn

Objective = Callable[[], Iterable[Tensor]]
"""Gives the terms of a sum. Each is differentiated before the next is made, which bounds the memory."""


class Variables:
    """Every method moves parameters through this vector, which is float64 on the CPU.

    Args:
        free: a mask for each parameter.
        precision: roughly the objective's curvature along each entry of each parameter; by default 1.
        total: sums a tensor over the ranks, if each of them holds only some terms of the objective.
    """

    def __init__(
        self,
        parameters: Sequence[nn.Parameter],
        free: Sequence[Tensor],
        precision: Sequence[Tensor] | None = None,
        total: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.parameters = list(parameters)
        self.total = total
        self.index = _join(free).nonzero()[:, 0]
        self.scale = torch.ones(len(self), dtype=torch.float64) if precision is None else self.select(precision).sqrt()

    def __len__(self) -> int:
        return len(self.index)

    def extended(self, parameter: nn.Parameter, precision: float) -> Variables:
        """These and one more parameter, all of which is free."""
        more = copy.copy(self)
        more.parameters = [*self.parameters, parameter]
        more.index = torch.cat([self.index, sum(p.numel() for p in self.parameters) + torch.arange(parameter.numel())])
        more.scale = torch.cat([self.scale, self.scale.new_full((parameter.numel(),), precision**0.5)])
        return more

    def reordered(self, order: Tensor) -> Variables:
        other = copy.copy(self)
        other.index = self.index[order]
        other.scale = self.scale[order]
        return other

    def select(self, tensors: Iterable[Tensor]) -> Tensor:
        """From tensors shaped as the parameters to the vector."""
        return _join(tensors)[self.index]

    def fill(self, tensors: Sequence[Tensor], values: Tensor) -> list[Tensor]:
        """Copies of tensors shaped as the parameters, with the vector `values` in their free entries."""
        parts = _join(tensors).index_copy(0, self.index, values).split([tensor.numel() for tensor in tensors])
        return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]

    def read(self) -> Tensor:
        return self.select(self.parameters)

    @torch.no_grad()
    def write(self, values: Tensor) -> None:
        for parameter, new in zip(self.parameters, self.fill(self.parameters, values), strict=True):
            parameter.copy_(new)

    def differentiate(self, objective: Objective) -> tuple[float, Tensor]:
        value = 0.0
        gradient = torch.zeros_like(self.scale)
        for term in objective():
            value += term.item()
            if term.requires_grad and self.parameters:
                gradient += self.select(torch.autograd.grad(term, self.parameters, materialize_grads=True))
        if self.total is None:
            return value, gradient
        both = self.total(torch.cat([gradient, gradient.new_tensor([value])]))  # a line search needs the value too
        return both[-1].item(), both[:-1]


def _join(tensors: Iterable[Tensor]) -> Tensor:
    parts = [tensor.detach().cpu().double().flatten() for tensor in tensors]
    return parts[0] if len(parts) == 1 else torch.cat([torch.zeros(0, dtype=torch.float64), *parts])
