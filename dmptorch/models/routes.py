"""What `log_prob` decides about a part before it plans. It follows from the whole data set, and not from the batch."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.data.sources import HiddenSources, Sources, choose_sources
from dmptorch.data.topology import Topology
from dmptorch.inference.components.one_source import has_unseen_source
from dmptorch.inference.dynamics import Structure
from dmptorch.inference.evidence import Evidence, settle_lead
from dmptorch.models.base import BaseProcess, calendar_cautions, needs_components, suits_components
from dmptorch.models.batches import Part

_DENSE_LINKS = 2.5  # for each unknown node, as in a clique of 6; from there the Bethe estimate was off by nats
_MOST_SIMULATED = 200  # unknown nodes, beyond which the budget allows too few simulations to replace it


class Route(NamedTuple):
    sources: Sources
    has_one_source: bool  # whether each cascade is a mixture over its candidates
    by_components: bool
    notes: list[str]


def route_of(model: BaseProcess, part: Part, structure: Structure, hidden_sources: HiddenSources) -> Route:
    """Only the kind of the `structure` matters, so it may be that of another graph."""
    data, moves_on = part.data, structure.scheme.moves_on
    has_one_source = not model.continuous and has_unseen_source(data, hidden_sources)
    varies = structure.background_rows > 0
    by_components = needs_components(model, data, data.whole, varies)
    by_components |= (moves_on or varies) and needs_components(model, data, data.summary, varies)
    by_components |= moves_on and structure.possible.shape[1:] != (1, 1)
    sources = choose_sources(data, False if has_one_source else hidden_sources, None, structure.has_background)
    sources, notes = settle_lead(sources, structure, data, by_components)
    if not by_components and not structure.continuous:
        topology, known = part.member.topology, Evidence(data, sources, data.whole).known
        by_components = suits_components(topology, data, data.whole) or _has_dense_loops(topology, known)
    notes += calendar_cautions(model, data.starts, data.events.end)
    if data.recoveries is not None and not moves_on:
        notes.append(f"{type(model).__name__} has no recovery, so the seen recoveries were not used")
    if data.from_first and data.never_began.any():
        notes.append("a cascade without an event has no time 0 to count from, so its log_prob is 0")
    return Route(sources, has_one_source, by_components, notes)


def _has_dense_loops(topology: Topology, known: np.ndarray) -> bool:
    """Whether a few unknown nodes have so many links among themselves that belief propagation cannot be trusted."""
    inner, unknown = np.flatnonzero(~known[topology.source] & ~known[topology.target]), np.count_nonzero(~known)
    if not 0 < unknown <= min(_MOST_SIMULATED, len(inner) / _DENSE_LINKS):
        return False
    return bool(np.count_nonzero(topology.reverse[inner] < inner) >= _DENSE_LINKS * unknown)
