"""Whole histories from a plan, each component's by its own engine."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.data.observations.rows import keys_of
from dmptorch.inference.components.exact import Exact
from dmptorch.inference.components.monte_carlo import MonteCarlo
from dmptorch.inference.components.plan import ComponentPlan
from dmptorch.inference.components.propagation import BeliefPropagation
from dmptorch.inference.components.sampler import PathSampler
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.random import Stream, key

NO_INFECTION = -2
"""In `Paths.edge`, where -1 is an infection from outside the network."""


class Paths(NamedTuple):
    """The nodes that activated or have a stay, in some histories of each cascade, on the cascades' own clock."""

    cascade: np.ndarray
    history: np.ndarray
    node: np.ndarray
    time: np.ndarray  # of its activation, or the number of steps if there was none
    compartment: np.ndarray  # [paths, steps]; one past the last while it is absent
    age: np.ndarray  # [paths, steps], in that compartment, as far as it matters
    edge: np.ndarray  # [paths, steps], that infected it in each step; without steps if those were not asked for


def draw_paths(
    plan: ComponentPlan, dynamics: Dynamics, count: int, seed: int, with_infectors: bool
) -> tuple[Paths, Posterior]:
    """`count` histories from a plan that `for_histories` completed, and a posterior that holds the notes and faults."""
    components, evidence = plan.components, plan.setting.evidence
    histories, found = components.histories(count), Posterior()
    for number, engine in enumerate((*plan.direct, plan.propagation)):
        assert engine is not None
        found += engine.infer(dynamics, Query(per_cascade=True, counts=False))
        if isinstance(engine, Exact | BeliefPropagation):
            engine.draw(dynamics, histories, key(seed, number))
    if isinstance(plan.estimation, MonteCarlo):
        found += plan.estimation.draw(dynamics, histories, seed)
    edges = np.full((*histories.shape[:2], histories.shape[2] * with_infectors), NO_INFECTION, dtype=np.int32)
    if with_infectors and not found.contradictions:
        query = Query(key=key(seed, Stream.DRAWS), causes=True)
        PathSampler(components, components.possible, count).run(
            dynamics.chances, dynamics.sourceless, histories, query, edges
        )

    automaton, items, steps = components.automaton, components.items, histories.shape[2]
    after = automaton.states[automaton.moves["after"]]
    activates = (automaton.moves["activates"] > 0)[histories]
    is_active = activates.any(axis=2)
    stays = evidence.data.stays
    has_stay = stays is not None and np.isin(keys_of(items["cascade"], items["node"]), stays.keys)
    history, item = np.nonzero(is_active | has_stay)
    time = np.where(is_active[history, item], activates[history, item].argmax(axis=1), steps)
    moves, own = histories[history, item, evidence.lead :], edges[history, item]
    if evidence.lead and with_infectors:  # time 0 takes in what came before
        own[:, evidence.lead] = own[:, : evidence.lead + 1].max(axis=1)
    paths = Paths(
        cascade=items["cascade"][item].astype(np.int64),
        history=history,
        node=items["node"][item].astype(np.int64),
        time=(time - evidence.lead).clip(min=0),
        compartment=after["compartment"].astype(np.int8)[moves],
        age=after["age"].astype(np.int16)[moves],
        edge=own[:, evidence.lead :],
    )
    return paths, found
