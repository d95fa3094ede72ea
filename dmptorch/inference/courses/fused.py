"""Belief propagation over courses, by a Numba kernel."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dmptorch.inference.courses.base import CourseEngine, chances_of, flat_chances
from dmptorch.inference.courses.layout import Layout
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.beliefs import Convergence
from dmptorch.kernels.courses import drawing, propagation, tables
from dmptorch.kernels.courses.propagation import Messages, Sweeps
from dmptorch.kernels.jit import in_threads
from dmptorch.kernels.sums import Sums

_LARGE = 5e5  # operations in a unit's sweep, from which its messages settle slowly, and are kept for the next call
_MOST_KEPT = 2**29  # bytes of messages
_DAMPED_FROM = 8  # sweeps of a small unit; messages that still move by then mostly oscillate
_STRICTER = 5  # than `Convergence.tolerance`, which is for sums over eight cascades
_TOLERANCE_IF_LARGE = (1e-5, 1e-3)  # the least and the most; loops err by more, and many small changes add up
# On short loops a large unit's messages may circle for ever. The mean of what they say is then better than its last.
_LOOKS = range(24, 60, 3)  # the sweeps after which they count towards it
_ROUGH_LOOKS = range(4, 10, 2)  # likewise in a fit, which goes on from its last messages
_COLD_START = 10  # further sweeps, if it has none


class CoursePropagation(CourseEngine):
    """The accelerator of `ReferencePropagation`. It lists only the courses that a node's own evidence allows."""

    def __init__(self, layout: Layout, convergence: Convergence) -> None:
        super().__init__(layout)
        self.convergence = convergence
        self.kept: dict[int, Messages] = {}

    def settling(self, convergence: Convergence) -> CoursePropagation:
        other = CoursePropagation(self.layout, convergence)
        other.kept = self.kept
        return other

    @cached_property
    def costs(self) -> np.ndarray:
        layout = self.layout
        times, onsets, steps = layout.extent
        end = layout.units.end[layout.unit_of_item]
        triangle = np.minimum(times, steps) ** 2 / 2 * (steps > end - times)  # courses that would outlast the end
        return layout.by_unit((layout.degree + 1) * (onsets * (times * steps - triangle) + 6 * end))

    @property
    def bytes_needed(self) -> int:
        return 8 * int(self._message_sizes.max(initial=0) + self._table_size)

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        units, cells, chance = self.layout.units, self.cells_for(query), flat_chances(dynamics)
        weights = self.weights_for(query)
        counting = query.counts or query.changes

        def solve(chosen: np.ndarray, sums: Sums, changes: np.ndarray, outcomes: np.ndarray) -> None:
            for run, share, *state in self._prepared(chosen, chance, averages=True):
                propagation.conclude(
                    units, cells, chance, run, weights, share, *state, sums, counting, changes, outcomes
                )

        return self.summed(dynamics, query, solve)

    def draw(self, dynamics: Dynamics, count: int, tries: np.ndarray, key: np.uint64) -> np.ndarray:
        """`[count, items, 3]` courses. On a tree they are exact draws.

        On loops each is chosen among its unit's `tries` by their importance weights, and may still be impossible.
        """
        layout, units, chance = self.layout, self.layout.units, flat_chances(dynamics)
        histories = np.empty((count, len(units.item), 3), dtype=np.int64)
        chances = chances_of(chance, 1.0)

        def work(chosen: np.ndarray) -> None:
            for run, _, *state in self._prepared(chosen, chance, averages=False):
                items, ports = (np.diff(ptr)[run].max() for ptr in (units.ptr, units.port_ptr[units.ptr]))
                scratch = np.zeros((items, 3), dtype=np.int64), np.zeros(ports)
                drawing.draw(units, layout.cells, chance, chances, run, tries, *state, *scratch, key, histories)

        list(in_threads(work, self.tasks))
        return histories

    def _prepared(
        self, chosen: np.ndarray, chance: np.ndarray, averages: bool
    ) -> Iterator[tuple[np.ndarray, float, Sweeps, Messages, tables.Room]]:
        """Runs of units, each with its share in their sums and with what a kernel needs.

        A large unit comes alone. With `averages` it comes several times if its messages do not settle.
        """
        tolerance, most, is_strict = self.convergence
        room, is_large = self._room(), self.costs[chosen] >= _LARGE
        if len(small := chosen[~is_large]):
            yield small, 1.0, Sweeps(0, most, tolerance / _STRICTER, _DAMPED_FROM), self._messages(small), room
        tolerance = _TOLERANCE_IF_LARGE[1] if is_strict else float(np.clip(tolerance / 100, *_TOLERANCE_IF_LARGE))
        is_precise = is_strict or tolerance == _TOLERANCE_IF_LARGE[0]
        keeps = not is_strict and 8 * self._message_sizes[self.costs >= _LARGE].sum() <= _MOST_KEPT
        for number in chosen[is_large].tolist():
            run, sweep = np.array([number]), int(number in self.kept)
            messages = self.kept.get(number) or self._messages(run)
            if keeps:
                self.kept[number] = messages
            left = 1.0
            stops = _LOOKS if is_precise else [look + _COLD_START * (not sweep) for look in _ROUGH_LOOKS]
            for stop in stops if averages else stops[:1]:
                is_settled = False
                while not is_settled and sweep < stop:  # one sweep a call, so that Ctrl-C need not wait
                    sweeps = Sweeps(sweep, sweep + 1, tolerance, 2)
                    is_settled = propagation.settle(
                        self.layout.units, self.layout.cells, chance, number, sweeps, messages, room
                    )
                    sweep += 1
                share = left if is_settled else 1 / len(stops)
                yield run, share, Sweeps(sweep, sweep + is_settled, tolerance, 2), messages, room
                left -= share
                if is_settled:
                    break

    @cached_property
    def _message_sizes(self) -> np.ndarray:
        units = self.layout.units
        return 4 * (units.end + 1) * (np.diff(units.port_ptr[units.ptr]) + 1)

    @cached_property
    def _table_size(self) -> int:
        times, onsets, steps = self.layout.extent
        courses = times * onsets * (steps if self.setting.structure.recovers else 1) + 1
        return int((4 * (self.layout.degree + 3) * courses).max(initial=0) + self.layout.units.end.max(initial=0))

    def _messages(self, chosen: np.ndarray) -> Messages:
        return Messages(
            np.empty(self._message_sizes[chosen].max()), np.zeros(np.diff(self.layout.units.ptr)[chosen].max())
        )

    def _room(self) -> tables.Room:
        end, cells = int(self.layout.units.end.max()), self.layout.cells
        rows = np.empty(((end + 1) * (cells.latent_ages + 1) + 1, tables.ROW), dtype=np.int64)
        return tables.Room(
            rows, np.empty(self._table_size), np.empty((tables.VECTORS, end + 2)), np.empty((3, end, cells.ages))
        )
