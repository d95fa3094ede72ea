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
from dmptorch.kernels.automata.replay import INTRODUCED, MOVED, PLACED, SOURCE
from dmptorch.kernels.automata.tables import AWAY, ONSET, ORDINARY
from dmptorch.kernels.random import Stream, key

NO_INFECTION = -2
"""In `Paths.edge`, where -1 is an infection from outside the network."""


class Paths(NamedTuple):
    """The nodes that activated, were immune or have a stay, in some histories of each cascade."""

    cascade: np.ndarray
    history: np.ndarray
    node: np.ndarray
    time: np.ndarray  # of its activation, or the number of steps if there was none
    compartment: np.ndarray  # [paths, steps]; one past the last while it is absent
    age: np.ndarray  # [paths, steps], in that compartment, as far as it matters
    edge: np.ndarray  # [paths, steps], that infected it in each step; without steps if those were not asked for
    cause: np.ndarray  # [paths, steps], of its state in each step, as in `replay`

    def from_step(self, lead: int) -> Paths:
        """On a clock whose time 0 is that step, and takes in what came before."""
        later = {name: getattr(self, name)[:, lead:].copy() for name in ("compartment", "age", "edge", "cause")}
        if self.edge.size:
            later["edge"][:, 0] = self.edge[:, : lead + 1].max(axis=1)
        return self._replace(time=(self.time - lead).clip(min=0), **later)


def draw_paths(
    plan: ComponentPlan, dynamics: Dynamics, count: int, seed: int, with_infectors: bool
) -> tuple[Paths, Posterior]:
    """`count` histories on the clock of inference, and a posterior that holds the notes and faults.

    `for_histories` must have completed the plan.
    """
    components, evidence = plan.components, plan.setting.evidence
    histories, found = components.histories(count), Posterior()
    for number, engine in enumerate((*plan.direct, plan.propagation)):
        assert engine is not None
        if isinstance(engine, Exact):
            found += engine.draw(dynamics, histories, key(seed, number))
            continue
        found += engine.infer(dynamics, Query(per_cascade=True, counts=False))
        if isinstance(engine, BeliefPropagation):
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
    is_immune = after["compartment"][histories[..., 0]] > 0
    history, item = np.nonzero(is_active | has_stay | is_immune)
    time = np.where(is_active[history, item], activates[history, item].argmax(axis=1), steps)
    moves, phase = histories[history, item], automaton.moves["phase"]
    is_source = (phase != AWAY) & (after["compartment"] > 0) & (after["is_naive"] == 0)
    causes = np.select([phase == ORDINARY, phase == ONSET, is_source], [MOVED, INTRODUCED, SOURCE], PLACED)
    paths = Paths(
        cascade=items["cascade"][item].astype(np.int64),
        history=history,
        node=items["node"][item].astype(np.int64),
        time=time,
        compartment=after["compartment"].astype(np.int8)[moves],
        age=after["age"].astype(np.int16)[moves],
        edge=edges[history, item],
        cause=causes.astype(np.int8)[moves],
    )
    return paths, found
