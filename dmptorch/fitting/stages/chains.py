"""Chains over the whole posterior: unknown times, causes, parameters, their priors and the law of sources."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from dmptorch.data.events import Events
from dmptorch.fitting.empirical_bayes import PriorOption
from dmptorch.fitting.problem import Problem
from dmptorch.fitting.stages.agreement import MANY_UNMIXED, Agreement
from dmptorch.fitting.stages.histories import histories_of
from dmptorch.fitting.stages.linking import KINDS, Linked
from dmptorch.fitting.uncertainty import Draws
from dmptorch.fitting.unknowns import Unknowns
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.base import pressure
from dmptorch.kernels import augmentation, counting
from dmptorch.kernels.jit import in_threads
from dmptorch.kernels.random import Stream, key
from dmptorch.runtime.ranks import ALONE

CHAINS = 4
SHORTEST = 96
"""Iterations of each chain, of which the first third is burn-in."""

# Work is in the operations of `Gibbs.cost`. The values were tuned on `scripts/calibration.py`.
_BUDGET = 1.5e9  # over all chains
_OVERTIME = 4  # times that, if the chains still disagree
_BETWEEN_SIGNALS = 2e8  # in one call of the kernel, during which Ctrl-C waits
_PER_VALUE = 120  # for its draw and its share in the prior's
_PER_CELL = 6
_PER_CASCADE = 4  # for its lane in a pack
_SAMPLE = 400  # cascades, from which the cost of all is estimated
_ROWS = 384  # draws that a chain keeps at most
_NUMBERS = 6e6  # in the draws of all chains, unless that leaves fewer than `SHORTEST / 2` each
_LONGEST = 96 * 2**9
_GOOD_ERROR = 0.07  # in posterior standard deviations
_GOOD_R_HAT = 1.1
_TIME_DIGITS = 6  # of a continuous horizon, by which cascades are put in order


def iteration_cost(unknowns: Unknowns) -> float:
    """Of one iteration of one chain, from a sample of the cascades."""
    problem = unknowns.problem
    cost = _PER_VALUE * len(unknowns) + _PER_CELL * unknowns.structure.possible.size
    if cost * CHAINS * SHORTEST > _OVERTIME**3 * _BUDGET:  # measuring the rest would itself take long
        return cost
    stride = 1 + problem.summary.num_cascades // _SAMPLE
    chosen = np.flatnonzero(_order_keys(problem.data.events, problem.data.horizon) % np.uint64(stride) == 0)
    sample = _together(replace(problem, data=problem.data.take(chosen[:_SAMPLE])))
    if not len(sample.data):  # a few kinds of cascade, each many times
        sample = _together(replace(problem, data=problem.data.take(np.arange(min(len(problem.data), _SAMPLE)))))
    histories = histories_of(sample)
    each = histories.cost / len(sample.data)
    return cost + histories.overhead + (each + _PER_CASCADE) * problem.summary.num_cascades


def affordable_length(cost: float) -> float:
    """The iterations of each chain that the budget allows."""
    return _BUDGET / CHAINS / cost


def _order_keys(events: Events, horizon: float) -> np.ndarray:
    """A number for each cascade, whatever the unit of time."""
    if events.end.dtype.kind == "f":
        first, last, end = (np.round(t / horizon, _TIME_DIGITS) for t in (events.first, events.last, events.end))
        events = events._replace(first=first, last=last, end=end)
    return events.hashes()


def _together(problem: Problem) -> Problem:
    """With the cascades of all ranks, in an order that does not depend on who held them."""
    data = problem.data.with_columns(problem.team.gather(problem.data.columns))
    data = data.take(np.argsort(_order_keys(data.events, data.horizon), kind="stable")).mapped(Events.by_node)
    return replace(problem, data=replace(data, origins=None), team=ALONE)


class Chains:
    """`CHAINS` of them, each on a thread. Every rank runs them all, on the cascades of all.

    Args:
        start: a draw for each chain, of all that is learned.
        draws: the least number to keep, if the budget is not to decide.
    """

    def __init__(self, unknowns: Unknowns, prior: PriorOption, start: Draws, cost: float, draws: int | None) -> None:
        self.problem = problem = _together(unknowns.problem)
        self.cost = cost
        self.least = SHORTEST if draws is None else max(SHORTEST, 1.5 * draws / CHAINS)
        self.structure = unknowns.structure
        self.histories = histories_of(problem)
        whole = Unknowns(problem)
        self.linked = Linked(whole, prior)
        self.rngs = [np.random.default_rng(key(problem.seed, Stream.CHAINS, number)) for number in range(CHAINS)]
        first = problem.dynamics(self.structure)
        self.states = [self._first_state(start, number, first) for number in range(CHAINS)]
        width = len(self.states[0].values) + self.linked.ages + len(self.states[0].law)
        self.most_rows = max(_ROWS, self.least)
        while draws is None and self.most_rows > SHORTEST / 2 and self.most_rows * CHAINS * width > _NUMBERS:
            self.most_rows //= 2
        self.rows = np.zeros((CHAINS, 0, width))
        self.thinning = 1

    @property
    def length(self) -> int:
        """The iterations of each chain so far."""
        return self.rows.shape[1] * self.thinning

    def rounds(self) -> Iterator[None]:
        """Double the chains until they agree well, or the budget is spent. The model follows their mean."""
        while self.length < self.least or self._should_go_on():
            if not self.length:
                self.thinning = max(int(SHORTEST // self.most_rows), 1)
            elif self.rows.shape[1] >= self.most_rows:
                self.rows = self.rows[:, 1::2]
                self.thinning *= 2
            self._advance(self.rows.shape[1] or SHORTEST // self.thinning)
            for name, draws in self.draws().items():
                self.problem.learned_modules[name].assign(torch.from_numpy(draws.mean(axis=0)))
            yield

    @property
    def kept(self) -> np.ndarray:
        """`[chains, draws, values]`, after burn-in."""
        return self.rows[:, self.rows.shape[1] // 3 :]

    def draws(self) -> Draws:
        """Of all chains, one after another."""
        return self.linked.by_module(self.kept.reshape(-1, self.rows.shape[2]))

    def agreement(self, name: str) -> Agreement:
        """About the entries of one module."""
        draws = self.draws()[name]
        return Agreement.of(draws.reshape(CHAINS, len(draws) // CHAINS, -1), self.problem.learned_modules[name].rates)

    def overall_agreement(self) -> Agreement:
        """About all the model's free parameters."""
        parts = []
        for name, draws in self.draws().items():
            moves = np.ptp(draws.reshape(len(draws), -1), axis=0) > 0
            if name != "sources":
                parts.append(np.stack(self.agreement(name))[:, moves])
        found = np.hstack([np.zeros((2, 0)), *parts])
        return Agreement(*found) if found.size else Agreement(np.ones(1), np.full(1, np.inf))

    @property
    def law(self) -> tuple[float, float]:
        """The posterior means of `augmentation.State.law`."""
        extra, sourceless = self.kept[..., -len(self.states[0].law) :].mean(axis=(0, 1))
        return float(extra), float(sourceless)

    def trials(self) -> dict[str, np.ndarray]:
        """Of the entries of each kind of value, in the chains' present histories."""
        links = self.linked.links
        successes, failures = np.mean([state.counts for state in self.states], axis=0).T
        tries = failures.clip(min=0) + successes * (not self.structure.continuous)
        totals = np.bincount(links.owner, tries * links.exponent, len(links.earlier)) + links.earlier.sum(axis=1)
        return dict(zip(KINDS, np.split(totals, [self.linked.first[name] for name in KINDS[1:]]), strict=True))

    @property
    def uncaused(self) -> float:
        return float(np.mean([state.totals[counting.UNCAUSED] for state in self.states]))

    def complete_log_likelihood(self) -> float:
        """Of the chains' present histories, on average, each under its own parameters. The sources do not count."""
        links, is_continuous, total = self.linked.links, self.structure.continuous, 0.0
        for state in self.states:
            cells = np.empty(len(links.owner))
            augmentation.set_cells(links, state, is_continuous, cells)
            cells, (successes, failures) = cells[: -links.nodes], state.counts[: -links.nodes].T
            pressures = pressure(torch.from_numpy(cells), is_continuous).numpy()
            total += successes @ np.log(cells.clip(min=np.finfo(float).tiny)) - failures @ pressures
        return float(total / CHAINS)

    def _should_go_on(self) -> bool:
        agreement = self.overall_agreement()
        is_good = agreement.error <= _GOOD_ERROR and agreement.r_hat.max() <= _GOOD_R_HAT
        allowed = affordable_length(self.cost) * (_OVERTIME if agreement.unmixed_share > MANY_UNMIXED else 1)
        wants_more = not is_good or self.rows.shape[1] < self.most_rows
        return wants_more and 2 * self.length <= min(allowed, _LONGEST)

    def _advance(self, count: int) -> None:
        new = np.empty((CHAINS, count, self.rows.shape[2]))
        size = max(int(_BETWEEN_SIGNALS / self.cost / self.thinning), 1)

        def work(task: tuple[int, int]) -> None:
            chain, low = task
            state, rng = self.states[chain], self.rngs[chain]
            self.histories.advance(chain, self.linked.links, state, rng, self.thinning, new[chain, low : low + size])

        for low in range(0, count, size):
            list(in_threads(work, [(chain, low) for chain in range(CHAINS)]))
        self.rows = np.concatenate([self.rows, new], axis=1)

    def _first_state(self, start: Draws, number: int, first: Dynamics) -> augmentation.State:
        problem = self.problem
        for name, draws in start.items():
            problem.learned_modules[name].assign(torch.from_numpy(draws[number]))
        dynamics = problem.dynamics(self.structure)
        found = self.histories.begin(dynamics, first)
        law = np.zeros(2)
        if dynamics.source is not None and problem.law != "one":
            cascades = len(problem.data)
            law[augmentation.SOURCELESS_SHARE] = share = (found.sourceless + 0.5) / (cascades + 1)
            sources = float(found.counts[0][-len(dynamics.source) :].sum())
            law[augmentation.EXTRA_SOURCES] = max(sources / cascades / (1 - share) - 1, 1 / cascades)
        return augmentation.State(
            values=self.linked.values(start, number),
            profile=self.linked.profile(start, number),
            law=law,
            mixtures=self.linked.mixtures(),
            counts=np.zeros((len(self.linked.links.owner), 2)),
            totals=np.zeros(2),
        )
