"""Gibbs sampling of whole paths, which serves every process and which loops do not bias."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dmptorch.inference.components import clusters
from dmptorch.inference.components.base import ComponentEngine, counted, runs_of
from dmptorch.inference.components.exact import Blocks
from dmptorch.inference.components.layout import Components
from dmptorch.inference.components.particles import ParticleFilter
from dmptorch.inference.components.propagation import BeliefPropagation, propagation_costs
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.base import Sampler
from dmptorch.inference.engines.fused import ROUGH
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.automata import sampling
from dmptorch.kernels.automata.sampling import Schedule
from dmptorch.kernels.automata.tables import Process
from dmptorch.kernels.automata.tally import FINDINGS, Tally
from dmptorch.kernels.chains import SUREST
from dmptorch.kernels.jit import in_threads

_FIRST_PARTICLES = 32  # from which a chain takes its first history, where there is no belief propagation
_PARTITIONS = 4  # into blocks, which take turns
_MOST_BLOCK_ROUNDS = 32  # in one call
_BETWEEN_SIGNALS = 2e8  # operations in one call of the kernel, during which Ctrl-C waits
_GROUPS = 8  # of chains, each of which is a task


def sweep_costs(components: Components) -> np.ndarray:
    """Of each component, for one chain."""
    end, degree = components.items["end"], components.degree
    per_port = 2 + len(components.automaton.scheme.thresholds) * 3 * (degree + 1)
    drawing = 3 * components.summaries["arcs"] + per_port * end * degree
    return components.total(components.items["is_free"] * drawing + end * (degree / 2 + 2))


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
        self._partitions: tuple[bytes, list[Blocks]] = b"", []

    @cached_property
    def costs(self) -> np.ndarray:
        return sweep_costs(self.components)

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        """Of a sweep of all chains."""
        return self.chains * float(self.costs[self.chosen].sum())

    def first_times(self, dynamics: Dynamics, key: np.uint64) -> np.ndarray:
        """Draws of belief propagation where it serves, and elsewhere of a small particle filter."""
        components, histories = self.components, self.components.histories(self.chains)
        has_messages = np.isfinite(propagation_costs(components)[self.chosen])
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
        partitions = self._blocks(cells) if query.sweeps and query.blocks else []
        rounds = self._block_rounds(partitions, query.sweeps, rng)
        pieces = int(
            np.clip(
                max(rounds, query.sweeps * len(histories) * self.cost / self.chains / _BETWEEN_SIGNALS),
                1,
                max(query.sweeps, 1),
            )
        )
        share = (query.counts or query.states) / max(query.sweeps, 1) / len(histories)
        run = Run(self.blank_tally(len(process.chance), query), np.zeros((len(histories), len(self.chosen))))
        for piece, sweeps in enumerate(np.diff(np.linspace(0, query.sweeps, pieces + 1).astype(int)).tolist()):
            if piece < rounds:
                blocks = partitions[rng.integers(len(partitions))]
                self._redraw(process, blocks, histories, sourceless != 1, rng.integers(2**63, dtype=np.uint64))
            schedule = Schedule(sweeps, share, query.causes, float(sourceless))
            self._sweep(process, histories, query, schedule, rng.integers(2**63, dtype=np.uint64), infectors, run)
        return run

    def sources_in(self, histories: np.ndarray) -> np.ndarray:
        """`[histories, M]`, the number of each cascade's."""
        is_source = self.components.automaton.moves["activates"][histories[:, :, 0]]
        sums = np.pad(is_source.cumsum(axis=1), [(0, 0), (1, 0)])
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
    def _most_arcs(self) -> int:
        summaries = self.components.summaries
        return int((summaries["arcs"] + summaries["vertices"]).max(initial=1))

    def _sweep(
        self,
        process: Process,
        histories: np.ndarray,
        query: Query,
        schedule: Schedule,
        key: np.uint64,
        infectors: np.ndarray | None,
        run: Run,
    ) -> None:
        """Several histories are shared out among the threads, and a single one's components are."""
        sources, weights, keys = self.sources_in(histories), self.weights_of(query), _keys(key, len(histories))
        edges = np.zeros((len(histories), 0, 0), dtype=np.int32) if infectors is None else infectors
        groups = [
            slice(own[0], own[-1] + 1)
            for own in np.array_split(np.arange(len(histories)), min(_GROUPS, len(histories)))
        ]

        def work(task: tuple[slice, slice]) -> Tally:
            group, share = task
            chosen, tally = self.chosen[share], self.blank_tally(len(process.chance), query)
            by_arc = np.empty((3, self._most_arcs))
            chain = sampling.Chain(by_arc[0], by_arc[1], by_arc[2], np.empty((2, histories.shape[2]), np.int16))
            uncaused = np.zeros((len(histories[group]), len(chosen)))
            given = (
                self.components.tables,
                self.workspace(process, chosen),
                tally,
                chain,
                chosen,
                weights[share],
                self.seeds[chosen],
            )
            sampling.sample(
                process, *given, histories[group], sources[group], schedule, keys[group], edges[group], uncaused
            )
            run.uncaused[group, share] += uncaused
            return tally

        runs = self._runs if len(histories) == 1 else [slice(None)]
        for tally in in_threads(work, [(group, share) for group in groups for share in runs]):
            for name in ("counts", "activations", "states"):
                getattr(run.tally, name)[:] += getattr(tally, name)

    def _blocks(self, cells: np.ndarray) -> list[Blocks]:
        known, partitions = self._partitions
        if self.keeps_blocks:
            return partitions
        is_tight = clusters.tight_edges(self.components, cells)
        if known != is_tight.tobytes():
            drawn = (
                clusters.draw_blocks(self.components, self.chosen, is_tight, seed)
                for seed in range(_PARTITIONS * is_tight.any())
            )
            partitions = [blocks for blocks in drawn if len(blocks.costs)]
            self._partitions = is_tight.tobytes(), partitions
        return partitions

    def _block_rounds(self, partitions: list[Blocks], sweeps: int, rng: np.random.Generator) -> int:
        """So many that they take about as long as the sweeps."""
        if not partitions:
            return 0
        affordable = sweeps * min(self.cost / self.chains / (2 * partitions[0].costs.sum()), 1.0)
        return min(int(affordable + rng.random()), _MOST_BLOCK_ROUNDS)

    def _redraw(
        self, process: Process, blocks: Blocks, histories: np.ndarray, keeps_start: bool, key: np.uint64
    ) -> None:
        every, tally = np.arange(len(blocks.costs)), self.blank_tally(0, Query())

        def work(task: tuple[np.ndarray, np.uint64]) -> None:
            history, own = task
            before, findings = history.copy(), np.zeros((len(every), FINDINGS))
            blocks.solve(
                process,
                every,
                np.ones(len(every)),
                tally,
                history,
                findings,
                keeps_start=keeps_start,
                key=own,
                draws=history[None],
            )
            if not np.isfinite(findings).all():  # too many leaks for a float; the sweeps mend those first
                history[:] = before

        list(in_threads(work, zip(histories, _keys(key, len(histories)), strict=True)))


def _keys(key: np.uint64, count: int) -> np.ndarray:
    return np.random.SeedSequence(int(key)).generate_state(count, np.uint64)
