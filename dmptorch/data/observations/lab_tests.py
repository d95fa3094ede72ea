"""Tests of a node's state at one step, which may err."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dmptorch.data.errors import InputError, real
from dmptorch.data.events import Events
from dmptorch.data.wiring import pointers, spans

STATES = "SEIR"
SUSCEPTIBLE, EXPOSED, INFECTIOUS, RECOVERED = range(len(STATES))
RESULTS = (*STATES, "positive", "negative")
POSITIVE, NEGATIVE = len(STATES), len(STATES) + 1


def checked_accuracy(sensitivity: float, specificity: float) -> tuple[float, float]:
    accuracy = real("sensitivity", sensitivity, 0, 1), real("specificity", specificity, 0, 1)
    if sum(accuracy) <= 1:
        raise InputError(
            f"sensitivity {accuracy[0]:g} and specificity {accuracy[1]:g} make a test no better than a coin; give the "
            "chances of a right result in the infectious and in the others"
        )
    return accuracy


class LabTests(NamedTuple):
    """The tests of cascade `c` are `ptr[c]..ptr[c + 1] - 1`. Given the true states, they err independently.

    A positive or negative result is about being infectious. A state's letter is exact.
    """

    ptr: np.ndarray  # [M + 1]
    node: np.ndarray
    time: np.ndarray
    result: np.ndarray  # the place in `RESULTS`
    sensitivity: np.ndarray
    specificity: np.ndarray

    @classmethod
    def collect(cls, num_cascades: int, cascade: np.ndarray, *columns: np.ndarray) -> LabTests:
        """From rows in any order. The `columns` are the fields from `node` on."""
        order = np.argsort(cascade, kind="stable")
        return cls(pointers(np.bincount(cascade, minlength=num_cascades)), *(column[order] for column in columns))

    @classmethod
    def join(cls, parts: list[LabTests]) -> LabTests:
        """The cascades of one part after those of another."""
        sizes = np.concatenate([np.diff(part.ptr) for part in parts])
        return cls(pointers(sizes), *(np.concatenate(column) for column in list(zip(*parts, strict=True))[1:]))

    @classmethod
    def draw(
        cls,
        onsets: Events,
        recoveries: Events | None,
        nodes: np.ndarray,
        share: float,
        accuracy: tuple[float, float],
        rng: np.random.Generator,
    ) -> LabTests:
        """Test each of some `nodes` in each step with the chance `share`."""
        ptr = pointers(onsets.end.astype(np.int64) * len(nodes))
        cells = np.sort(rng.choice(ptr[-1], rng.binomial(ptr[-1], share), replace=False, shuffle=False))
        cascade = np.searchsorted(ptr, cells, side="right") - 1
        time, place = np.divmod(cells - ptr[cascade], max(len(nodes), 1))
        keys = (cascade << 32) + nodes[place]

        def has_passed(events: Events) -> np.ndarray:
            events = events.by_node()
            row = np.searchsorted(events.keys, keys)
            return (np.append(events.keys, -1)[row] == keys) & (np.append(events.first, 0)[row] <= time)

        is_infectious = has_passed(onsets) & (recoveries is None or ~has_passed(recoveries))
        is_positive = rng.random(len(keys)) < np.where(is_infectious, accuracy[0], 1 - accuracy[1])
        result = np.where(is_positive, POSITIVE, NEGATIVE)
        return cls.collect(
            len(onsets.end), cascade, nodes[place], time, result, *(np.full(len(keys), each) for each in accuracy)
        )

    @property
    def cascade(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.ptr) - 1), np.diff(self.ptr))

    @property
    def likelihood(self) -> np.ndarray:
        """`[tests, 4]`, the chance of each result in each of the `STATES`."""
        state, result = np.arange(len(STATES)), self.result[:, None]
        positive = np.where(state == INFECTIOUS, self.sensitivity[:, None], 1 - self.specificity[:, None])
        return np.select([result == POSITIVE, result == NEGATIVE], [positive, 1 - positive], state == result)

    @property
    def shows_activation(self) -> np.ndarray:
        """The mask of the results that speak for their node having activated."""
        return (self.result != SUSCEPTIBLE) & (self.result != NEGATIVE)

    def and_also(self, more: LabTests) -> LabTests:
        """With further tests of the same cascades."""
        columns = (np.concatenate(pair) for pair in zip(self[1:], more[1:], strict=True))
        return LabTests.collect(len(self.ptr) - 1, np.concatenate([self.cascade, more.cascade]), *columns)

    def where(self, keep: np.ndarray) -> LabTests:
        return LabTests(pointers(keep)[self.ptr], *(column[keep] for column in self[1:]))

    def take(self, cascades: np.ndarray) -> LabTests:
        sizes = self.ptr[cascades + 1] - self.ptr[cascades]
        rows = spans(self.ptr[cascades], sizes)
        return LabTests(pointers(sizes), *(column[rows] for column in self[1:]))

    def refuse_contradictions(self, describe: Callable[[int], str]) -> None:
        """A node passes through the `STATES` in order, and results that cannot err must allow that.

        Args:
            describe: names a test for the message, given its place here.
        """
        possible = self.likelihood > 0
        strict = np.flatnonzero(~possible.all(axis=1))
        strict = strict[np.lexsort((self.time[strict], self.node[strict], self.cascade[strict]))]
        if not len(strict):
            return
        cascade, node, time = self.cascade[strict], self.node[strict], self.time[strict]
        is_new_node = np.append(True, (np.diff(cascade) != 0) | (np.diff(node) != 0))
        looks = np.flatnonzero(is_new_node | np.append(True, np.diff(time) != 0))
        allowed = np.logical_and.reduceat(possible[strict], looks)
        first = np.flatnonzero(is_new_node[looks])
        count = np.diff(first, append=len(looks))
        least = np.zeros(len(first), dtype=np.int64)  # each node's earliest state so far, and the look that forced it
        forced_by = first.copy()
        for turn in range(count.max()):
            live = np.flatnonzero(count > turn)
            look = first[live] + turn
            options = allowed[look] & (np.arange(len(STATES)) >= least[live, None])
            for place in np.flatnonzero(~options.any(axis=1))[:1]:
                own = strict[looks[look[place]] : np.append(looks, len(strict))[look[place] + 1]]
                earlier = strict[looks[forced_by[live[place]]]] if allowed[look[place]].any() else own[0]
                later = next((row for row in own[::-1] if self.result[row] != self.result[earlier]), own[-1])
                if earlier == later:
                    raise InputError(f"{describe(later)} is impossible at that sensitivity and specificity; correct it")
                raise InputError(
                    f"{describe(later)} contradicts {describe(earlier)}, as these results cannot err and a node never "
                    "goes back to a state; correct one, or give a sensitivity and a specificity below 1"
                )
            forced_by[live] = np.where(options.argmax(axis=1) > least[live], look, forced_by[live])
            least[live] = options.argmax(axis=1)
