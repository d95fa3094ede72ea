"""What a fit found."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from dmptorch.models.process import Process

if TYPE_CHECKING:
    pass


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    model: Process
    identifiable: Tensor
    method: str
    converged: bool
    history: Tensor
    seconds: float
    notes: tuple[str, ...]

    @property
    def alpha(self) -> Tensor:
        return self.model.alpha.detach()
