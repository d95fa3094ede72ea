"""The part of a chain that draws what was not seen, given the parameters."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
import torch

from dmptorch.data.events import Events
from dmptorch.fitting.blocks.pressures import Pressures
from dmptorch.fitting.likelihood import Shard, shards_of, tally_of
from dmptorch.fitting.problem import Problem
from dmptorch.inference import support
from dmptorch.inference.components.enrolment import Enrolment
from dmptorch.inference.components.layout import Components
from dmptorch.inference.components.quiet import Quiet
from dmptorch.inference.components.sampler import PathSampler
from dmptorch.inference.continuous import ContinuousGibbs
from dmptorch.inference.engines.base import Sampler, Setting, pressure
from dmptorch.inference.engines.gibbs import Gibbs
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.runtime.ranks import ALONE

_TIME_DIGITS = 6  # of a continuous horizon, by which cascades are put in order
_PER_CAUSE = 20  # operations, to draw whether it acted


def order_keys(events: Events, horizon: float) -> np.ndarray:
    """A number for each cascade, whatever the unit of time."""
    if events.end.dtype.kind == "f":
        first, last, end = (np.round(t / horizon, _TIME_DIGITS) for t in (events.first, events.last, events.end))
        events = events._replace(first=first, last=last, end=end)
    return events.hashes()


def together(problem: Problem) -> Problem:
    """With the cascades of all ranks, in an order that does not depend on who held them."""
    data = problem.data.with_columns(problem.team.gather(problem.data.columns))
    data = data.take(np.argsort(order_keys(data.events, data.horizon), kind="stable")).mapped(Events.by_node)
    return replace(problem, data=replace(data, origins=None), team=ALONE)


def _sampler_of(setting: Setting) -> Sampler:
    moves_on = setting.structure.scheme.moves_on
    if setting.structure.continuous and moves_on:
        return ContinuousGibbs(setting)
    if not (setting.evidence.by_components or moves_on):
        return Gibbs(setting, np.ones(setting.topology.num_nodes, dtype=bool))
    components = Components(setting)
    for contradiction in components.contradictions[:1].tolist():
        raise support.contradiction(setting.evidence.data, *contradiction)
    return PathSampler(components, np.arange(len(components)))


class _Enrolled:
    """The `Enrolment` of a shard's groups, as a function of the pressures."""

    def __init__(self, pressures: Pressures, shard: Shard) -> None:
        self.pressures, self.shard, self.engine = pressures, shard, Enrolment(shard.setting)

    def at(self, pressures: np.ndarray) -> tuple[float, np.ndarray]:
        found = self.engine.infer(self.shard.dynamics(self.pressures.to_chances(pressures)), Query())
        return found.log_likelihood, -self.shard.on_entries(found, len(pressures)).counts[1].numpy()


class History:
    """Of all the cascades of a problem. Where there are covariates and all times are known, only causes are drawn.

    Attributes:
        tally: in that case, the trials with their causes summed out.
        terms: of the likelihood, beside that of the trials.
        quiet: by shard, the trials of the nodes that surely stay put, which never change.
    """

    def __init__(self, pressures: Pressures, problem: Problem) -> None:
        self.pressures = pressures
        is_tallied = pressures.place is not None and problem.evidence.known.all()
        self.tally = tally_of(pressures) if is_tallied else None
        self.shards: list[Shard] = [] if is_tallied else shards_of(pressures, problem)
        self.samplers = [_sampler_of(shard.setting) for shard in self.shards]
        self.terms = tuple(_Enrolled(pressures, shard) for shard in self.shards if problem.data.is_selected)
        self.quiet: dict[int, Posterior] = {}
        self.draws = 0

    @property
    def cost(self) -> float:
        """Of a sweep, in operations."""
        if self.tally is not None:
            return _PER_CAUSE * self.tally.causes.nnz
        places = sum(shard.place.size for shard in self.shards if shard.place is not None)
        return places + sum(sampler.cost for sampler in self.samplers)

    def another(self) -> History:
        """For a further chain. It draws a first history of its own, so that chains can disagree."""
        other = copy.copy(self)
        other.draws = 0
        other.samplers = [copy.copy(sampler) for sampler in self.samplers]
        for sampler in other.samplers:
            sampler.times = None
        return other

    def count_draws(self, draws: int) -> bool:
        """Returns whether new blocks are due. They cost many sweeps, so that is as the count passes a power of 2."""
        before, self.draws = self.draws, self.draws + draws
        return before.bit_length() < self.draws.bit_length()

    def draw(self, chances: np.ndarray, sourceless: float, sweeps: int, rng: np.random.Generator) -> Posterior:
        """Move on under the chances of the pressures' entries, and count the trials."""
        if self.tally is not None:
            pressures = pressure(torch.from_numpy(chances), self.pressures.model.continuous).numpy()
            successes, failures = map(torch.from_numpy, self.tally.drawn_counts(pressures, rng))
            uncaused = float(self.tally.repeats @ (self.tally.causes @ pressures == 0))
            return Posterior(successes=successes, failures=failures, uncaused=uncaused)
        keeps_blocks = not self.count_draws(1)
        parts = []
        for number, (shard, sampler) in enumerate(zip(self.shards, self.samplers, strict=True)):
            dynamics = shard.dynamics(chances, sourceless)
            if isinstance(sampler, PathSampler):
                sampler.keeps_blocks = keeps_blocks
            found = sampler.infer(dynamics, Query(key=rng.integers(2**63, dtype=np.uint64), sweeps=sweeps, causes=True))
            if isinstance(sampler, PathSampler):
                if number not in self.quiet:
                    self.quiet[number] = Quiet(sampler.components).infer(dynamics, Query())
                found += self.quiet[number]
            parts.append(shard.on_entries(found, len(chances)))
        return sum(parts[1:], parts[0])
