"""Exactly one source in a cascade, as a mixture over the nodes that may have been it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import InputError
from dmptorch.data.sources import Sources
from dmptorch.inference.components.items import list_items
from dmptorch.inference.engines.base import Setting


class Candidates(NamedTuple):
    """Pairs of a cascade and its possible source, in the order of the cascades."""

    cascade: np.ndarray
    node: np.ndarray
    log_prior: np.ndarray  # uniform over the nodes whose state at time 0 was not seen

    def take(self, rows: np.ndarray) -> Candidates:
        return Candidates(*(column[rows] for column in self))

    def placed_in(self, setting: Setting) -> Setting:
        """With one cascade for each pair."""
        evidence = replace(setting.evidence.take(self.cascade), sources=Sources(0.0, 0.0), only_source=self.node)
        return replace(setting, evidence=replace(evidence, by_components=True))


def has_unseen_source(data: Dataset, hidden_sources: Any) -> bool:
    """Whether one source is asked for, and the records do not show it in every cascade."""
    is_shown = (not data.whole.not_one_source and data.noise is None) or data.has_unseen_introductions
    return isinstance(hidden_sources, str) and hidden_sources == "one" and not is_shown


def candidates_in(setting: Setting) -> Candidates:
    """A cascade with a seen source has that alone."""
    data = setting.evidence.data
    items = list_items(replace(setting, evidence=replace(setting.evidence, sources=Sources(0.5, 0.5))))
    seen = np.bincount(items.cascade[items.latest == 0], minlength=len(data))
    for cascade in np.flatnonzero(seen > 1)[:1]:
        raise InputError(
            f"hidden_sources is 'one', but cascade {data.name(cascade)!r} has {seen[cascade]} seen sources; give True"
        )
    items = items.take(np.flatnonzero((items.earliest == 0) & ((items.latest == 0) | (seen[items.cascade] == 0))))
    return Candidates(items.cascade, items.node, -np.log(np.bincount(items.cascade)[items.cascade]))
