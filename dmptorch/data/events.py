"""The sparse arrays under `Cascades`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dmptorch.data.wiring import pointers, spans


class Events(NamedTuple):
    """The events of cascade `c` are `ptr[c]..ptr[c + 1] - 1`, at most one a node.

    An event says that its node activated within `first..last`. Cascade `c` was watched before `end[c]`, and that
    time stands for "not active yet": a node without an event has it, and `last == end[c]` allows it.
    """

    ptr: np.ndarray  # [M + 1] int64
    node: np.ndarray  # int32
    first: np.ndarray  # int32, or float64 in continuous time
    last: np.ndarray
    end: np.ndarray  # [M], of the same type

    @classmethod
    def collect(
        cls, cascade: np.ndarray, node: np.ndarray, first: np.ndarray, last: np.ndarray, end: np.ndarray
    ) -> Events:
        """From rows in any order. Those that begin at or after their cascade's end say nothing, and go."""
        rows = np.flatnonzero(first < end[cascade])
        rows = rows[np.argsort(cascade[rows], kind="stable")]
        return cls(
            pointers(np.bincount(cascade[rows], minlength=len(end))),
            node[rows].astype(np.int32),
            first[rows].astype(end.dtype),
            np.minimum(last[rows], end[cascade[rows]]).astype(end.dtype),
            end,
        )

    @classmethod
    def join(cls, parts: list[Events]) -> Events:
        sizes = np.concatenate([np.diff(part.ptr) for part in parts])
        return cls(pointers(sizes), *(np.concatenate(column) for column in list(zip(*parts, strict=True))[1:]))

    @property
    def cascade(self) -> np.ndarray:
        """The cascade of each event."""
        return np.repeat(np.arange(len(self.end), dtype=np.int32), np.diff(self.ptr))

    @property
    def event_end(self) -> np.ndarray:
        """The end of each event's cascade."""
        return self.end.repeat(self.ptr[1:] - self.ptr[:-1])

    @property
    def keys(self) -> np.ndarray:
        """One number for each event's cascade and node, which sorts by both."""
        return (self.cascade.astype(np.int64) << 32) + self.node

    @property
    def is_exact(self) -> bool:
        """Whether every event has one time."""
        return self.first is self.last or np.array_equal(self.first, self.last)

    @property
    def says_nothing(self) -> np.ndarray:
        """The mask of the events that allow their node any time at all."""
        return (self.first == 0) & (self.last == self.event_end)

    def count_by_cascade(self, mask: np.ndarray) -> np.ndarray:
        """`[M]`, how many events of each cascade are in the mask."""
        ptr = pointers(mask)[self.ptr]
        return ptr[1:] - ptr[:-1]

    def where(self, keep: np.ndarray) -> Events:
        """The same cascades with only some of the events."""
        return self._rows(pointers(keep)[self.ptr], keep, self.end)

    def take(self, cascades: np.ndarray) -> Events:
        sizes = self.ptr[cascades + 1] - self.ptr[cascades]
        return self._rows(pointers(sizes), spans(self.ptr[cascades], sizes), self.end[cascades])

    def _rows(self, ptr: np.ndarray, rows: np.ndarray, end: np.ndarray) -> Events:
        """Exact times keep one array for both ends of their intervals."""
        first = self.first[rows]
        return Events(ptr, self.node[rows], first, first if self.last is self.first else self.last[rows], end)

    def shared(self, other: Events) -> tuple[np.ndarray, np.ndarray]:
        """The rows here and there of the events that have the same cascade and node."""
        return np.intersect1d(self.keys, other.keys, assume_unique=True, return_indices=True)[1:]

    def blocks(self, size: int) -> Iterator[Events]:
        """Consecutive runs of at most `size` cascades."""
        for start in range(0, len(self.end), size):
            yield self.take(np.arange(start, min(start + size, len(self.end))))

    def by_node(self) -> Events:
        """With the events of each cascade in the order of their nodes."""
        keys = self.keys
        if (keys[1:] > keys[:-1]).all():
            return self
        return self._rows(self.ptr, np.argsort(keys), self.end)

    def hashes(self) -> np.ndarray:
        """64 bits that tell cascades apart. Two of a million are confused with chance 3e-8."""
        code = self.node.astype(np.uint64)
        for times in (self.first, self.last):
            code = mix(mix(code) + times.astype(np.float64).view(np.uint64))
        return sums_of_runs(code, self.ptr) + mix(self.end.astype(np.float64).view(np.uint64))

    def kinds(self) -> tuple[np.ndarray, np.ndarray]:
        """One example of each distinct cascade, in the order of their hashes, and the number of each cascade's."""
        return np.unique(self.hashes(), return_index=True, return_inverse=True)[1:]

    def merged(self, weight: np.ndarray | None = None) -> tuple[Events, np.ndarray]:
        """The distinct cascades, and the total weight of each."""
        examples, kind = self.kinds()
        return self.take(examples), np.bincount(kind, weight, len(examples)).astype(np.float64)


def hashed(*columns: np.ndarray) -> np.ndarray:
    """64 bits for each row of some columns of numbers."""
    code = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        code = mix(
            code + (column.astype(np.float64).view(np.uint64) if column.dtype.kind == "f" else column.astype(np.uint64))
        )
    return code


def sums_of_runs(code: np.ndarray, ptr: np.ndarray) -> np.ndarray:
    """A hash of each run of hashes, whatever their order."""
    return np.diff(np.concatenate([np.zeros(1, np.uint64), np.cumsum(code)])[ptr])


def mix(code: np.ndarray) -> np.ndarray:
    """The SplitMix64 finaliser."""
    code = code + np.uint64(0x9E3779B97F4A7C15)
    code = (code ^ (code >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    code = (code ^ (code >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return code ^ (code >> np.uint64(31))
