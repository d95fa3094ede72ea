"""One Markov chain over the whole posterior.

An iteration draws a history with its causes, then the plain values and their priors, and then the weights.
"""

from __future__ import annotations

import numpy as np

from dmptorch.fitting.blocks.joint import Parameters
from dmptorch.fitting.blocks.tally import Tally
from dmptorch.fitting.stages import linking
from dmptorch.fitting.stages.hamiltonian import Hamiltonian
from dmptorch.fitting.stages.histories import History
from dmptorch.inference.components.sampler import PathSampler
from dmptorch.inference.engines.gibbs import Gibbs
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels import augmentation, counting
from dmptorch.kernels.automata import augmentation as over_paths
from dmptorch.kernels.chains import SUREST
from dmptorch.kernels.mixtures import Mixture

LAW = 2
"""The numbers of `State.law`. A row of draws holds the values, these, the weights and the spreads."""

_NEVER = 1e-9  # the share of cascades without a source, if each has one. Samplers divide by it
_WARM_SWEEPS = {True: 8, False: 32}  # which fit a first history to the chain's start, by whether it is in lanes


def runs_compiled(parameters: Parameters, history: History) -> bool:
    """Whether a whole run of iterations is one kernel, and need not return to Python."""
    is_plain = not len(parameters.weights) and parameters.pressures.place is None
    return is_plain and isinstance(history.samplers[0], Gibbs | PathSampler)


class Chain:
    """It starts at the parameters that the model holds.

    Attributes:
        cells: the place of each of the pressures' entries among the cells of the `state`. They are the same, except
            that the sweep in lanes has cells for a background and for sources even where the model has none.
        ridge: along which its values also move, if the whole run is one kernel.
    """

    def __init__(
        self, parameters: Parameters, history: History, mixtures: tuple[Mixture, ...], rng: np.random.Generator
    ) -> None:
        self.parameters, self.history, self.rng = parameters, history, rng
        problem, values = parameters.problem, parameters.values
        chances = parameters.pressures.chances()
        in_lanes = any(isinstance(sampler, Gibbs) for sampler in history.samplers)
        found = history.draw(chances, 1.0, _WARM_SWEEPS[in_lanes], rng)
        self.cells, fixed = np.arange(len(chances)), chances.copy()
        self._compiled = history.samplers[0] if runs_compiled(parameters, history) else None
        if isinstance(sampler := self._compiled, Gibbs):
            self._sweep = self._in_lanes(chances)
            self.cells, nodes = sampler.cells, problem.topology.num_nodes
            fixed = np.append(np.zeros(values.structure.possible.size + nodes), sampler.setting.evidence.source_chance)
            fixed[self.cells] = chances
        owner, exponent = np.full(len(fixed), -1), np.ones(len(fixed))
        owner[self.cells], exponent[self.cells] = values.owner, linking.exponents(values)
        linking.cut_dead_ends(parameters, exponent)
        self.links = linking.links_of(parameters, owner)
        counts = np.zeros((len(fixed), 2))
        self.state = augmentation.State(values.read(), self._law(found), mixtures, exponent, fixed, counts, np.zeros(2))
        self.ridge = linking.ridge_of(values, np.zeros((0, len(values))))
        self.hamiltonian = (
            Hamiltonian(parameters.trials, history.terms, history.tally is None, rng)
            if len(parameters.weights)
            else None
        )

    @property
    def width(self) -> int:
        """Of a row of draws."""
        weights = self.parameters.weights
        return len(self.state.values) + LAW + len(weights) + len(weights.effects)

    @property
    def counts(self) -> np.ndarray:
        """`[2, entries]`, the successes and failures of its history."""
        return self.state.counts[self.cells].T.clip(min=0)

    def complete_log_likelihood(self) -> float:
        """Of its history, under its own parameters. The sources do not count."""
        pressures, is_continuous = self.parameters.pressures, self.parameters.values.rates
        own = slice(pressures.spans["source"].start)
        cells, (successes, failures) = self._chances()[0][self.cells][own], self.counts[:, own]
        escapes = -cells if is_continuous else np.log1p(-cells.clip(max=np.nextafter(1, 0)))
        return float(successes @ np.log(cells.clip(min=np.finfo(float).tiny)) + failures @ escapes)

    def warm_up(self, turn: int, turns: int, climbs: bool) -> None:
        """An iteration that tunes the moves of the weights. If it `climbs`, the first third go straight uphill."""
        assert self.hamiltonian is not None
        tally = self._draw_history_and_values(np.empty(self.width))
        if climbs and turn < turns // 3:
            self.hamiltonian.climb(tally)
        else:
            if turn in (0, turns // 3, turns // 2, 2 * turns // 3):
                self.hamiltonian.measure(tally)
            self.hamiltonian.move(tally, tuning=1.0 if turn < 5 * turns // 6 else 0.4)
        self._follow_weights()

    def advance(self, thinning: int, rows: np.ndarray) -> None:
        """Fill each row after `thinning` more iterations."""
        state = self.state
        if isinstance(self._compiled, PathSampler):
            self._advance_paths(self._compiled, thinning, rows)
            return
        if self._compiled is not None:
            sweep = self._sweep._replace(counts=self._sweep.counts._replace(cells=state.counts, totals=state.totals))
            augmentation.advance(sweep, self.links, state, self._baseline, self.rng, thinning, rows)
            return
        for iteration in range(len(rows) * thinning):
            row = rows[iteration // thinning]
            if (hamiltonian := self.hamiltonian) is None:
                self._draw_values(self._draw_history(), row)
                continue
            hamiltonian.move(self._draw_history_and_values(row))
            self._follow_weights()
            row[len(state.values) + LAW :] = np.append(hamiltonian.vector, hamiltonian.spreads)

    def _advance_paths(self, sampler: PathSampler, thinning: int, rows: np.ndarray) -> None:
        assert sampler.times is not None
        cells, history = self._chances()[0], self.history
        sampler.keeps_blocks = not history.count_draws(len(rows) * thinning)
        sampler.form_blocks(cells)
        task = sampler.task_for(sampler.times, Query(), keys=np.zeros(1, dtype=np.uint64))
        sweep = sampler.sweep_for(sampler.components.process(cells, SUREST), task, Query())
        sweep = sweep._replace(tally=sweep.tally._replace(counts=self.state.counts))
        hazards, baseline = sampler.setting.structure.possible.size, history.quiet[0].counts[1].numpy().copy()
        over_paths.advance(sweep, self.links, self.state, self.ridge, hazards, baseline, self.rng, thinning, rows)

    def _chances(self) -> tuple[np.ndarray, float]:
        """Of the state's cells, and `Dynamics.sourceless`."""
        cells = np.empty(len(self.links.owner))
        return cells, augmentation.set_cells(self.links, self.state, self.parameters.values.rates, cells)

    def _draw_history(self) -> Posterior:
        return self.history.draw(*self._chances(), 1, self.rng)

    def _draw_values(self, found: Posterior, row: np.ndarray) -> None:
        state = self.state
        state.counts[:, 0], state.counts[:, 1] = (count.numpy() for count in found.counts)
        state.totals[[counting.UNCAUSED, counting.SOURCELESS]] = found.uncaused, found.sourceless
        augmentation.update(self.links, state, float(self.parameters.problem.summary.num_cascades), self.rng, row)

    def _draw_history_and_values(self, row: np.ndarray) -> Tally:
        """Returns the trials on which the weights then move."""
        self._draw_values(self._draw_history(), row)
        self.parameters.values.write(self.state.values)
        successes, failures = self.counts
        return self.history.tally or Tally.of_counts(successes, failures, self.parameters.pressures.is_rate)

    def _follow_weights(self) -> None:
        assert self.hamiltonian is not None
        parameters = self.parameters
        self.state.fixed[:] = parameters.pressures.to_chances(self.hamiltonian.pressures())
        if parameters.weights.shapes_hazard:
            self.state.exponent[:] = linking.exponents(parameters.values)

    def _law(self, found: Posterior) -> np.ndarray:
        """The one that some histories show, unless each cascade is to have one source."""
        problem, law = self.parameters.problem, np.zeros(LAW)
        law[augmentation.SOURCELESS_SHARE] = _NEVER
        if self.links.sources and not self.links.one_source:
            cascades = problem.summary.num_cascades
            law[augmentation.SOURCELESS_SHARE] = share = (found.sourceless + 0.5) / (cascades + 1)
            sources = float(found.counts[0][-self.links.sources :].sum())
            law[augmentation.EXTRA_SOURCES] = max(sources / cascades / (1 - share) - 1, 1 / cascades)
        return law

    def _in_lanes(self, chances: np.ndarray) -> augmentation.Sweep:
        sampler, (shard,) = self.history.samplers[0], self.history.shards
        assert isinstance(sampler, Gibbs)
        assert sampler.times is not None
        dynamics, evidence = shard.dynamics(chances), sampler.setting.evidence
        watched = float((evidence.ends - evidence.lead - (not dynamics.continuous)).sum())
        nodes = len(sampler.receivers)
        self._baseline = np.repeat([0.0, watched, len(evidence)], [dynamics.hazard.numel(), nodes, nodes])
        parameters = sampler.parameters(dynamics)
        moved_lanes = max(sampler.moved_lanes_under(dynamics), int(evidence.learns_sources))
        lanes, room = sampler.scratch(moved_lanes)
        return augmentation.Sweep(
            stored=sampler.stored,
            share=(0, len(sampler.stored.end)),
            parameters=parameters,
            weights=sampler.slot_weights(Query()),
            times=sampler.times,
            schedule=counting.Schedule(sweeps=1, expected=False, moved_lanes=moved_lanes),
            key=np.uint64(0),
            lanes=lanes,
            room=room,
            counts=counting.Counts.zeros(parameters),
        )
