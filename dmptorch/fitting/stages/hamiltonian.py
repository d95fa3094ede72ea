"""The part of a chain that moves the weights, by Hamiltonian Monte Carlo given the trials of a history."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch.distributions import Distribution

from dmptorch.fitting.blocks.coordinates import Effects
from dmptorch.fitting.blocks.tally import Tally, Term, TrialLikelihood, WeightInformation
from dmptorch.fitting.covariance import positive_part
from dmptorch.fitting.stages.weak_level import Anchor, WeakLevel

_FIRST_SPREAD = 0.7
_LEAST_SPREAD = 1e-9  # that stands for a fixed one of 0
_SPREAD_SCALE = 1.0  # of its half-Cauchy prior
_BROAD = 2.0  # the standard deviation of the broad component
_ACCEPTED = (0.8, 0.44)  # the shares of trajectories and of changes of scale that warm-up aims at
_LONGEST_LEAP = 1.3  # radians. A normal posterior whose precision is the mass has a period of 2 pi
_MOST_LEAPS = 16
# A trajectory of over a quarter period overshoots the centre, which offsets the pull of the last history.
_ANGLES = {True: (0.4 * math.pi, 0.8 * math.pi), False: (0.3 * math.pi, 1.3 * math.pi)}  # by whether it draws any
_DIVERGED = 1000.0  # nats that a trajectory has lost, as in Stan


class _Mass(NamedTuple):
    """The information on the dense coordinates and one kind of effects, as the map from coordinates that whiten it."""

    root: np.ndarray  # [dense, dense]
    span: slice
    regression: np.ndarray  # [dense, effects], how far those fall as each dense coordinate rises
    scale: np.ndarray

    def push(self, whitened: np.ndarray, size: int) -> np.ndarray:
        dense, step = len(self.root), np.zeros(size)
        step[:dense] = self.root @ whitened[:dense]
        step[self.span] = self.scale * whitened[dense:] - step[:dense] @ self.regression
        return step

    def pull(self, gradient: np.ndarray) -> np.ndarray:
        own = gradient[self.span]
        return np.concatenate([(gradient[: len(self.root)] - self.regression @ own) @ self.root, self.scale * own])


class Hamiltonian:
    """It starts at the weights that were last written.

    Args:
        others: the terms of the likelihood beside each tally.
        has_history: whether each tally is that of a history drawn under the last weights.

    Attributes:
        spreads: the standard deviation of each kind of random effects.
        divergences: of the trajectories after tuning.
    """

    information: WeightInformation
    _weak: WeakLevel | None
    _terms: tuple[Term, ...]  # of the likelihood in this iteration
    _present: tuple[float, np.ndarray]  # their sum, and its gradient
    _gain: np.ndarray  # for each coordinate, the root of the factor on its information in this iteration

    def __init__(
        self, likelihood: TrialLikelihood, others: tuple[Term, ...], has_history: bool, rng: np.random.Generator
    ) -> None:
        self.likelihood, self.weights, self.rng = likelihood, likelihood.weights, rng
        self.others = others
        self.angles = _ANGLES[has_history]
        self.vector = self.weights.vector
        self.effects = self.weights.effects
        self.spreads = np.array([_first_spread(each) for each in self.effects])
        self.is_broad = np.zeros(len(self.vector), dtype=bool)
        self.leaps = np.ones(max(len(self.effects), 1))
        self.rescalings = np.full(len(self.effects), 0.3)
        self.divergences = 0

    def pressures(self) -> np.ndarray:
        return self.likelihood.pressures_at(self.vector)

    def measure(self, tally: Tally) -> None:
        """Take the mass from the information at the present place."""
        self.information = self.likelihood.information(self.vector, tally)
        self.curvature = np.diag(self.weights.prior_curvature(self.vector))
        self._weak = WeakLevel.find(self.likelihood, self.vector, tally)

    def climb(self, tally: Tally) -> None:
        """A step of Fisher scoring, which brings a chain in from afar."""
        self.measure(tally)
        self._terms, self._gain = (tally, *self.others), np.ones(len(self.vector))
        self._present = self.likelihood.at(self.vector, *self._terms)
        for number in range(len(self.leaps)):
            mass, (value, gradient) = self._mass(number), self._density(self.vector, self._present)
            step = mass.push(mass.pull(gradient), len(gradient))
            step *= self.weights.trusted_share(self.vector, step)
            for vector in (self.vector + step / 2**halvings for halvings in range(6)):
                if self._density(vector, there := self.likelihood.at(vector, *self._terms))[0] >= value:
                    self.vector, self._present = vector, there
                    break

    def move(self, tally: Tally, tuning: float = 0.0) -> None:
        """`tuning` is how fast the lengths of the moves adapt. It must be 0 where the draws are kept."""
        self._terms, self._gain = (tally, *self.others), np.ones(len(self.vector))
        if self._weak is not None:
            self.vector, anchor, self._gain = self._weak.move(self.vector, self._terms, self.rng)
            self._terms += (anchor,)
        self._present = self.likelihood.at(self.vector, *self._terms)
        for number in range(len(self.leaps)):
            accepted = self._trajectory(self._mass(number), self.leaps[number])
            self.leaps[number] = min(self.leaps[number] * math.exp(tuning * (accepted - _ACCEPTED[0])), _LONGEST_LEAP)
        for number, each in enumerate(self.effects):
            if each.is_learned:
                self._draw_spread(number, each)
                self.rescalings[number] *= math.exp(tuning * (self._rescale(number, each) - _ACCEPTED[1]))
        self.divergences *= not tuning

    def _precisions(self, number: int) -> np.ndarray:
        return np.where(self.is_broad[self.effects[number].span], _BROAD, self.spreads[number]) ** -2.0

    def _density(self, vector: np.ndarray, likelihood: tuple[float, np.ndarray]) -> tuple[float, np.ndarray]:
        value, pull = self.weights.log_prior(vector)
        gradient = likelihood[1].copy()
        gradient[: len(pull)] += pull
        for number, each in enumerate(self.effects):
            pull = self._precisions(number) * vector[each.span]
            value -= pull @ vector[each.span] / 2
            gradient[each.span] -= pull
        return value + likelihood[0], gradient

    def _mass(self, number: int) -> _Mass:
        dense, span = self.weights.dense, self.effects[number].span if self.effects else slice(0, 0)
        rows = self.information.dense * self._gain * self._gain[:dense, None]
        diagonal = (self.information.diagonal * self._gain**2)[span] + (
            self._precisions(number) if self.effects else 0.0
        )
        shared = rows[:, span]
        left = positive_part(rows[:, :dense] - (shared / diagonal) @ shared.T) + self.curvature
        if self._weak is not None and isinstance(self._terms[-1], Anchor):
            left += self._weak.stiffness
        return _Mass(np.linalg.inv(np.linalg.cholesky(left)).T, span, shared / diagonal, diagonal**-0.5)

    def _trajectory(self, mass: _Mass, leap: float) -> float:
        """Returns its chance of acceptance. Kicks of `tan(leap / 2)` and drifts of `sin(leap)` are exact if normal."""
        angle = self.rng.uniform(*self.angles)
        leaps = math.ceil(angle / leap)
        leap = angle / leaps if leaps <= _MOST_LEAPS else leap * self.rng.uniform(0.5, 1)
        vector, likelihood = self.vector, self._present
        value, gradient = self._density(vector, likelihood)
        momentum = self.rng.standard_normal(len(mass.root) + len(mass.scale))
        before = value - momentum @ momentum / 2
        for _ in range(min(leaps, _MOST_LEAPS)):
            momentum += math.tan(leap / 2) * mass.pull(gradient)
            vector = vector + math.sin(leap) * mass.push(momentum, len(vector))
            if not self.weights.is_feasible(vector):
                return 0.0
            likelihood = self.likelihood.at(vector, *self._terms)
            value, gradient = self._density(vector, likelihood)
            if not value > before - _DIVERGED - len(momentum):
                self.divergences += 1
                return 0.0
            momentum += math.tan(leap / 2) * mass.pull(gradient)
        return self._offer(vector, likelihood, float(value - momentum @ momentum / 2 - before))

    def _offer(self, vector: np.ndarray, likelihood: tuple[float, np.ndarray], gain: float) -> float:
        chance = math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0
        if self.rng.random() < chance:
            self.vector, self._present = vector, likelihood
        return chance

    def _draw_spread(self, number: int, each: Effects) -> None:
        """Given the effects: which belong to the broad component, and the standard deviation of the others."""
        squares, spread = np.square(self.vector[each.span]), self.spreads[number]
        if each.broad_share:
            odds = math.log(each.broad_share / (1 - each.broad_share) * spread / _BROAD)
            self.is_broad[each.span] = (
                self.rng.logistic(size=len(squares)) < odds + squares * (spread**-2 - _BROAD**-2) / 2
            )
        narrow = squares[~self.is_broad[each.span]]
        if len(narrow) > 1 and narrow.any():
            proposed = math.sqrt(narrow.sum() / self.rng.chisquare(len(narrow) - 1))  # its posterior under a flat prior
            if math.log(1 - self.rng.random()) < _log_prior(each, proposed) - _log_prior(each, spread):
                self.spreads[number] = proposed

    def _rescale(self, number: int, each: Effects) -> float:
        """Scale the effects together with their spread, which is the faster way where each has few data.

        The level of their module changes so as to keep the mean pressure.
        """
        spread, log_factor = self.spreads[number], self.rescalings[number] * self.rng.standard_normal()
        proposed = spread * math.exp(log_factor)
        vector = self.vector - (min(proposed, _BROAD) ** 2 - min(spread, _BROAD) ** 2) / 2 * self.weights.level_of(
            each.module
        )
        vector[each.span] *= np.where(self.is_broad[each.span], 1.0, proposed / spread)
        likelihood = self.likelihood.at(vector, *self._terms)
        gain = likelihood[0] + self.weights.log_prior(vector)[0] + _log_prior(each, proposed) + log_factor
        gain -= self._present[0] + self.weights.log_prior(self.vector)[0] + _log_prior(each, spread)
        chance = self._offer(vector, likelihood, gain)
        if self.vector is vector:
            self.spreads[number] = proposed
        return chance


def _first_spread(effects: Effects) -> float:
    if not effects.is_learned:
        return max(float(effects.spread), _LEAST_SPREAD)
    if (stated := effects.prior) is None or stated.low < _FIRST_SPREAD < stated.high:
        return _FIRST_SPREAD
    return float(stated.row_at(torch.zeros(())))


def _log_prior(effects: Effects, spread: float) -> float:
    """By default it is half-Cauchy."""
    if (stated := effects.prior) is None or not isinstance(stated.prior, Distribution):
        return -math.log1p((spread / _SPREAD_SCALE) ** 2)
    return float(stated.prior.log_prob(torch.tensor(spread))) if stated.low < spread < stated.high else -math.inf
