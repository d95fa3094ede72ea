"""Running Markov chains until they have converged, or their budget is spent."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dmptorch.fitting import summaries
from dmptorch.fitting.blocks.joint import Parameters, Sample
from dmptorch.fitting.convergence import EXTENSION, Convergence, Many, Rows
from dmptorch.fitting.empirical_bayes import PriorOption
from dmptorch.fitting.stages.chain import LAW, Chain, runs_compiled
from dmptorch.fitting.stages.histories import History, order_keys, together
from dmptorch.fitting.stages.linking import mixtures_of, ridge_of
from dmptorch.kernels import counting
from dmptorch.kernels.jit import in_threads
from dmptorch.kernels.random import Stream, key

CHAINS = 4
SHORTEST = 96
"""Iterations of each chain. The first quarter of a chain is burn-in."""
USUAL_WORK = 1.5e9
"""Over all chains, in the operations of `Gibbs.cost`, of which a core does some 200 million a second."""

# The values were tuned on `scripts/calibration.py`.
_MOST_WORK = 2e10  # after which chains that have not converged give up, if each has also had `_PATIENCE` iterations
_PATIENCE = 1000
_GROWTH = 0.3
_SCOUTED = 0.25  # the length of a scout, over that of a chain
_BETWEEN_SIGNALS = 2e8  # operations in one call of the kernel, during which Ctrl-C waits
_PER_VALUE = 120  # for its draw and its share in the prior's
_PER_CELL = 6
_PER_CASCADE = 4  # for its lane in a pack
_PER_CALL = 1e5  # from Python, of a sampler or of the pressures with their gradient
_EVALUATIONS = 4  # of those, in a trajectory
_SAMPLE = 400  # cascades, from which the cost of all is estimated
_WARM_UP = (36, 120)  # iterations that tune the moves of weights, the fewest and the most
_WARM_UP_WORK = 1e8  # of each chain
_ROWS = (256, 768)  # that a chain holds before it thins them: the fewest if the table has rows, and the most
_NUMBERS = 6e6  # in the rows of all chains
_PRECISE = (1.05, 400, 1000)  # the R-hat, effective draws and draws of many values, which the usual work aims at


def iteration_cost(parameters: Parameters) -> float:
    """Of one iteration of one chain. That of the histories is estimated from a sample of the cascades."""
    problem, pressures, weights = parameters.problem, parameters.pressures, parameters.weights
    cost: float = _PER_VALUE * len(parameters.values) + _PER_CELL * len(pressures)
    cost += (
        bool(len(weights)) * _EVALUATIONS * (1 + 2 * len(weights.effects)) * (_PER_CALL + _PER_CELL * len(pressures))
    )
    if cost * CHAINS * SHORTEST > 5 * _MOST_WORK:  # measuring the rest would itself take long
        return cost
    sample = problem
    if pressures.place is None:
        stride = 1 + problem.summary.num_cascades // _SAMPLE
        chosen = np.flatnonzero(order_keys(problem.data.events, problem.data.horizon) % np.uint64(stride) == 0)
        sample = together(replace(problem, data=problem.data.take(chosen[:_SAMPLE])))
        if not len(sample.data):  # a few kinds of cascade, each many times
            sample = together(replace(problem, data=problem.data.take(np.arange(min(len(problem.data), _SAMPLE)))))
    history = History(pressures, sample)
    cost += _EVALUATIONS * sum(_PER_CALL + term.engine.cost for term in history.terms)
    calls = 0 if runs_compiled(parameters, history) else max(len(history.shards), 1)
    return cost + calls * _PER_CALL + (history.cost / len(sample.data) + _PER_CASCADE) * problem.summary.num_cascades


class Chains:
    """`CHAINS` of them. Every rank runs them all, on the cascades of all.

    Args:
        starts: one for each. Learned priors are centred on the values that the model holds.
        cost: as `iteration_cost` gives it.
        draws: the least number to keep, if the budget is not to decide.
    """

    def __init__(
        self, parameters: Parameters, prior: PriorOption, starts: Sample, cost: float, draws: int | None
    ) -> None:
        self.parameters, self.prior, self.cost = parameters, prior, cost
        problem, centre = parameters.problem, parameters.values.read()
        history = History(parameters.pressures, together(problem) if parameters.pressures.place is None else problem)
        self.chains: list[Chain] = []
        for number in range(CHAINS):
            parameters.values.write(starts.values[number])
            parameters.weights.write(starts.weights[number])
            self.chains.append(self._new_chain(history, centre))
            history = history.another()
        width = self.chains[0].width
        self.least = 0 if draws is None else -(-draws // CHAINS)
        fewest = _ROWS[0] if len(parameters.shared) else SHORTEST // 2
        self.most_rows = max(int(np.clip(_NUMBERS / CHAINS / width, fewest, _ROWS[1])), 3 * self.least)
        self.rows = np.zeros((CHAINS, 0, width))
        self.thinning = 1

    @property
    def length(self) -> int:
        """The iterations of each chain so far."""
        return self.rows.shape[1] * self.thinning

    def warm_up(self, climbs: bool) -> None:
        """Tune the moves of the weights, if there are any. They `climb` if their starts are far from an optimum."""
        for chain in self.chains:
            self._warm_up(chain, climbs)

    def scout(self, start: np.ndarray) -> Sample:
        """The later half of a further, shorter chain from the place `start`. The model is left wherever that ends."""
        self.parameters.write(start)
        chain = self._new_chain(self.chains[0].history.another(), self.parameters.values.read())
        self._warm_up(chain, climbs=True)
        rows = np.empty((SHORTEST, chain.width))
        thinning = max(int(_SCOUTED * self.length) // SHORTEST, 1)
        for row in rows:
            chain.advance(thinning, row[None])
        return self._as_sample(rows[SHORTEST // 2 :])

    def rounds(self) -> Iterator[Convergence]:
        """Each makes the chains longer by the share `_GROWTH`."""
        self.thinning = -(-SHORTEST // self.most_rows)
        self._advance(max(SHORTEST // self.thinning, -(-4 * self.least // 3)))
        while True:
            yield (convergence := self._convergence())
            if not self._should_go_on(convergence):
                return
            if (1 + _GROWTH) * self.rows.shape[1] > self.most_rows and self.rows.shape[1] >= 2 * self.least:
                self.rows = self.rows[:, self.rows.shape[1] % 2 :][:, 1::2]
                self.thinning *= 2
            ridge = ridge_of(self.parameters.values, self.sample().values)
            for chain in self.chains:
                chain.ridge = ridge
            self._advance(int(_GROWTH * self.rows.shape[1]))

    @property
    def kept(self) -> np.ndarray:
        """`[chains, draws, numbers]`, after burn-in."""
        return self.rows[:, self.rows.shape[1] // 4 :]

    def sample(self) -> Sample:
        """Of all chains, one after another."""
        return self._as_sample(self.kept.reshape(-1, self.rows.shape[2]))

    @property
    def law(self) -> tuple[float, ...]:
        """The posterior means of `augmentation.State.law`, if the chains have one."""
        means = self.kept[..., len(self.parameters.values) :][..., :LAW].mean(axis=(0, 1))
        return tuple(means.tolist()) if self.chains[0].links.sources else ()

    @property
    def counts(self) -> np.ndarray:
        """`[2, entries]`, the mean successes and failures of the present histories."""
        return np.mean([chain.counts for chain in self.chains], axis=0)

    def trials(self) -> np.ndarray:
        """Of each value, in the present histories."""
        values, first = self.parameters.values, self.chains[0]
        successes, failures = self.counts
        tries = (failures + successes * (not values.rates)) * first.state.exponent[first.cells]
        return np.bincount(values.owner + 1, tries, len(values) + 1)[1:] + first.links.earlier.sum(axis=1)

    @property
    def uncaused(self) -> float:
        return float(np.mean([chain.state.totals[counting.UNCAUSED] for chain in self.chains]))

    @property
    def divergences(self) -> int:
        """The trajectories of the weights that diverged, after their tuning."""
        return sum(chain.hamiltonian.divergences for chain in self.chains if chain.hamiltonian is not None)

    def _new_chain(self, history: History, centre: np.ndarray) -> Chain:
        """From the parameters that the model holds."""
        parameters = self.parameters
        rng = np.random.default_rng(key(parameters.problem.seed, Stream.CHAINS, len(self.chains)))
        return Chain(parameters, history, mixtures_of(parameters.values, centre, self.prior), rng)

    def _warm_up(self, chain: Chain, climbs: bool) -> None:
        turns = int(np.clip(_WARM_UP_WORK / self.cost, *_WARM_UP)) if len(self.parameters.weights) else 0
        for turn in range(turns):
            chain.warm_up(turn, turns, climbs)

    def _as_sample(self, rows: np.ndarray) -> Sample:
        ends = np.cumsum([len(self.parameters.values), LAW, len(self.parameters.weights)])
        values, _, weights, spreads = np.split(rows, ends, axis=1)
        return Sample(values, weights, spreads)

    def _convergence(self) -> Convergence:
        model, draws = self.parameters.problem.model, self.parameters.named(self.sample())
        names, columns, many = [], [np.zeros((self.kept[..., 0].size, 0))], {}
        rows = summaries.row_draws(model, draws)
        for module, own in draws.items():
            if (title := summaries.title_of_many(model, module)) is not None:
                many[title] = Many.of(own.reshape(CHAINS, len(own) // CHAINS, -1))
            elif module in rows:
                names += rows[module][0]
                columns.append(rows[module][1])
        return Convergence(Rows.of(names, np.hstack(columns).reshape(*self.kept.shape[:2], -1)), many)

    def _should_go_on(self, convergence: Convergence) -> bool:
        length = (1 + _GROWTH) * self.length
        if convergence.faults:
            work = _MOST_WORK * (EXTENSION if convergence.is_near else 1)
            return length <= max(work / CHAINS / self.cost, _PATIENCE, 16 * self.least)
        r_hat, effective, draws = _PRECISE
        is_precise = all(each.r_hat < r_hat and each.draws >= effective for each in convergence.many.values())
        is_precise &= self.kept[..., 0].size >= min(draws, self.most_rows)
        return not is_precise and length * CHAINS * self.cost <= USUAL_WORK

    def _advance(self, count: int) -> None:
        """The chains share the model, so they take turns if they have weights to write into it."""
        new = np.empty((CHAINS, count, self.rows.shape[2]))
        size = max(int(_BETWEEN_SIGNALS / self.cost / self.thinning), 1)
        run = map if len(self.parameters.weights) else in_threads

        def work(task: tuple[int, int]) -> None:
            chain, low = task
            self.chains[chain].advance(self.thinning, new[chain, low : low + size])

        for low in range(0, count, size):
            list(run(work, [(chain, low) for chain in range(CHAINS)]))
        self.rows = np.concatenate([self.rows, new], axis=1)
