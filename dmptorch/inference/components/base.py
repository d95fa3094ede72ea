"""What the engines over components share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch

from dmptorch.inference.components.layout import Components
from dmptorch.inference.dynamics import Dynamics, Structure
from dmptorch.inference.engines.base import Engine, with_curvature
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.automata.arrivals import Workspace
from dmptorch.kernels.automata.tables import Process
from dmptorch.kernels.automata.tally import FINDINGS, UNCAUSED, UNSETTLED, VALUE, Tally
from dmptorch.kernels.jit import in_threads, shares

Solve = Callable[[np.ndarray, np.ndarray, Tally, np.ndarray], None]
"""Takes some components and their weights, adds to a tally, and fills in their findings."""


class ComponentEngine(Engine):
    """Serves some components, and not some receivers in all cascades. One operation takes about 10 ns.

    Args:
        chosen: their sorted numbers.
    """

    def __init__(self, components: Components, chosen: np.ndarray) -> None:
        super().__init__(components.setting, np.ones(components.setting.topology.num_nodes, dtype=bool))
        self.components, self.chosen = components, chosen

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        return "unknown times must be whole steps" if structure.continuous else None

    @property
    @abstractmethod
    def costs(self) -> np.ndarray:
        """Of each of all the components."""

    @property
    def cost(self) -> float:
        return float(self.costs[self.distinct[0]].sum())

    @cached_property
    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """One example of each kind of chosen component, and the place of each one's among those."""
        return distinct_components(self.components, self.chosen)

    def workspace(self, process: Process, chosen: np.ndarray, paths: int = 1) -> Workspace:
        return Workspace.of(process, int(self._degrees[chosen].max(initial=0)), paths)

    @cached_property
    def _degrees(self) -> np.ndarray:
        return self.components.largest(self.components.degree)

    def weights_of(self, query: Query) -> np.ndarray:
        """Of the chosen components."""
        weights = query.weights_of(len(self.setting.evidence))[self.components.cascade[self.chosen]].astype(np.float64)
        return weights if query.factors is None else weights * query.factors[self.chosen]

    def blank_tally(self, cells: int, query: Query, like: Tally | None = None) -> Tally:
        """It shares the states with the tally that it is `like`, so the two must be about different components."""
        if like is not None:
            return Tally.zeros(cells, query.scores, query.states, like.activations, like.states)
        evidence = self.setting.evidence
        shape = (len(evidence), len(self.receivers), int(evidence.ends.max(initial=1))) if query.states else (0, 0, 0)
        states = np.zeros((*shape, len(self.setting.structure.scheme.compartments) + 1))
        return Tally.zeros(cells, query.scores, query.states, np.zeros(shape), states)

    def summed(self, dynamics: Dynamics, query: Query, solve: Solve) -> Posterior:
        """Run `solve` on all threads. Equal components are solved once, with the weight of all."""
        examples, kind = (self.chosen, np.arange(len(self.chosen))) if query.states else self.distinct
        weights = np.bincount(kind, self.weights_of(query), len(examples)).astype(np.float64)
        total, findings = self.blank_tally(dynamics.cells.numel(), query), np.zeros((len(examples), FINDINGS))

        def work(run: slice) -> Tally:
            tally = self.blank_tally(len(total.counts), query, total)
            solve(examples[run], weights[run], tally, findings[run])
            return tally

        for tally in in_threads(work, runs_of(self.costs[examples], len(total.counts) + len(total.products))):
            total.counts[:] += tally.counts
            total.products[:] += tally.products
        return self.concluded(findings[kind], dynamics, query) + counted(total, dynamics)

    def concluded(self, findings: np.ndarray, dynamics: Dynamics, query: Query) -> Posterior:
        """From the `findings` of the chosen components. In each cascade's own value, the leak does not count."""
        components, cascade = self.components, self.components.cascade[self.chosen]
        weights, like = query.weights_of(len(self.setting.evidence)), dynamics.hazard

        def by_cascade(values: np.ndarray) -> np.ndarray:
            return np.bincount(cascade, values, len(weights)).astype(np.float64)

        values = np.where(query.per_cascade & (findings[:, UNCAUSED] > 0.5), -np.inf, findings[:, VALUE])
        sums, nodes = by_cascade(values), components.items["node"][components.tables.ptr[self.chosen]]
        impossible = np.flatnonzero(findings[:, VALUE] == -np.inf)[:1]
        return Posterior(
            log_likelihood=float(sums[weights != 0] @ weights[weights != 0]),
            per_cascade=like.new_tensor(sums),
            unsettled=float(weights[by_cascade(findings[:, UNSETTLED]) > 0].sum()),
            uncaused=float(by_cascade(findings[:, UNCAUSED]) @ weights),
            contradictions=tuple((int(cascade[place]), int(nodes[place]), -1) for place in impossible),
            per_node=like.new_tensor(np.bincount(nodes, values, len(self.receivers))) if query.per_node else None,
            per_component=np.bincount(self.chosen, values, len(components)) if query.per_component else None,
        )


def distinct_components(components: Components, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if components.setting.structure.by_cascade:
        return chosen, np.arange(len(chosen))
    _, first, kind = np.unique(components.likenesses[chosen], return_index=True, return_inverse=True)
    order = np.argsort(first)  # in which they lie in memory
    return chosen[first[order]], np.argsort(order)[kind]


def runs_of(costs: np.ndarray, overhead: float = 0.0) -> list[slice]:
    """Of some components, so that each run costs about the same, and several times the `overhead` of a run."""
    effort = np.append(0.0, np.cumsum(costs))
    affordable = min(len(costs), int(effort[-1] / (4 * overhead + 1)) + 1)
    pieces = len(shares(affordable, effort[-1] / max(affordable, 1)))
    cuts = np.unique([0, *np.searchsorted(effort, np.linspace(0, effort[-1], pieces + 1)[1:-1]), len(costs)]).tolist()
    return [slice(low, high) for low, high in pairwise(cuts)]


def counted(tally: Tally, dynamics: Dynamics) -> Posterior:
    cells = dynamics.cells
    successes, failures = torch.from_numpy(tally.counts).to(cells).view(*cells.shape, 2).unbind(dim=-1)
    found = Posterior(successes=successes, failures=failures)
    if tally.by_step:
        found = replace(found, activations=torch.from_numpy(tally.activations), states=torch.from_numpy(tally.states))
    if not len(tally.products):
        return found
    return with_curvature(replace(found, products=torch.from_numpy(tally.products)), dynamics)
