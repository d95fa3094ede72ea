"""Nodes that the cascades name and the graph lacks. An edge list cannot name a node without edges."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import InputError
from dmptorch.data.labels import Labels

_SIMILAR = 0.85  # by difflib's ratio, which is 0.83 for North and South Dakota
_SHORTEST = 5  # letters from which two names that differ by one slip are taken for one
_MOST_COMPARISONS = 1_000_000  # about a second


def isolated_nodes(data: Dataset, labels: Labels) -> list[Any]:
    """Those of the cascades' nodes that a graph with these `labels` lacks, unless that looks like a mistake."""
    if data.naming == "positions" or data.labels is labels or data.labels.names == labels.names:
        return []
    position = labels.find(data.labels.names)
    if not len(unknown := np.flatnonzero(position < 0)):
        return []
    names = data.labels.take(unknown)
    if alike := _look_alike(names, labels.names):
        raise _refusal(data, unknown, alike[0], f"and looks like its {alike[1]!r}")
    if 2 * len(unknown) >= len(position):
        reason = f"which lacks {len(unknown):,} of the cascades' {len(position):,} nodes and has others"
        raise _refusal(data, unknown, 0, f"{reason}, such as {labels.names[0]!r}")
    if len(names) == 1 and _is_shifted(str(names[0]), labels, position):
        raise _refusal(data, unknown, 0, "and one of the two seems to number its nodes from 0 and the other from 1")
    return names


def _refusal(data: Dataset, unknown: np.ndarray, which: int, reason: str) -> InputError:
    return InputError(
        f"{data.place_of(unknown[which])} is not in the graph, {reason}; correct the names, or add or drop such nodes "
        "(graph.with_nodes, cascades.align, --unknown-nodes)"
    )


def _look_alike(names: list[Any], known: Sequence[Any]) -> tuple[int, Any] | None:
    """The number of a name that may be a misspelling, and the known one."""
    by_digits: dict[tuple[str, ...], dict[str, Any]] = defaultdict(dict)  # node12 is no misspelling of node13
    for name in known:
        letters, digits = _parts(name)
        by_digits[digits][letters] = name
    budget = _MOST_COMPARISONS
    for number, name in enumerate(names):
        letters, digits = _parts(name)
        spellings = by_digits.get(digits, {})
        if letters in spellings:
            return number, spellings[letters]
        if len(letters) >= _SHORTEST - 1 and (budget := budget - len(spellings)) > 0:
            for other in difflib.get_close_matches(letters, spellings, 3, 0.75):
                if _is_slip(letters, other):
                    return number, spellings[other]
    return None


def _parts(name: Any) -> tuple[str, tuple[str, ...]]:
    """Its letters without case and accents, and its numbers without padding."""
    spelled = re.sub(r"^(\d+)\.0+$", r"\1", unicodedata.normalize("NFKD", str(name)).casefold())
    return "".join(filter(str.isalpha, spelled)), tuple(re.findall(r"0*(\d+)", spelled))


def _is_slip(one: str, other: str) -> bool:
    """Whether they are very similar, or differ by one letter or one swap."""
    if max(len(one), len(other)) < _SHORTEST:
        return False
    wrong = [(a, b) for a, b in zip(one, other, strict=False) if a != b]
    if len(one) == len(other) and (len(wrong) == 1 or (len(wrong) == 2 and wrong[0] == wrong[1][::-1])):
        return True
    return difflib.SequenceMatcher(None, one, other).ratio() >= _SIMILAR


def _is_shifted(name: str, labels: Labels, position: np.ndarray) -> bool:
    """Whether the name lies just past one end of the graph's numbers, and the cascades lack the other end."""
    size = len(labels)
    if name not in ("0", str(size)):
        return False
    first, other_end = (1, size) if name == "0" else (0, 0)
    return bool((labels.find(range(first, first + size)) >= 0).all() and labels.find([other_end])[0] not in position)
