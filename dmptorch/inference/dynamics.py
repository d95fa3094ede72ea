"""A spreading process as plain tensors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dmptorch.kernels.dynamics import DynamicsArrays


@dataclass(frozen=True, eq=False)
class Dynamics:
    """How active nodes press on their neighbours, and how nodes then move. A node activates once.

    In step `t`, an edge whose sender activated `a` steps earlier transmits with the chance `hazard[e, t - 1, a - 1]`.
    The last row serves all later steps, and the last column all later ages. An inactive node activates if any edge
    into it transmits, or if the background strikes it. In continuous time these are rates, and row `r` holds from
    time `r` to `r + 1`.

    Attributes:
        hazard: `[E, R, K]`, or `[M, E, R, K]` if it differs by cascade.
        background: `[N]`, each node's chance in a step of activation from outside the graph.
        recovery: `[N]`, an active node's chance of recovering after each step of trying. It then tries no more.
        source: `[N]`, each node's chance of being a source, if that is being learned. The likelihood then covers the
            states at time 0 too, and is not conditional on those that were seen.
        sourceless: how many times likelier a cascade without a source is than independence would make it. Only
            sampling allows for a value other than 1.
    """

    hazard: Tensor
    background: Tensor | None = None
    recovery: Tensor | None = None
    continuous: bool = False
    source: Tensor | None = None
    sourceless: float = 1.0

    @property
    def by_cascade(self) -> bool:
        return self.hazard.ndim == 4

    @property
    def cells(self) -> Tensor:
        """`[C]` or `[M, C]`, every chance of a trial in one vector: the hazards, the background, the sources."""
        hazard = self.hazard.flatten(-3)
        others = [part.expand(*hazard.shape[:-1], -1) for part in (self.background, self.source) if part is not None]
        return torch.cat([hazard, *others], dim=-1) if others else hazard

    def take(self, cascades: np.ndarray | int) -> Dynamics:
        """For some of the cascades."""
        return replace(self, hazard=self.hazard[cascades]) if self.by_cascade else self

    def arrays(self) -> DynamicsArrays:
        def array(tensor: Tensor | None) -> np.ndarray:
            return np.zeros(0) if tensor is None else np.ascontiguousarray(tensor.detach().cpu().double().numpy())

        return DynamicsArrays(array(self.hazard), array(self.background), array(self.recovery))


@dataclass(frozen=True, eq=False)
class Structure:
    """What stays the same about some `Dynamics` while their parameters change. Engines are prepared from it.

    Attributes:
        possible: `[E, R, K]`, the hazards that some couplings make positive.
    """

    possible: np.ndarray
    has_background: bool = False
    recovers: bool = False
    continuous: bool = False
    by_cascade: bool = False

    @classmethod
    def of(cls, dynamics: Dynamics, possible: np.ndarray) -> Structure:
        has_background = dynamics.background is not None
        return cls(possible, has_background, dynamics.recovery is not None, dynamics.continuous, dynamics.by_cascade)

    def with_cells(self, cells: Tensor) -> Dynamics:
        """The dynamics whose `cells` these are, without their gradient and in the precision of inference."""
        cells = cells.detach().to(torch.float32 if cells.is_mps else torch.float64)
        edges = self.possible.size
        hazard = cells[..., :edges].reshape(*cells.shape[:-1], *self.possible.shape)
        background = cells.reshape(-1, cells.shape[-1])[0, edges:] if self.has_background else None
        return Dynamics(hazard, background, continuous=self.continuous)

    def inside(self, cells: Tensor) -> Dynamics:
        """`with_cells`, but a hair away from 0 and 1, where a score would be 0 / 0."""
        dynamics = self.with_cells(cells)
        limits = torch.finfo(dynamics.hazard.dtype)
        least = limits.tiny ** (1 / 3)  # a product of two is still a normal number
        most = None if self.continuous else 1 - limits.eps
        possible = torch.from_numpy(self.possible).to(cells.device)
        background = None if dynamics.background is None else dynamics.background.clamp(least, most)
        return replace(dynamics, hazard=dynamics.hazard.clamp(least, most) * possible, background=background)
