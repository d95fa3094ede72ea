"""One Markov chain over the coordinates, the random effects' spreads, the law of sources and all that was not seen.

An iteration draws a history, and then moves the coordinates by Hamiltonian Monte Carlo given its trials.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmptorch.fitting.regression.coordinates import Block
from dmptorch.fitting.regression.faint import Faint
from dmptorch.fitting.regression.optimum import floored, trusted
from dmptorch.fitting.regression.tally import Information, Likelihood, Term
from dmptorch.fitting.regression.unseen import Found, Inferred, Unseen
from dmptorch.kernels.augmentation import source_law
from dmptorch.kernels.chains import SUREST

_FIRST_SPREAD = 0.7
_SPREAD_SCALE = 1.0  # of its half-Cauchy prior
_BROAD = 2.0  # the standard deviation of the broad component
_ACCEPTED = (0.8, 0.44)  # the shares of trajectories and of changes of scale that warm-up aims at
_LONGEST_LEAP = 1.3  # radians. A normal posterior whose precision is the mass has a period of 2 pi
_MOST_LEAPS = 16
# A trajectory of over a quarter period overshoots the centre, which offsets the pull of the last history.
_ANGLES = {True: (0.4 * math.pi, 0.8 * math.pi), False: (0.3 * math.pi, 1.3 * math.pi)}  # by whether it draws any
_FEWEST_CASCADES = 5  # that tell how many sources a cascade has


class _Mass(NamedTuple):
    """The information on the dense coordinates and one block, as the map from coordinates that whiten it."""

    root: np.ndarray  # [dense, dense]
    span: slice
    regression: np.ndarray  # [dense, block], how far the block's effects fall as each dense coordinate rises
    scale: np.ndarray

    def push(self, whitened: np.ndarray, size: int) -> np.ndarray:
        dense, step = len(self.root), np.zeros(size)
        step[:dense] = self.root @ whitened[:dense]
        step[self.span] = self.scale * whitened[dense:] - step[:dense] @ self.regression
        return step

    def pull(self, gradient: np.ndarray) -> np.ndarray:
        own = gradient[self.span]
        return np.concatenate([(gradient[: len(self.root)] - self.regression @ own) @ self.root, self.scale * own])


class Chain:
    """Attributes:
    spreads: the standard deviation of each block.
    law: the mean number of sources after a cascade's first, and the share of cascades without any.
    found: the trials of its history.
    """

    found: Found
    information: Information
    _faint: Faint | None
    _terms: tuple[Term, ...]  # of the likelihood in this iteration
    _present: tuple[float, np.ndarray]  # their sum, and its gradient
    _gain: np.ndarray  # for each coordinate, the root of the factor on its information in this iteration

    def __init__(
        self, number: int, likelihood: Likelihood, unseen: Unseen, vector: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.number, self.likelihood, self.unseen, self.vector, self.rng = number, likelihood, unseen, vector, rng
        self.coordinates = coordinates = likelihood.coordinates
        self.blocks = coordinates.blocks
        self.spreads = np.array([_FIRST_SPREAD if block.is_learned else float(block.spread) for block in self.blocks])  # type: ignore[arg-type]
        self.is_broad = np.zeros(coordinates.size, dtype=bool)
        self.leaps = np.ones(max(len(self.blocks), 1))
        self.rescalings = np.full(len(self.blocks), 0.3)
        problem = coordinates.problem
        self.has_law = coordinates.sources is not None and (
            problem.law == "one" or len(problem.data) >= _FEWEST_CASCADES
        )
        self.law: tuple[float, float] | None = (0.0, 0.0) if self.has_law and problem.law == "one" else None

    def draw_history(self) -> None:
        pressures, sourceless = self.likelihood.pressures_at(self.vector), 1.0
        own = self.likelihood.pressures.span("source")
        if self.law is not None:
            chances = -np.expm1(-pressures[own])
            scale, sourceless = source_law(chances, *self.law)
            pressures[own] = -np.log1p(-(scale * chances).clip(max=SUREST))
        self.found = self.unseen.drawn(self.number, pressures, sourceless, self.rng.integers(2**63, dtype=np.uint64))
        problem = self.coordinates.problem
        if self.has_law and problem.law != "one":  # their number after the first is taken to be Poisson for this draw
            begun = len(problem.data) - self.found.sourceless
            later = max(self.found.tally.successes(pressures)[own].sum() - begun, 0)
            share = self.rng.beta(self.found.sourceless + 0.5, begun + 0.5)
            self.law = self.rng.standard_gamma(later + 0.5) / (begun + 1), float(np.clip(share, 1e-12, SUREST))
        self._terms, self._gain = (self.found.tally,), np.ones(len(self.vector))

    def measure(self) -> None:
        """Take the mass from the information at the present place."""
        self.information = self.likelihood.information(self.vector, self.found.tally)
        self._faint = Faint.find(self.likelihood, self.vector, self.found.tally)

    def climb(self) -> None:
        """A step of Fisher scoring on the present trials, which brings a chain in from afar."""
        self.measure()
        self._present = self.likelihood.at(self.vector, *self._terms)
        for number in range(len(self.leaps)):
            mass, (value, gradient) = self._mass(number), self._density(self.vector, self._present)
            step = trusted(self.likelihood, self.vector, mass.push(mass.pull(gradient), len(gradient)))
            for vector in (self.vector + step / 2**halvings for halvings in range(6)):
                if self._density(vector, there := self.likelihood.at(vector, *self._terms))[0] >= value:
                    self.vector, self._present = vector, there
                    break

    def move(self, tuning: float) -> None:
        """`tuning` is how fast the lengths of the moves adapt. It must be 0 where the draws are kept."""
        if self._faint is not None:
            self.vector, tether, self._gain = self._faint.move(self.vector, self.found.tally, self.rng)
            self._terms = (self.found.tally, tether)
        self._present = self.likelihood.at(self.vector, *self._terms)
        for number in range(len(self.leaps)):
            accepted = self._trajectory(self._mass(number), self.leaps[number])
            self.leaps[number] = min(self.leaps[number] * math.exp(tuning * (accepted - _ACCEPTED[0])), _LONGEST_LEAP)
        for number, block in enumerate(self.blocks):
            if block.is_learned:
                self._draw_spread(number, block)
                self.rescalings[number] *= math.exp(tuning * (self._rescale(number, block) - _ACCEPTED[1]))

    @property
    def log_likelihood(self) -> float:
        return self._present[0]

    def _precisions(self, number: int) -> np.ndarray:
        return np.where(self.is_broad[self.blocks[number].span], _BROAD, self.spreads[number]) ** -2.0

    def _density(self, vector: np.ndarray, likelihood: tuple[float, np.ndarray]) -> tuple[float, np.ndarray]:
        value, pull = self.coordinates.log_prior(vector)
        gradient = likelihood[1].copy()
        gradient[: len(pull)] += pull
        for number, block in enumerate(self.blocks):
            pull = self._precisions(number) * vector[block.span]
            value -= pull @ vector[block.span] / 2
            gradient[block.span] -= pull
        return value + likelihood[0], gradient

    def _mass(self, number: int) -> _Mass:
        dense, span = self.coordinates.dense, self.blocks[number].span if self.blocks else slice(0, 0)
        rows = self.information.dense * self._gain * self._gain[:dense, None]
        diagonal = (self.information.diagonal * self._gain**2)[span] + (
            self._precisions(number) if self.blocks else 0.0
        )
        shared = rows[:, span]
        left = floored(rows[:, :dense] - (shared / diagonal) @ shared.T) + np.eye(dense)
        if self._faint is not None and len(self._terms) > 1:
            left += self._faint.stiffness
        return _Mass(np.linalg.inv(np.linalg.cholesky(left)).T, span, shared / diagonal, diagonal**-0.5)

    def _trajectory(self, mass: _Mass, leap: float) -> float:
        """Returns its chance of acceptance. Kicks of `tan(leap / 2)` and drifts of `sin(leap)` are exact if normal."""
        angle = self.rng.uniform(*_ANGLES[isinstance(self.unseen, Inferred)])
        leaps = math.ceil(angle / leap)
        leap = angle / leaps if leaps <= _MOST_LEAPS else leap * self.rng.uniform(0.5, 1)
        vector, likelihood = self.vector, self._present
        value, gradient = self._density(vector, likelihood)
        momentum = self.rng.standard_normal(len(mass.root) + len(mass.scale))
        before = value - momentum @ momentum / 2
        for _ in range(min(leaps, _MOST_LEAPS)):
            momentum += math.tan(leap / 2) * mass.pull(gradient)
            vector = vector + math.sin(leap) * mass.push(momentum, len(vector))
            if not self.coordinates.is_feasible(vector):
                return 0.0
            likelihood = self.likelihood.at(vector, *self._terms)
            value, gradient = self._density(vector, likelihood)
            if not value > before - 1e3 - len(momentum):  # it has diverged
                return 0.0
            momentum += math.tan(leap / 2) * mass.pull(gradient)
        return self._offer(vector, likelihood, float(value - momentum @ momentum / 2 - before))

    def _offer(self, vector: np.ndarray, likelihood: tuple[float, np.ndarray], gain: float) -> float:
        chance = math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0
        if self.rng.random() < chance:
            self.vector, self._present = vector, likelihood
        return chance

    def _draw_spread(self, number: int, block: Block) -> None:
        """Given the effects: which belong to the broad component, and the standard deviation of the others."""
        squares, spread = np.square(self.vector[block.span]), self.spreads[number]
        if block.broad_share:
            odds = math.log(block.broad_share / (1 - block.broad_share) * spread / _BROAD)
            self.is_broad[block.span] = (
                self.rng.logistic(size=len(squares)) < odds + squares * (spread**-2 - _BROAD**-2) / 2
            )
        narrow = squares[~self.is_broad[block.span]]
        if len(narrow) > 1 and narrow.any():
            proposed = math.sqrt(narrow.sum() / self.rng.chisquare(len(narrow) - 1))  # its posterior under a flat prior
            if math.log(1 - self.rng.random()) < _log_half_cauchy(proposed) - _log_half_cauchy(spread):
                self.spreads[number] = proposed

    def _rescale(self, number: int, block: Block) -> float:
        """Scale the effects together with their spread, which is the faster way where each has few data.

        The level of their module changes so as to keep the mean pressure.
        """
        spread, log_factor = self.spreads[number], self.rescalings[number] * self.rng.standard_normal()
        proposed = spread * math.exp(log_factor)
        vector = self.vector - (min(proposed, _BROAD) ** 2 - min(spread, _BROAD) ** 2) / 2 * self.coordinates.level_of(
            block.module
        )
        vector[block.span] *= np.where(self.is_broad[block.span], 1.0, proposed / spread)
        likelihood = self.likelihood.at(vector, *self._terms)
        gain = likelihood[0] + self.coordinates.log_prior(vector)[0] + _log_half_cauchy(proposed) + log_factor
        gain -= self._present[0] + self.coordinates.log_prior(self.vector)[0] + _log_half_cauchy(spread)
        chance = self._offer(vector, likelihood, gain)
        if self.vector is vector:
            self.spreads[number] = proposed
        return chance


def _log_half_cauchy(spread: float) -> float:
    return -math.log1p((spread / _SPREAD_SCALE) ** 2)
