"""What the engines over courses share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from dmptorch.data.wiring import pointers
from dmptorch.inference.courses.layout import Layout
from dmptorch.inference.dynamics import Dynamics, Structure
from dmptorch.inference.engines.base import Engine, failed_by_node, never_struck, pressure, with_curvature
from dmptorch.inference.engines.trials import failed_steps
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.chains import SUREST
from dmptorch.kernels.courses.histories import Chances
from dmptorch.kernels.courses.tallies import CULPRIT, OUTCOMES, UNCAUSED, UNSETTLED, VALUE
from dmptorch.kernels.courses.units import NODE, Cells
from dmptorch.kernels.jit import in_threads, shares
from dmptorch.kernels.sums import Sums


class Quiet(Engine):
    """The terms of a cascade in which nothing activates. The engines over courses count relative to these.

    They leave out the steps that a trimmed layout does.
    """

    cost = 0.0

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout.setting, np.ones(layout.setting.topology.num_nodes, dtype=bool))
        self.layout = layout

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        nothing = torch.zeros_like(dynamics.cells)
        below_certainty = _below_certainty(dynamics)
        found = Posterior(0.0, nothing.new_zeros(len(self.setting.evidence)), nothing, nothing)
        found += never_struck(self.setting, self.receivers, below_certainty, query)
        if dynamics.background is not None and len(self._unwatched[0]):
            found += self._without_unwatched(below_certainty, query)
        if not query.scores.flat_size:
            return found
        return with_curvature(found + Posterior(products=nothing.new_zeros(query.scores.flat_size)), dynamics)

    @cached_property
    def _unwatched(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cascade, the cell and the number of the background's trials that come after their unit's end."""
        ends, kind = self.setting.evidence.ends, self.layout.kind
        of_kinds = np.zeros(self.layout.num_kinds, dtype=ends.dtype)
        of_kinds[kind] = ends
        short = self.layout.take(np.flatnonzero(self.layout.units.end < of_kinds[self.layout.units.cascade])).unmerged()
        cascade, end = short.units.cascade[short.unit_of_item], short.units.end[short.unit_of_item]
        item, step, count = failed_steps(end - 1, ends[cascade], self.setting.structure.background_rows, 1)
        return cascade[item], self.setting.background_cells(short.units.item[item, NODE], step), count

    def _without_unwatched(self, dynamics: Dynamics, query: Query) -> Posterior:
        cells = dynamics.cells
        cascade, cell, count = (torch.from_numpy(column).to(cells.device) for column in self._unwatched)
        place = cell + cascade * cells.shape[-1] * dynamics.by_cascade
        weights = cells.new_tensor(query.weights_of(len(self.setting.evidence)))
        values = torch.zeros_like(weights).index_add(0, cascade, count * pressure(cells.flatten()[place], False))
        failures = cells.new_zeros(cells.numel()).index_add(0, place, -count * weights[cascade])
        found = Posterior(float(values @ weights), values, None, failures.view_as(cells))
        return replace(found, per_node=failed_by_node(self.setting, dynamics, failures)) if query.per_node else found


class CourseEngine(Engine):
    """Serves the units of a layout, and not some receivers in all cascades."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout.setting, np.ones(layout.setting.topology.num_nodes, dtype=bool))
        self.layout = layout

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        return "unknown times must be whole steps" if structure.continuous else None

    @property
    @abstractmethod
    def costs(self) -> np.ndarray:
        """Of each unit. One operation is one course of one port, or about as much work."""

    @property
    def cost(self) -> float:
        return float(self.costs.sum())

    @cached_property
    def tasks(self) -> list[np.ndarray]:
        return self.runs(self.costs)

    def runs(self, costs: np.ndarray) -> list[np.ndarray]:
        """Of units with these `costs`, so that each run costs about the same."""
        count, effort = len(costs), pointers(costs.astype(np.int64))
        pieces = 1 if self.setting.structure.by_cascade else len(shares(count, effort[-1] / max(count, 1)))
        cuts = np.searchsorted(effort, np.linspace(0, effort[-1], pieces + 1)[1:-1])
        return [run for run in np.split(np.arange(count), cuts) if len(run)]

    def cells_for(self, query: Query) -> Cells:
        return self.layout.cells._replace(by_step=query.changes)

    def weights_for(self, query: Query) -> np.ndarray:
        """Of each kind of cascade."""
        return np.bincount(self.layout.kind, query.weights_of(len(self.layout.kind)), self.layout.num_kinds)

    def blank_changes(self, query: Query) -> np.ndarray:
        evidence = self.setting.evidence
        shape = self.layout.num_kinds, len(self.receivers), 3, evidence.data.horizon + evidence.beyond
        return np.zeros(shape if query.changes else (0,) * 4)

    def by_cascade(self, changes: np.ndarray) -> torch.Tensor | None:
        if not changes.size:
            return None
        return torch.from_numpy(changes if len(self.layout.kind) == 1 else changes[self.layout.kind])

    def summed(
        self,
        dynamics: Dynamics,
        query: Query,
        solve: Callable[[np.ndarray, Sums, np.ndarray, np.ndarray], None],
        tasks: list[np.ndarray] | None = None,
        kind: np.ndarray | None = None,
    ) -> Posterior:
        """Run `solve(units, sums, changes, outcomes)` on all tasks.

        Args:
            tasks, kind: if equal units are solved once, the runs of examples and the number of each unit's.
        """
        cells, tasks = dynamics.cells, self.tasks if tasks is None else tasks
        changes, outcomes = self.blank_changes(query), np.zeros((sum(map(len, tasks)), OUTCOMES))
        outcomes[:, CULPRIT] = -1

        def work(chosen: np.ndarray) -> Sums:
            sums = Sums.zeros(query.scores, cells.numel(), len(query.scores.block), (0, 0))
            solve(chosen, sums, changes, outcomes)
            return sums

        counts, products = np.zeros((cells.numel(), 2)), np.zeros(query.scores.flat_size)
        for sums in in_threads(work, tasks):
            counts += sums.counts
            products += sums.products
        successes, failures = torch.from_numpy(counts).to(cells).view(*cells.shape, 2).unbind(dim=-1)
        found = self.concluded(outcomes, query, cells, kind) + Posterior(
            successes=successes,
            failures=failures,
            products=torch.from_numpy(products) if len(products) else None,
            changes=self.by_cascade(changes),
        )
        return with_curvature(found, dynamics) if len(products) else found

    def concluded(
        self, outcomes: np.ndarray, query: Query, like: torch.Tensor, kind: np.ndarray | None = None
    ) -> Posterior:
        """From the `outcomes` of the units. Where each cascade's own value is asked for, the leak does not count."""
        layout, cascade, weights = self.layout, self.layout.units.cascade, self.weights_for(query)

        def of_units(column: np.ndarray) -> np.ndarray:
            return column if kind is None else np.ascontiguousarray(column)[kind]

        def of_kinds(column: np.ndarray) -> np.ndarray:
            return np.bincount(cascade, of_units(column), len(weights)) if column.any() else 0.0 * weights

        values = outcomes[:, VALUE]
        if query.per_cascade:
            values = np.where(outcomes[:, UNCAUSED] > 0.5, -np.inf, values)
        sums = of_kinds(values)
        found = Posterior(
            log_likelihood=float((sums[weights != 0] * weights[weights != 0]).sum()),
            per_cascade=like.new_tensor(sums[layout.kind]),
            unsettled=float(weights[of_kinds(outcomes[:, UNSETTLED]) > 0].sum()),
            uncaused=float((of_kinds(outcomes[:, UNCAUSED]) * weights).sum()),
        )
        if not query.per_node and (outcomes[:, VALUE] > -np.inf).all():
            return found
        culprit = of_units(outcomes[:, CULPRIT]).astype(np.int64)
        named = np.where(culprit < 0, layout.units.item[layout.units.ptr[:-1], NODE], culprit)
        impossible = np.flatnonzero(of_units(outcomes[:, VALUE]) == -np.inf)[:1]
        per_node = np.bincount(named, of_units(values), len(self.receivers))
        return replace(
            found,
            contradictions=tuple((int(np.argmax(layout.kind == cascade[k])), int(named[k])) for k in impossible),
            per_node=like.new_tensor(per_node) if query.per_node else None,
        )


def flat_chances(dynamics: Dynamics) -> np.ndarray:
    """The cells as the kernels take them."""
    return np.ascontiguousarray(_below_certainty(dynamics).cells.detach().cpu().double().numpy().ravel())


def chances_of(cells: np.ndarray, sourceless: float) -> Chances:
    values = np.empty((3, len(cells)))
    np.minimum(cells, SUREST, out=values[0])
    values[1] = -np.log1p(-values[0])
    with np.errstate(divide="ignore"):
        np.log(values[0], out=values[2])
    return Chances(values, float(sourceless))


def _below_certainty(dynamics: Dynamics) -> Dynamics:
    """Counting relative to a quiet cascade needs that to be possible."""
    given = {name: getattr(dynamics, name) for name in ("background", "source")}
    return replace(dynamics, **{name: part.clamp(max=SUREST) for name, part in given.items() if part is not None})
