"""Gibbs sampling of courses, which loops do not bias."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch

from dmptorch.inference.courses import markov
from dmptorch.inference.courses.base import CourseEngine, chances_of, flat_chances
from dmptorch.inference.courses.fused import CoursePropagation
from dmptorch.inference.courses.layout import Layout
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.base import Sampler
from dmptorch.inference.engines.fused import ROUGH
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.beliefs import Convergence
from dmptorch.kernels.courses import gibbs
from dmptorch.kernels.jit import in_threads


def sweep_costs(layout: Layout) -> np.ndarray:
    """Of each unit, for one chain."""
    times, onsets, steps = layout.extent
    end, degree = layout.units.end[layout.unit_of_item], layout.degree
    own = (times + onsets - 1) * steps + 8 * times * onsets + 3 * end
    return layout.by_unit(own + degree * (end * layout.cells.ages + degree + 10) / 2)


class CourseGibbs(CourseEngine, Sampler):
    """Redraws each item's course in turn, given all the others. It gives counts and changes, but no likelihood.

    Each chain starts from a draw of belief propagation among so many `tries`, or from an exact one in a unit whose
    Markov chain costs `exact_up_to`. `times` holds the `[chains, items, 3]` courses.

    Attributes:
        propagation, exact: the classes of the other two engines over the same kind of layout.
        exact_costs, sweep_costs: of some units under the second of those, and of each in a sweep of one chain.
    """

    propagation: ClassVar[Any] = CoursePropagation
    exact: ClassVar[Any] = markov.MarkovChain
    exact_costs: ClassVar[Callable[..., np.ndarray]] = staticmethod(markov.markov_costs)
    sweep_costs: ClassVar[Callable[..., np.ndarray]] = staticmethod(sweep_costs)

    def __init__(
        self,
        layout: Layout,
        chains: int = 1,
        convergence: Convergence = ROUGH,
        tries: int = 1,
        exact_up_to: float = 0.0,
    ) -> None:
        super().__init__(layout.unmerged())
        self.chains = chains
        self.convergence = convergence
        self.tries = tries
        self.exact_up_to = exact_up_to
        self.starts_roughly = layout.is_loopy.copy()  # by unit; `first_times` clears those that it draws exactly

    @cached_property
    def costs(self) -> np.ndarray:
        return self.chains * type(self).sweep_costs(self.layout)

    def first_times(self, dynamics: Dynamics, key: np.uint64) -> np.ndarray:
        layout = self.layout
        loopy = np.flatnonzero(layout.is_loopy & (self.exact_up_to > 0))
        costs = type(self).exact_costs(layout, loopy)
        is_cheap = costs <= self.exact_up_to
        tries = np.where(layout.is_loopy, self.tries, 1)
        tries[loopy[is_cheap]] = 1
        times = self.propagation(layout, self.convergence).draw(dynamics, self.chains, tries, key)
        self.starts_roughly[loopy[is_cheap]] = False
        is_exact = np.isin(layout.unit_of_item, loopy[is_cheap])
        exact = np.ascontiguousarray(times[:, is_exact])
        self.exact(layout.take(loopy[is_cheap]), costs[is_cheap]).draw(dynamics, exact, key)
        times[:, is_exact] = exact
        return times

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        assert query.key is not None
        if self.times is None:
            self.times = self.first_times(dynamics, ~query.key)
        times, chances = self.times, self.chances(dynamics)
        weights = self.weights_for(query) / self.chains
        keys = list(np.random.SeedSequence(int(query.key)).generate_state(self.chains, np.uint64))

        def work(task: tuple[np.ndarray, np.ndarray]) -> tuple[gibbs.Output, float]:
            output, uncaused = self.blank_output(chances, self.blank_changes(query)), 0.0
            for chain in task[0]:
                self.sweep(task[1], times[chain], chances, weights, query, keys[chain], output)
                uncaused += output.uncaused @ weights[self.layout.units.cascade]
            return output, uncaused

        runs = self.tasks if self.chains == 1 else [np.arange(len(self.layout))]
        tasks = [
            (chains, run) for chains in np.array_split(np.arange(self.chains), min(self.chains, 8)) for run in runs
        ]
        counts, changes, uncaused = np.zeros((chances.values.shape[1], 2)), self.blank_changes(query), 0.0
        for output, own in in_threads(work, tasks):
            counts += output.counts
            changes += output.changes
            uncaused += own
        shape = (len(self.layout.kind), -1, 2) if dynamics.by_cascade else (-1, 2)
        successes, failures = torch.from_numpy(counts).view(shape).unbind(dim=-1)
        return Posterior(
            successes=successes,
            failures=failures,
            changes=self.by_cascade(changes / (self.chains * max(query.sweeps, 1))),
            uncaused=uncaused,
            sourceless=float(sum((self.sources_in(each) == 0) @ weights for each in times)),
        )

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
        """Move one chain on, in the `chosen` units."""
        units, sources = self.layout.units, self.sources_in(courses)
        gibbs.sample(
            units,
            self.cells_for(query),
            chances,
            chosen,
            weights,
            courses,
            sources,
            query.sweeps,
            key,
            self._room(),
            output,
        )

    @staticmethod
    def chances(dynamics: Dynamics) -> gibbs.Chances:
        return chances_of(flat_chances(dynamics), dynamics.sourceless)

    def blank_output(self, chances: gibbs.Chances, changes: np.ndarray) -> gibbs.Output:
        return gibbs.Output(np.zeros((chances.values.shape[1], 2)), changes, np.zeros(len(self.layout)))

    def sources_in(self, courses: np.ndarray) -> np.ndarray:
        """`[M]`, in one chain."""
        return np.bincount(self.cascade_of_item[courses[:, 0] == 0], minlength=len(self.layout.kind))

    def infectors(self, dynamics: Dynamics, key: np.uint64) -> np.ndarray:
        """`[chains, items]`, a draw of the edge that activated each item, or one of the kernel's other causes."""
        assert self.times is not None
        found = np.empty(self.times.shape[:2], dtype=np.int64)
        gibbs.attribute(
            self.layout.units, self.layout.cells, chances_of(flat_chances(dynamics), 1.0), self.times, key, found
        )
        return found

    @cached_property
    def cascade_of_item(self) -> np.ndarray:
        return self.layout.units.cascade[self.layout.unit_of_item]

    @cached_property
    def _largest(self) -> tuple[int, int]:
        return int(self.layout.units.end.max(initial=1)), int(np.diff(self.layout.units.ptr).max(initial=1))

    def _room(self) -> gibbs.Room:
        (end, items), cells = self._largest, self.layout.cells
        durations = min(cells.longest or end, end) if cells.recovery >= 0 else 1
        return gibbs.Room(
            vectors=np.empty((gibbs.VECTORS, end + 1)),
            tries=np.empty((end + 1, cells.ages)),
            ends=np.empty((end + 1, durations + 1)),
            starts=np.empty((end + 1, cells.latent_ages + 1)),
            marks=np.zeros(items, dtype=np.uint8),
        )
