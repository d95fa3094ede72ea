"""A spreading process as plain tensors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.contacts import Calendar
from dmptorch.inference.scheme import Scheme

PARTS = ("background", "recovery", "progression", "reaction", "durations", "detection", "source")
"""The fields of `Dynamics` whose cells follow those of the hazards, in order."""
_SHARED = ("reaction", "durations", "detection")  # by all nodes


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The chances of a process. Its `Scheme` says what each of them does.

    In step `t`, an edge transmits with the chance `hazard[e, t - 1, k]`, where the last row serves all later steps. The
    column `k` follows from the sender's state. In most processes it is the number of steps for which the sender has
    been infectious, less 1, and the last column serves all later ages. In continuous time these are rates, and row `r`
    holds from time `r` to `r + 1`.

    Attributes:
        hazard: `[E, R, K]`, or `[M, E, R, K]` if it differs by cascade.
        background: `[N]`, each node's chance in a step of activation from outside the graph. If it varies it is
            `[N, B]`, with rows as the hazard has, or `[M, N, B]` where the hazard differs by cascade.
        recovery: `[N]`, an infectious node's chance of recovering after each step of trying. It then tries no more.
        source: `[N]`, each node's chance of being a source, if that is being learned. The likelihood then covers the
            states at time 0 too, and is not conditional on those that were seen.
        sourceless: how many times likelier a cascade without a source is than independence would make it. Only
            sampling allows for a value other than 1.
        reaction: the other chances that all nodes share, such as those of thresholds, of stifling or of waning.
        durations: for each law of a duration in turn, the chance of ending at each age if not before.
        calendar: how many tries each edge has in each step, if not one. The hazard is that of a single try.
        detection: the chances of observation that the scheme lists, such as a test's sensitivity.
        progression: for each progression whose chance follows a regression in turn, that of each node.
    """

    hazard: Tensor
    background: Tensor | None = None
    recovery: Tensor | None = None
    continuous: bool = False
    source: Tensor | None = None
    sourceless: float = 1.0
    reaction: Tensor | None = None
    durations: Tensor | None = None
    calendar: Calendar | None = None
    detection: Tensor | None = None
    progression: Tensor | None = None

    @property
    def by_cascade(self) -> bool:
        return self.hazard.ndim == 4

    @property
    def cells(self) -> Tensor:
        """`[C]` or `[M, C]`, every chance of a trial in one vector: the hazards, and then the `PARTS`."""
        hazard = self.hazard.flatten(-3)
        parts = (part for name in PARTS if (part := getattr(self, name)) is not None)
        flat = (part.flatten(-2) if part.ndim > 1 else part for part in parts)
        others = [part.to(hazard.device).expand(*hazard.shape[:-1], -1) for part in flat]
        return torch.cat([hazard, *others], dim=-1) if others else hazard

    @property
    def chances(self) -> np.ndarray:
        """The `cells` as an array of float64."""
        return self.cells.detach().cpu().double().numpy()

    def take(self, cascades: np.ndarray | int) -> Dynamics:
        """For some of the cascades."""
        if not self.by_cascade:
            return self
        background = self.background
        if background is not None and background.ndim == 3:
            background = background[cascades]
        return replace(self, hazard=self.hazard[cascades], background=background)

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The hazard, the flat background and the recoveries, in float64. A part that is absent is empty."""

        def array(tensor: Tensor | None) -> np.ndarray:
            return np.zeros(0) if tensor is None else np.ascontiguousarray(tensor.detach().cpu().double().numpy())

        return array(self.hazard), array(self.background).ravel(), array(self.recovery)


@dataclass(frozen=True, eq=False)
class Structure:
    """What stays the same about some `Dynamics` while their parameters change. Engines are prepared from it.

    Attributes:
        possible: `[E, R, K]`, the hazards that some couplings make positive.
        sizes: of each of the model's own `PARTS` that it has.
        background_rows: `B` if the background varies by step or by cascade, and otherwise 0.
    """

    scheme: Scheme
    possible: np.ndarray
    sizes: dict[str, int]
    continuous: bool = False
    by_cascade: bool = False
    calendar: Calendar | None = None
    background_rows: int = 0

    @classmethod
    def of(cls, scheme: Scheme, dynamics: Dynamics, possible: np.ndarray) -> Structure:
        sizes = {name: len(part) for name in PARTS[:-1] if (part := getattr(dynamics, name)) is not None}
        rows = 0
        if (background := dynamics.background) is not None and background.ndim > 1:
            nodes, rows = background.shape[-2:]
            sizes["background"] = nodes * rows
        return cls(scheme, possible, sizes, dynamics.continuous, dynamics.by_cascade, dynamics.calendar, rows)

    @property
    def has_background(self) -> bool:
        return "background" in self.sizes

    @cached_property
    def first_cells(self) -> dict[str, int]:
        """Where each of the `PARTS` begins among the cells. The sources' is the number of the model's own."""
        ends = np.cumsum([self.possible.size, *(self.sizes.get(name, 0) for name in PARTS[:-1])])
        return dict(zip(PARTS, ends.tolist(), strict=True))

    def node_of_cells(self, num_nodes: int, with_sources: bool) -> np.ndarray:
        """The node of each cell after the hazards'. Those of a law that all nodes share count as node 0's."""
        sizes = self.sizes | {"source": num_nodes * with_sources}
        nodes = [np.arange(sizes.get(name, 0)) * (name not in _SHARED) for name in PARTS]
        nodes[PARTS.index("background")] //= max(self.background_rows, 1)
        return np.concatenate(nodes) % num_nodes

    def with_cells(self, cells: Tensor) -> Dynamics:
        """The dynamics whose `cells` these are, without their gradient and in the precision of inference."""
        cells = cells.detach().to(torch.float32 if cells.is_mps else torch.float64)
        hazard = cells[..., : self.possible.size].reshape(*cells.shape[:-1], *self.possible.shape)
        shared = cells.reshape(-1, cells.shape[-1])[0] if self.sizes else cells
        parts: dict[str, Any] = {name: shared[self.first_cells[name] :][:size] for name, size in self.sizes.items()}
        if self.background_rows:
            own = cells[..., self.possible.size : self.possible.size + self.sizes["background"]]
            parts["background"] = own.unflatten(-1, (-1, self.background_rows))
        return Dynamics(hazard, continuous=self.continuous, calendar=self.calendar, **parts)

    def inside(self, cells: Tensor) -> Dynamics:
        """`with_cells`, but a hair away from 0 and 1, where a score would be 0 / 0."""
        dynamics = self.with_cells(cells)
        limits = torch.finfo(dynamics.hazard.dtype)
        least = limits.tiny ** (1 / 3)  # a product of two is still a normal number
        most = None if self.continuous else 1 - limits.eps
        possible = torch.from_numpy(self.possible).to(cells.device)
        parts: dict[str, Any] = {name: getattr(dynamics, name).clamp(least, most) for name in self.sizes}
        return replace(dynamics, hazard=dynamics.hazard.clamp(least, most) * possible, **parts)
