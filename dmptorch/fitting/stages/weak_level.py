"""Moves for couplings, or a background, that may explain next to nothing.

Their level is a logarithm, so its posterior then has a long tail, along which the information changes by orders of
magnitude. No one mass suits Hamiltonian Monte Carlo there. So a random walk with steps of every size moves the level.
Then an auxiliary variable is drawn near the logarithm of the events that the module is expected to cause. It anchors
the level during the other moves, whose mass can therefore depend on it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmptorch.fitting.blocks.tally import Tally, Term, TrialLikelihood
from dmptorch.models.base import predictors

_PARTS = {"couplings": "hazard", "outside": "background"}
_WEAK = 20.0  # times the root of all events: a module that causes fewer may lie within a few standard errors of none
_SLACK = 0.4  # the anchor's standard deviation
_STEPS = (0.15, 8.0)  # of the level, the shortest and the longest standard deviation
_TRIES = 3
_LEAST = 1e-250  # events


class Anchor(NamedTuple):
    """A normal density of `log(trials @ pressures)` around the `centre`."""

    trials: np.ndarray
    centre: float

    def at(self, pressures: np.ndarray) -> tuple[float, np.ndarray]:
        events = max(float(self.trials @ pressures), _LEAST)
        pull = (self.centre - math.log(events)) / _SLACK**2
        return -((pull * _SLACK) ** 2) / 2, pull / events * self.trials


@dataclass(frozen=True, eq=False)
class WeakLevel:
    """The weaker of the two modules that compete for the events.

    Attributes:
        trials: of its pressures, and 0 for the others.
        events: that it was expected to cause where the information was taken.
        is_own: the mask of its weights.
        stiffness: the curvature that the anchor adds among the dense ones.
    """

    likelihood: TrialLikelihood
    trials: np.ndarray
    events: float
    level: np.ndarray
    is_own: np.ndarray
    stiffness: np.ndarray

    @classmethod
    def find(cls, likelihood: TrialLikelihood, vector: np.ndarray, tally: Tally) -> WeakLevel | None:
        weights, pressures = likelihood.weights, likelihood.pressures_at(vector)
        trials = {name: np.zeros(len(pressures)) for name in _PARTS}
        for name, part in _PARTS.items():
            trials[name][likelihood.pressures.spans[part]] = tally.trials()[likelihood.pressures.spans[part]]
        events = {name: float(own @ pressures) for name, own in trials.items()}
        name = min(events, key=events.__getitem__)
        predictor, level = predictors(weights.model).get(name), weights.level_of(name)
        if not level.any() or (predictor is not None and predictor.design.link == "identity"):
            return None
        if not 0 < events[name] < _WEAK * math.sqrt(sum(events.values())):
            return None
        is_own = np.zeros(len(vector), dtype=bool)
        for own in (each for each in weights.parts if each.module == name):
            is_own[own.span] = True
        slope = likelihood.at(vector, Anchor(trials[name], math.log(events[name]) + _SLACK))[1][: weights.dense]
        return cls(likelihood, trials[name], events[name], level, is_own, np.outer(slope, slope))

    def move(
        self, vector: np.ndarray, terms: tuple[Term, ...], rng: np.random.Generator
    ) -> tuple[np.ndarray, Anchor, np.ndarray]:
        """The new vector, its anchor, and for each coordinate the root of the factor on its information there."""

        def state(vector: np.ndarray) -> tuple[float, float]:
            pressures = self.likelihood.pressures_at(vector)
            log_likelihood = sum(term.at(pressures)[0] for term in terms)
            return log_likelihood + self.likelihood.weights.log_prior(vector)[0], self.trials @ pressures

        density, events = state(vector)
        for step in np.exp(rng.uniform(math.log(_STEPS[0]), math.log(_STEPS[1]), _TRIES)) * rng.standard_normal(_TRIES):
            proposed = state(moved := vector + step * self.level)
            if math.log(1 - rng.random()) < proposed[0] - density:
                vector, (density, events) = moved, proposed
        centre = math.log(max(events, _LEAST)) + _SLACK * rng.standard_normal()
        return vector, Anchor(self.trials, centre), np.where(self.is_own, math.exp(centre / 2) / self.events**0.5, 1.0)
