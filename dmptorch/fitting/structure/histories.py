"""One chain over what was not seen of the cascades, which goes on while the graph under it changes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dmptorch.data.events import Events
from dmptorch.data.graph import topology_of
from dmptorch.data.observations.rows import keys_of
from dmptorch.inference import support
from dmptorch.inference.components.items import find
from dmptorch.inference.components.layout import Components
from dmptorch.inference.components.sampler import PathSampler
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.engines.gibbs import Gibbs
from dmptorch.inference.engines.trials import pool_trials
from dmptorch.inference.evidence import Evidence
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.models.base import dynamics_of, structure_of
from dmptorch.models.process import Process

_SWEEPS = 2  # of the histories, in one redraw


class Tries(NamedTuple):
    """Of some kinds of try, in complete histories. The causes are each kind along each edge, then each background."""

    causes: sparse.csr_array  # [kinds * E + N, infections], 1 where it tried at that infection
    repeats: np.ndarray  # [infections], as those with the same causes count as one
    failures: np.ndarray  # [kinds * E + N]


class Histories(ABC):
    """It draws histories on the present edges, and counts their tries along all candidates.

    Args:
        model: on the graph of all candidates.

    Attributes:
        is_settled: whether the records leave only one history.
        keys, held: the state of the chain, for sorted pairs of a cascade and a node.
    """

    is_settled: bool

    def __init__(self, model: Process, evidence: Evidence) -> None:
        self.setting = Setting(topology_of(model.graph), structure_of(model), evidence)
        self.keys, self.held = np.zeros((2, 0), dtype=np.int64)

    @abstractmethod
    def redraw(self, model: Process, key: np.uint64) -> Posterior:
        """Move on under a model with some of the edges, and with a background that allows any history."""

    @abstractmethod
    def tries(self, by_age: bool = False) -> Tries:
        """Along all candidates. With `by_age` there are two kinds: a sender's first try, and its later ones.

        If it tries only once, the step after that stands for the later ones.
        """

    @property
    @abstractmethod
    def tries_again(self) -> bool:
        """Whether senders have later tries."""

    def _under(self, model: Process) -> tuple[Setting, Dynamics]:
        setting = Setting(topology_of(model.graph), structure_of(model), self.setting.evidence)
        return setting, setting.structure.with_cells(dynamics_of(model).cells)

    def _hold(self, keys: np.ndarray, values: np.ndarray) -> None:
        order = np.argsort(keys)
        self.keys, self.held = keys[order], values[order]


class Times(Histories):
    """For a process in which nodes only activate. It begins with each event anywhere in its interval."""

    def __init__(self, model: Process, evidence: Evidence, rng: np.random.Generator) -> None:
        super().__init__(model, evidence)
        recorded = evidence.data.events
        self.is_settled = evidence.data.is_complete
        self.events: Events = recorded.where(recorded.last < recorded.event_end)
        if not recorded.is_exact:
            time = rng.integers(self.events.first, self.events.last + 1).astype(recorded.first.dtype)
            self.events = self.events._replace(first=time, last=time)

    @property
    def tries_again(self) -> bool:
        return bool(self.setting.structure.possible[..., -1].any())

    def redraw(self, model: Process, key: np.uint64) -> Posterior:
        setting, dynamics = self._under(model)
        sampler = Gibbs(setting, np.ones(model.graph.num_nodes, dtype=bool))
        cascade, node = sampler.owners
        keys = keys_of(cascade, node)
        if len(self.keys):
            place = find(self.keys, keys)
            sampler.start_from(np.where(place < 0, sampler.stored.earliest, self.held[place]))
        found = sampler.infer(dynamics, Query(draws=True, key=key, sweeps=_SWEEPS))
        assert found.draws is not None
        assert sampler.times is not None
        self.events = found.draws
        self._hold(keys[cascade >= 0], sampler.times[cascade >= 0])
        return found

    def tries(self, by_age: bool = False) -> Tries:
        topology, structure, evidence = self.setting.topology, self.setting.structure, self.setting.evidence
        edges, nodes = topology.num_edges, topology.num_nodes
        if by_age:
            possible = np.concatenate([np.ones((edges, 1, 1), dtype=bool), structure.possible], axis=2)
            structure = replace(structure, possible=possible)
        complete = replace(evidence, data=evidence.data.with_events(self.events))
        trials = pool_trials(Setting(topology, structure, complete), np.ones(nodes, dtype=bool))
        edge, _, age = np.indices(structure.possible.shape).reshape(3, -1)
        first_background = (1 + by_age) * edges
        cause = np.concatenate([edge + edges * (by_age & (age > 0)), first_background + np.arange(nodes)])
        is_tried = np.append(structure.possible, np.ones(nodes, dtype=bool))
        counts = trials.failed_count * is_tried[trials.failed_cell]
        failures = np.bincount(cause[trials.failed_cell], counts, first_background + nodes).astype(np.float64)
        failures[first_background:] += (self.events.end - (not structure.continuous)).sum()  # if it never activates
        shape = len(failures), len(trials.activation_count)
        return Tries(_ones(cause[trials.cause_cell], trials.cause_activation, shape), trials.activation_count, failures)


class Moves(Histories):
    """For any process with one kind of infection, and any observation. It begins with a draw under `first`."""

    cascade: np.ndarray  # [items]
    node: np.ndarray
    is_watched: np.ndarray  # [items, steps]
    sends: np.ndarray
    is_struck: np.ndarray
    is_not_spared: np.ndarray  # struck, or not at risk. A node that is no item is spared throughout

    def __init__(self, model: Process, evidence: Evidence, first: Process, key: np.uint64) -> None:
        super().__init__(model, replace(evidence, for_likelihood=False))  # which would stop at the last record
        self.redraw(first, key)

    @property
    def tries_again(self) -> bool:
        return bool((self.sends[:, 1:] & self.sends[:, :-1]).any())

    def redraw(self, model: Process, key: np.uint64) -> Posterior:
        setting, dynamics = self._under(model)
        components = Components(setting)
        for cascade, node, step in components.contradictions:
            raise support.contradiction(setting.evidence.data, cascade, node, step)
        items, sampler = components.items, PathSampler(components, components.possible)
        keys = keys_of(items["cascade"], items["node"])
        if len(self.keys):  # with a background, the items are the same on any graph
            sampler.times = self.held[find(self.keys, keys)][None]
        found = sampler.infer(dynamics, Query(key=key, sweeps=_SWEEPS))
        assert sampler.times is not None
        self._hold(keys, sampler.times[0])
        self.is_settled = not items["is_free"].any()

        moves, history = components.automaton.moves, sampler.times[0]
        self.cascade, self.node = items["cascade"].astype(np.int64), items["node"]
        step = np.arange(history.shape[1])
        self.is_watched = is_watched = (step > 0) & (step < setting.evidence.ends[self.cascade, None])
        self.sends = (moves["role"] > 0)[history] & is_watched
        self.is_struck = (moves["infection"] >= 0)[history] & is_watched
        self.is_not_spared = ((moves["is_exposed"] == 0)[history] & is_watched) | self.is_struck
        return found

    def tries(self, by_age: bool = False) -> Tries:
        topology, kinds = self.setting.topology, [self.sends]
        if by_age:
            has_sent = np.pad(self.sends[:, :-1], [(0, 0), (1, 0)]) & self.is_watched
            kinds = [self.sends & ~has_sent, has_sent & self.sends if self.tries_again else has_sent]
        nodes, ends = topology.num_nodes, (topology.source, topology.target)
        not_spared, (moment, receiver) = self._by_moment(self.is_not_spared), self._by_moment(self.is_struck).nonzero()
        # [infections, senders], the number of the edge from each. It counts from 1, as a sparse matrix drops a 0.
        edge_into = sparse.csr_array((np.arange(topology.num_edges) + 1, ends[::-1]), (nodes, nodes))[receiver]
        causes, failures = [], []
        for sends in map(self._by_moment, kinds):
            tried = sends[moment].multiply(edge_into).tocoo()
            causes.append(_ones(tried.data.astype(np.int64) - 1, tried.row, (topology.num_edges, len(moment))))
            # An edge fails in each step in which its sender sends, but for those in which its receiver is not spared.
            failures.append(sends.sum(axis=0)[topology.source] - (sends.T @ not_spared).tocsr()[ends])
        causes.append(_ones(receiver, np.arange(len(moment)), (nodes, len(moment))))
        failures.append((self.setting.evidence.ends - 1).sum() - not_spared.sum(axis=0))
        return Tries(sparse.vstack(causes, format="csr"), np.ones(len(moment)), np.concatenate(failures))

    def _by_moment(self, mask: np.ndarray) -> sparse.csr_array:
        """From `[items, steps]` to `[M * steps, N]`."""
        (item, step), steps = np.nonzero(mask), mask.shape[1]
        shape = len(self.setting.evidence) * steps, self.setting.topology.num_nodes
        return _ones(self.cascade[item] * steps + step, self.node[item], shape)


def _ones(row: np.ndarray, column: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(row)), (row, column)), shape)
