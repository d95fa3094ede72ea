"""Gibbs sampling of whole paths, which serves every process and which loops do not bias."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dmptorch.inference.components import clusters
from dmptorch.inference.components.base import ComponentEngine, counted, runs_of
from dmptorch.inference.components.layout import Components
from dmptorch.inference.components.particles import ParticleFilter
from dmptorch.inference.components.propagation import BeliefPropagation, propagation_costs
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.base import Sampler
from dmptorch.inference.engines.fused import ROUGH
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.automata import sampling
from dmptorch.kernels.automata.sampling import Partitions, Schedule, Sweep, Task
from dmptorch.kernels.automata.tables import Process
from dmptorch.kernels.automata.tally import Tally
from dmptorch.kernels.chains import SUREST
from dmptorch.kernels.jit import in_threads

_FIRST_PARTICLES = 32  # from which a chain takes its first history, where there is no belief propagation
_PER_INFECTION = 40  # operations, to weigh or to count all that may have caused it
_DEAREST_START = 50  # a sweep of messages, in those of the sampler; settling them would then cost more than burn-in
_BETWEEN_SIGNALS = 2e8  # operations in one call of the kernel, during which Ctrl-C waits
_GROUPS = 8  # of chains, each of which is a task


def sweep_costs(components: Components) -> np.ndarray:
    """Of each component, for one chain."""
    end = components.items["end"]
    degree = components.degree
    thresholds = len(components.automaton.scheme.thresholds)
    per_infection = _PER_INFECTION * (1 + thresholds * degree)
    per_port = end * (2 + 4 * thresholds) + per_infection
    drawing = 3 * components.summaries["arcs"] + per_port * degree
    counting = end * (degree / 2 + 2) + per_infection
    return components.total(components.items["is_free"] * drawing + counting)


class Run(NamedTuple):
    """What some sweeps of some histories found."""

    tally: Tally
    uncaused: np.ndarray  # [histories, chosen components], infections without a cause


class PathSampler(ComponentEngine, Sampler):
    """Redraws each item's path in turn, and now and then those of a block.

    It gives counts and states, but no likelihood. `times` holds the `[chains, items, steps]` histories. While
    `keeps_blocks` is set, the blocks no longer follow the couplings.

    Args:
        seeds: of each component's stream of random numbers; by default its number.
    """

    def __init__(
        self, components: Components, chosen: np.ndarray, chains: int = 1, seeds: np.ndarray | None = None
    ) -> None:
        super().__init__(components, chosen)
        self.chains = chains
        self.keeps_blocks = False
        self.seeds = np.arange(len(components), dtype=np.uint64) if seeds is None else seeds
        self._is_tight = np.zeros(components.setting.topology.num_edges, dtype=bool)
        self._blocks, first = clusters.partition(components, chosen, self._is_tight)
        self._partitions = Partitions(self._blocks.tables, first, 0.0)

    @cached_property
    def costs(self) -> np.ndarray:
        return sweep_costs(self.components)

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        """Of a sweep of all chains."""
        return self.chains * float(self.costs[self.chosen].sum())

    def first_times(self, dynamics: Dynamics, key: np.uint64) -> np.ndarray:
        """Draws of belief propagation where it is cheap, and elsewhere of a small particle filter."""
        components, histories = self.components, self.components.histories(self.chains)
        has_messages = (propagation_costs(components) <= _DEAREST_START * self.costs)[self.chosen]
        BeliefPropagation(components, self.chosen[has_messages], ROUGH).draw(dynamics, histories, key)
        others, simulator = self.chosen[~has_messages], ParticleFilter(components, self.seeds)
        others = others[components.largest(components.items["is_free"])[others] > 0]
        for history, own in zip(histories, _keys(key, len(histories) if len(others) else 0), strict=False):
            simulator.estimate(
                dynamics, others, _FIRST_PARTICLES * simulator.costs[others], np.inf, 0.0, own, history[None]
            )
        return histories

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        assert query.key is not None
        if self.times is None:
            self.times = self.first_times(dynamics, ~query.key)
        run = self.run(dynamics.chances, dynamics.sourceless, self.times, query)
        weights = query.weights_of(len(self.setting.evidence))
        return counted(run.tally, dynamics) + Posterior(
            uncaused=float(run.uncaused.sum(axis=0) @ self.weights_of(query)),
            sourceless=float((self.sources_in(self.times) == 0).mean(axis=0) @ weights),
        )

    def run(
        self,
        cells: np.ndarray,
        sourceless: float,
        histories: np.ndarray,
        query: Query,
        infectors: np.ndarray | None = None,
    ) -> Run:
        """Move some histories on by the query's sweeps, and count their mean. Without sweeps, count them as they are.

        Args:
            cells, sourceless: as in `Dynamics`.
            infectors: shaped as the histories, for the edge behind each infection, if the query draws causes.
        """
        assert query.key is not None
        process, rng = self.components.process(cells, SUREST), np.random.default_rng(query.key)
        work = query.sweeps * len(histories) * self.cost / self.chains
        pieces = int(np.clip(work / _BETWEEN_SIGNALS, 1, max(query.sweeps, 1)))
        share = (query.counts or query.states) / max(query.sweeps, 1) / len(histories)
        run = Run(self.blank_tally(len(process.chance), query), np.zeros((len(histories), len(self.chosen))))
        if query.sweeps and query.blocks:
            self.form_blocks(cells)
        for piece in range(pieces):
            schedule = Schedule((query.sweeps + piece) // pieces, share, query.causes, float(sourceless))
            keys = rng.integers(2**63, size=len(histories), dtype=np.uint64)
            self._sweep(process, self.task_for(histories, query, keys, infectors), query, schedule, run)
        return run

    def form_blocks(self, cells: np.ndarray) -> None:
        """Those that suit the chances, unless it `keeps_blocks`. They take about as long as the sweeps."""
        if self.keeps_blocks:
            return
        is_tight = clusters.tight_edges(self.components, cells)
        if np.array_equal(is_tight, self._is_tight):
            return
        blocks, first = clusters.partition(self.components, self.chosen, is_tight)
        chance = min(self.cost / self.chains * len(first) / (2 * blocks.costs.sum()), 1.0) if len(blocks.costs) else 0.0
        self._is_tight = is_tight
        self._blocks = blocks
        self._partitions = Partitions(blocks.tables, first, chance)

    def task_for(
        self, histories: np.ndarray, query: Query, keys: np.ndarray, infectors: np.ndarray | None = None
    ) -> Task:
        """Of all the chosen components."""
        return Task(
            chosen=self.chosen,
            weights=self.weights_of(query),
            seeds=self.seeds[self.chosen],
            histories=histories,
            keys=keys,
            sources=self.sources_in(histories),
            infectors=np.zeros((len(histories), 0, 0), dtype=np.int32) if infectors is None else infectors,
            uncaused=np.zeros((len(histories), len(self.chosen))),
        )

    def sweep_for(self, process: Process, task: Task, query: Query) -> Sweep:
        """With a blank tally, and one thread's scratch."""
        steps = task.histories.shape[2]
        joint = self._blocks.scratch(slice(None), steps)
        return Sweep(
            process=process,
            layout=self.components.tables,
            partitions=self._partitions if query.blocks else self._partitions._replace(chance=0.0),
            task=task,
            tally=self.blank_tally(len(process.chance), query),
            work=self.workspace(process, task.chosen, steps if process.levels > 1 else 1),
            chain=sampling.Chain.of(process, self._most_arcs, len(joint.vertex), self._most_items, steps),
            joint=joint,
        )

    def sources_in(self, histories: np.ndarray) -> np.ndarray:
        """`[histories, M]`, the number of each cascade's."""
        is_source = self.components.automaton.moves["activates"][histories[:, :, 0]]
        sums = np.zeros((len(histories), is_source.shape[1] + 1), dtype=np.int64)
        is_source.cumsum(axis=1, out=sums[:, 1:])
        return np.ascontiguousarray(np.diff(sums[:, self._cascade_ptr], axis=1))

    @cached_property
    def _cascade_ptr(self) -> np.ndarray:
        """Where the items of each cascade begin."""
        return np.searchsorted(self.components.items["cascade"], np.arange(len(self.setting.evidence) + 1))

    @cached_property
    def _runs(self) -> list[slice]:
        """Of the chosen components. The sources of a cascade may depend on each other, so it is never cut."""
        cascade = self.components.cascade[self.chosen]
        cuts = [int(np.searchsorted(cascade, cascade[run.start])) for run in runs_of(self.costs[self.chosen] / 10)]
        cuts = sorted({*cuts, len(cascade)})
        return [slice(low, high) for low, high in pairwise(cuts)]

    @cached_property
    def _most_items(self) -> int:
        """Of a cascade."""
        return int(np.diff(self._cascade_ptr).max(initial=1))

    @cached_property
    def _most_arcs(self) -> int:
        summaries = self.components.summaries
        return int((summaries["arcs"] + summaries["vertices"]).max(initial=1))

    def _sweep(self, process: Process, task: Task, query: Query, schedule: Schedule, run: Run) -> None:
        """Several histories are shared out among the threads, and a single one's components are."""
        count = len(task.histories)
        groups = [slice(own[0], own[-1] + 1) for own in np.array_split(np.arange(count), min(_GROUPS, count))]

        def work(part: tuple[slice, slice]) -> Tally:
            group, share = part
            own = Task(
                chosen=task.chosen[share],
                weights=task.weights[share],
                seeds=task.seeds[share],
                histories=task.histories[group],
                keys=task.keys[group],
                sources=task.sources[group],
                infectors=task.infectors[group],
                uncaused=task.uncaused[group, share].copy(),
            )
            sweep = self.sweep_for(process, own, query)
            sampling.sample(sweep, schedule)
            run.uncaused[group, share] += own.uncaused
            return sweep.tally

        runs = self._runs if count == 1 else [slice(None)]
        for tally in in_threads(work, [(group, share) for group in groups for share in runs]):
            for name in ("counts", "activations", "states"):
                getattr(run.tally, name)[:] += getattr(tally, name)


def _keys(key: np.uint64, count: int) -> np.ndarray:
    return np.random.SeedSequence(int(key)).generate_state(count, np.uint64)
