"""The names of nodes, and the way from a name to a position."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dmptorch.data.errors import InputError, plain, some


def as_list(labels: Any, what: str) -> list[Any]:
    """A collection of labels as a list of plain Python values."""
    if isinstance(labels, str | bytes) or not isinstance(labels, Iterable) or getattr(labels, "ndim", 1) == 0:
        raise InputError(f"{what} is the single value {labels!r}; give a list, such as [{labels!r}]")
    return labels.tolist() if hasattr(labels, "tolist") else [plain(label) for label in labels]


def _spelling(name: Any) -> str:
    """The readers join accents to their letters, which macOS stores apart, and take 7.0 for 7."""
    spelled = unicodedata.normalize("NFC", str(name))
    return spelled[:-2] if spelled.endswith(".0") and spelled[:-2].isdigit() else spelled


class Labels:
    """Distinct names, in order.

    Files hold text, so a name that matches nothing as it is matches the one name with the same spelling:
    `"7"` finds `7`, and `"007"` does not.
    """

    def __init__(self, names: Iterable[Hashable]) -> None:
        self.names: Sequence[Any] = names if isinstance(names, range) else tuple(as_list(names, "labels"))
        if not isinstance(names, range) and len(self._exact) < len(self.names):
            repeated = (name for name, count in Counter(self.names).items() if count > 1)
            raise InputError(f"the label {some(repeated)} is given twice; give each node its own")

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def _exact(self) -> dict[Hashable, int]:
        return {name: position for position, name in enumerate(self.names)}

    @cached_property
    def _spelled(self) -> dict[str, int]:
        positions: dict[str, int] = {}
        for position, name in enumerate(self.names):
            spelling = _spelling(name)
            positions[spelling] = -1 if spelling in positions else position
        return positions

    def find(self, names: Iterable[Any]) -> np.ndarray:
        """The position of each name, or -1."""
        exact = self._exact
        return np.array(
            [exact[n] if n in exact else self._spelled.get(_spelling(n), -1) for n in names], dtype=np.int64
        )

    def locate(self, names: Any, what: str) -> np.ndarray:
        """The position of each name, all of which must exist."""
        names = as_list(names, what)
        if any(isinstance(name, bool) for name in names) and not any(isinstance(n, bool) for n in self.names):
            raise InputError(f"{what} is a mask of booleans; list the nodes themselves")
        positions = self.find(names)
        if (positions < 0).any():
            unknown = some(names[k] for k in np.flatnonzero(positions < 0))
            raise InputError(f"{what} names the unknown node {unknown}; the nodes are {some(self.names)}")
        return positions

    def take(self, positions: np.ndarray) -> list[Any]:
        return [self.names[position] for position in positions.tolist()]
