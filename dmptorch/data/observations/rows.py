"""What the tables of tests, stays and spells share: rows about nodes, grouped by cascade."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from dmptorch.data.wiring import pointers, spans


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of cascade `c` are `ptr[c]..ptr[c + 1] - 1`, in no particular order. A subclass adds columns."""

    TYPES: ClassVar[tuple[type, ...]]  # of the `columns`

    ptr: np.ndarray  # [M + 1]
    node: np.ndarray

    @classmethod
    def collect(cls, num_cascades: int, cascade: np.ndarray, *columns: np.ndarray) -> Self:
        """From rows in any order. The `columns` are the fields from `node` on."""
        cascade = np.asarray(cascade, dtype=np.int64)
        order = np.argsort(cascade, kind="stable")
        ptr = pointers(np.bincount(cascade, minlength=num_cascades))
        return cls(ptr, *(np.asarray(column, kind)[order] for column, kind in zip(columns, cls.TYPES, strict=True)))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """The cascades of one part after those of another."""
        sizes = np.concatenate([np.diff(part.ptr) for part in parts])
        return cls(pointers(sizes), *map(np.concatenate, zip(*(part.columns for part in parts), strict=True)))

    @property
    def columns(self) -> tuple[np.ndarray, ...]:
        """The fields from `node` on."""
        return tuple(getattr(self, field.name) for field in fields(self)[1:])

    @property
    def content(self) -> tuple[Any, ...]:
        """All that the table says, for a hash."""
        return (self.ptr, *self.columns)

    @property
    def num_cascades(self) -> int:
        return len(self.ptr) - 1

    @property
    def cascade(self) -> np.ndarray:
        """The cascade of each row."""
        return np.repeat(np.arange(self.num_cascades), np.diff(self.ptr))

    @property
    def keys(self) -> np.ndarray:
        """One number for each row's cascade and node, as in `Events.keys`."""
        return keys_of(self.cascade, self.node)

    def and_also(self, more: Self) -> Self:
        """With further rows of the same cascades."""
        columns = map(np.concatenate, zip(self.columns, more.columns, strict=True))
        return self.collect(self.num_cascades, np.concatenate([self.cascade, more.cascade]), *columns)

    def where(self, keep: np.ndarray) -> Self:
        """The same cascades with only the rows in a mask."""
        return type(self)(pointers(keep)[self.ptr], *(column[keep] for column in self.columns))

    def take(self, cascades: np.ndarray) -> Self:
        """Some of the cascades, by number."""
        sizes = self.ptr[cascades + 1] - self.ptr[cascades]
        rows = spans(self.ptr[cascades], sizes)
        return type(self)(pointers(sizes), *(column[rows] for column in self.columns))

    def moved(self, position: np.ndarray) -> Self:
        """With node `i` at `position[i]`, or left out where that is -1."""
        node = position.astype(np.int32)[self.node]
        return replace(self, node=node).where(node >= 0)

    def without(self, nodes: np.ndarray, cascades: np.ndarray | None = None) -> Self:
        """Without the rows of some nodes in some cascades, by default in all."""
        return self.where(~(np.isin(self.node, nodes) & (cascades is None or np.isin(self.cascade, cascades))))

    def until(self, end: np.ndarray) -> Self:
        """What is left if each cascade is watched only before its `end`."""
        raise NotImplementedError

    def later(self, steps: int) -> Self:
        """On a clock that starts so many steps earlier."""
        raise NotImplementedError


def keys_of(cascade: np.ndarray, node: np.ndarray) -> np.ndarray:
    """One number for each pair, which sorts by both."""
    return (cascade.astype(np.int64) << 32) + node


def meets(
    keys: np.ndarray, first: np.ndarray, last: np.ndarray, among: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> np.ndarray:
    """Whether each interval `first..last` shares a step with one that has the same key.

    Args:
        among: the keys, first steps and last steps of the intervals to search. Those of one key must not overlap.
    """
    their_keys, their_first, their_last = among
    number = np.unique(np.concatenate([keys, their_keys]), return_inverse=True)[1]
    ours, theirs = np.split(number.astype(np.int64) << 32, [len(keys)])  # each key gets its own stretch of one line
    order = np.argsort(theirs + their_first)
    latest = np.searchsorted((theirs + their_first)[order], ours + last, side="right") - 1
    return np.append((theirs + their_last)[order], -1)[latest] >= ours + first


def coded(texts: np.ndarray, usual: Sequence[str] = ()) -> tuple[np.ndarray, list[str]]:
    """Each text's place among the `usual` ones followed by the others, and those others.

    Unlike the bytes of the array, these do not depend on its width.
    """
    distinct, code = np.unique(texts, return_inverse=True)
    others = [text for text in distinct.tolist() if text not in usual]
    place = {text: number for number, text in enumerate([*usual, *others])}
    return np.array([place[text] for text in distinct.tolist()], dtype=np.min_scalar_type(len(place)))[code], others
