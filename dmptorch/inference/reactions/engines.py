"""Belief propagation, enumeration and Gibbs sampling over a `ReactionLayout`."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from dmptorch.data.wiring import pointers
from dmptorch.inference.courses.base import CourseEngine, flat_chances
from dmptorch.inference.courses.gibbs import CourseGibbs
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.inference.reactions.layout import ReactionLayout
from dmptorch.kernels.beliefs import Convergence
from dmptorch.kernels.courses import gibbs
from dmptorch.kernels.courses.propagation import Sweeps
from dmptorch.kernels.courses.units import EARLIEST, LATEST, NEIGHBOUR
from dmptorch.kernels.jit import in_threads
from dmptorch.kernels.reactions import propagation, sampling
from dmptorch.kernels.sums import NO_SCORES, Sums

_DAMPED_FROM = 8  # sweeps; messages that still move by then mostly oscillate
_STRICTER = 5  # than `Convergence.tolerance`, which is for sums over eight cascades
_PER_HISTORY = 3  # passes over the items beside a changed course, for the sum and then for the trials


class _Deterministic(CourseEngine):
    """Solves each distinct unit once, with the weight of all its copies."""

    layout: ReactionLayout

    def solve(
        self,
        layout: ReactionLayout,
        chance: np.ndarray,
        query: Query,
        weights: np.ndarray,
        *output: np.ndarray | Sums,
    ) -> None:
        """`output` is the chosen units, their sums, their changes and their outcomes."""
        raise NotImplementedError

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        return self.layout.distinct_units()

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        layout, chance, weights = self.layout, flat_chances(dynamics), self.weights_for(query)
        if query.changes or len(self._distinct[0]) == len(layout):
            return self.summed(dynamics, query, lambda *output: self.solve(layout, chance, query, weights, *output))
        kind = self._distinct[1]
        of_examples = np.bincount(kind, weights[layout.units.cascade])
        return self.summed(
            dynamics,
            query,
            lambda *output: self.solve(self._examples, chance, query, of_examples, *output),
            self._tasks_of_examples,
            kind,
        )

    @cached_property
    def _examples(self) -> ReactionLayout:
        """Each counts as a cascade, and so has its own weight."""
        taken = self.layout.take(self._distinct[0])
        return replace(taken, units=taken.units._replace(cascade=np.arange(len(taken))))

    @cached_property
    def _tasks_of_examples(self) -> list[np.ndarray]:
        return self.runs(self.costs[self._distinct[0]])


class ReactionPropagation(_Deterministic):
    """Belief propagation. It is exact on a unit that is a tree."""

    def __init__(self, layout: ReactionLayout, convergence: Convergence) -> None:
        super().__init__(layout)
        self.convergence = convergence

    def settling(self, convergence: Convergence) -> ReactionPropagation:
        other = ReactionPropagation(self.layout, convergence)
        vars(other).update(vars(self) | {"convergence": convergence})
        return other

    @cached_property
    def costs(self) -> np.ndarray:
        """A message costs the courses of one end, times the times of the other."""
        layout, units = self.layout, self.layout.units
        times = np.append(units.item[:, LATEST] - units.item[:, EARLIEST] + 1, 1)
        first = np.repeat(units.ptr[layout.unit_of_item], layout.degree)
        behind = np.where(units.port[:, NEIGHBOUR] < 0, -1, first + units.port[:, NEIGHBOUR])
        around = np.diff(pointers(times[behind])[units.port_ptr])
        return layout.by_unit(2 * layout.pass_costs + layout.courses * around)

    @property
    def bytes_needed(self) -> int:
        return self.layout.bytes_needed

    @property
    def _sweeps(self) -> Sweeps:
        return Sweeps(0, self.convergence.max_sweeps, self.convergence.tolerance / _STRICTER, _DAMPED_FROM)

    def solve(
        self, layout: ReactionLayout, chance: np.ndarray, query: Query, weights: np.ndarray, *output: np.ndarray | Sums
    ) -> None:
        chosen, *rest = output
        assert isinstance(chosen, np.ndarray)
        given = layout.units, self.cells_for(query), layout.rule, chance, chosen, weights
        propagation.conclude(*given, self._sweeps, layout.room(chosen), query.counts or query.changes, *rest)

    def draw(self, dynamics: Dynamics, count: int, tries: np.ndarray, key: np.uint64) -> np.ndarray:
        """`[count, items, 3]` courses. On a tree they are exact draws, and on loops they may be impossible."""
        layout, chance = self.layout, flat_chances(dynamics)
        histories = np.empty((count, len(layout.units.item), 3), dtype=np.int64)

        def work(chosen: np.ndarray) -> None:
            given = layout.units, layout.cells, layout.rule, chance, chosen
            propagation.draw(*given, self._sweeps, layout.room(chosen), key, histories)

        list(in_threads(work, self.tasks))
        return histories


class Enumeration(_Deterministic):
    """The exact posterior of loopy units with few histories.

    Args:
        costs: of the layout's units, as `enumeration_costs` gives them.
    """

    def __init__(self, layout: ReactionLayout, costs: np.ndarray) -> None:
        super().__init__(layout)
        self._costs = costs

    @property
    def costs(self) -> np.ndarray:
        return self._costs

    def solve(
        self, layout: ReactionLayout, chance: np.ndarray, query: Query, weights: np.ndarray, *output: np.ndarray | Sums
    ) -> None:
        self._run(layout, chance, query, weights, np.uint64(0), np.zeros((0, 0, 3), dtype=np.int64), *output)

    def draw(self, dynamics: Dynamics, histories: np.ndarray, key: np.uint64) -> None:
        """Fill `histories [count, items, 3]` with exact draws, except in a unit that is impossible."""
        given = self.layout, flat_chances(dynamics), Query(), self.weights_for(Query()), key, histories
        self.summed(dynamics, Query(), lambda *output: self._run(*given, *output))

    def _run(
        self,
        layout: ReactionLayout,
        chance: np.ndarray,
        query: Query,
        weights: np.ndarray,
        key: np.uint64,
        histories: np.ndarray,
        *output: np.ndarray | Sums,
    ) -> None:
        chosen, *rest = output
        assert isinstance(chosen, np.ndarray)
        room = layout.room(chosen)
        given = layout.units, self.cells_for(query), layout.rule, chance, chosen, weights
        sampling.enumerate_all(*given, room, np.zeros(4 * len(room.pending), dtype=np.int64), *rest, key, histories)


def enumeration_costs(layout: ReactionLayout, chosen: np.ndarray) -> np.ndarray:
    log_histories = layout.by_unit(np.log(layout.courses.clip(min=1)))[chosen]
    each = layout.by_unit((layout.degree + 1) * (len(layout.rule.moves) + 8))[chosen]
    return _PER_HISTORY * each * np.exp(log_histories.clip(max=100))


def sweep_costs(layout: ReactionLayout) -> np.ndarray:
    """Of each unit, for one chain. Redrawing a course takes a pass along the ports of each neighbour."""
    units, moves = layout.units, len(layout.rule.moves)
    first = np.repeat(units.ptr[layout.unit_of_item], layout.degree)
    behind = np.where(units.port[:, NEIGHBOUR] < 0, 0, layout.degree[first + units.port[:, NEIGHBOUR]])
    around = np.diff(pointers(behind)[units.port_ptr]) + layout.degree * layout.courses / 8
    return layout.by_unit((layout.courses > 1) * (layout.pass_costs + moves / 2 * around) + moves * (layout.degree + 1))


class ReactionGibbs(CourseGibbs):
    """`CourseGibbs`, in which the weight of a course includes its effect on each neighbour's reaction."""

    layout: ReactionLayout

    propagation = ReactionPropagation
    exact = Enumeration
    exact_costs = staticmethod(enumeration_costs)
    sweep_costs = staticmethod(sweep_costs)

    def sweep(
        self,
        chosen: np.ndarray,
        courses: np.ndarray,
        chances: gibbs.Chances,
        weights: np.ndarray,
        query: Query,
        key: np.uint64,
        output: gibbs.Output,
    ) -> None:
        self._sample(chosen, courses, chances, weights, query, key, output)

    def infectors(self, dynamics: Dynamics, key: np.uint64) -> np.ndarray:
        """Under thresholds, an item's infector is the neighbour that completed its number."""
        assert self.times is not None
        chances, everything = self.chances(dynamics), np.arange(len(self.layout))
        output, weights = self.blank_output(chances, np.zeros((0,) * 4)), np.ones(self.layout.num_kinds)
        keys = np.random.SeedSequence(int(key)).generate_state(len(self.times), np.uint64)
        return np.stack(
            [
                self._sample(everything, courses, chances, weights, Query(), own, output)
                for courses, own in zip(self.times, keys, strict=True)
            ]
        )

    def _sample(
        self,
        chosen: np.ndarray,
        courses: np.ndarray,
        chances: gibbs.Chances,
        weights: np.ndarray,
        query: Query,
        key: np.uint64,
        output: gibbs.Output,
    ) -> np.ndarray:
        layout, causes = self.layout, np.empty(len(courses), dtype=np.int64)
        sums = Sums.zeros(NO_SCORES, 0, 0, (0, 0))._replace(counts=output.counts)
        given = layout.units, self.cells_for(query), layout.rule, chances.values[0], chances.sourceless, chosen, weights
        state = courses, self.sources_in(courses), query.sweeps, key, layout.room(chosen)
        sampling.sample(*given, *state, sums, output.changes, output.uncaused, causes)
        return causes
