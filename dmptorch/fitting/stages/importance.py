"""The joint posterior of a few parameters under an exact likelihood, by adaptive importance sampling.

Integrals along one axis at a time miss how a ridge bends and widens. They only give the first proposal here. Each round
draws from a mixture of Student's t around the weighted draws so far. All draws are then weighted by the posterior over
the mean of all rounds' proposals (Cornuet, Marin, Mira and Robert 2012).
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from dmptorch.fitting.convergence import DRAWS
from dmptorch.fitting.covariance import unit_vector
from dmptorch.fitting.laplace import Joint, Laplace
from dmptorch.fitting.likelihood import smooth
from dmptorch.fitting.stages.newton import Newton
from dmptorch.inference.posterior import Query
from dmptorch.kernels.random import Stream, key

_MOST_PARAMETERS = 7
_APART = 0.1  # the share of a row's variance that the other values may explain, if those are to be held still
_WORK = 6e9  # operations, over all evaluations
_ROUNDS = (5, 20)  # the fewest that the work must allow, and the most
_IN_A_ROUND = 128  # draws
_FEWEST_EFFECTIVE = 50  # draws, below which the integrals are the better answer
_POOL = 256  # equally weighted draws, from which a proposal is made
_CENTRES = 32  # of its components, each of which takes its shape from its nearest `_NEIGHBOURS`
_NEIGHBOURS = 64
_BROAD = 4  # further components, with the shape of the whole pool
_LEAST_WIDTH = 0.02  # the share of that shape which every component gets besides
_FREEDOM = 4.0
_TEMPER = 0.55  # the power of the posterior that a pool follows, so that proposals reach far along a ridge


class _Proposal(NamedTuple):
    centres: np.ndarray  # [components, angles]
    roots: np.ndarray  # [components, angles, angles], the Cholesky factors of their scale matrices

    @classmethod
    def around(cls, pool: np.ndarray, least: np.ndarray) -> _Proposal:
        """`least` is a covariance that keeps a pool of few distinct draws from collapsing."""
        whole, centres = np.cov(pool.T) + least, pool[:: len(pool) // _CENTRES][:_CENTRES]
        gaps = pool - centres[:, None]
        distances = np.einsum("kpi,ij,kpj->kp", gaps, np.linalg.inv(whole), gaps)
        own = [np.cov(pool[nearest].T) + _LEAST_WIDTH * whole for nearest in distances.argsort()[:, :_NEIGHBOURS]]
        centres = np.vstack([centres, *[pool.mean(axis=0)] * _BROAD])
        return cls(centres, np.linalg.cholesky(np.stack(own + [whole] * _BROAD)))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        component = rng.permutation(len(self.centres))[np.arange(count) % len(self.centres)]  # each as often
        normals = rng.standard_normal((count, self.centres.shape[1]))
        students = normals / np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        return self.centres[component] + np.einsum("nij,nj->ni", self.roots[component], students)

    def log_density(self, angles: np.ndarray) -> np.ndarray:
        """Up to a constant that all proposals share."""
        gaps = np.einsum("kij,knj->kni", np.linalg.inv(self.roots), angles - self.centres[:, None])
        logs = -(_FREEDOM + angles.shape[1]) / 2 * np.log1p(np.square(gaps).sum(axis=2) / _FREEDOM)
        return special.logsumexp(logs - np.linalg.slogdet(self.roots)[1][:, None], axis=0)


class Importance:
    """Around the optimum of `newton`, where `laplace` was taken."""

    def __init__(self, newton: Newton, laplace: Laplace) -> None:
        self.newton, self.parameters, self.centre = newton, newton.parameters, newton.point.place
        self.covariance = laplace.covariance

    @cached_property
    def is_affordable(self) -> bool:
        parameters = self.parameters
        if not (parameters.are_all_shared and self.newton.surface.likelihood.is_exact) or parameters.weights.has_own:
            return False
        return len(parameters.shared) > 1 and len(self.numbers) <= _MOST_PARAMETERS and self._rounds >= _ROUNDS[0]

    def sample(self, laplace: Laplace) -> Joint | None:
        """Beginning with the draws of `laplace`. It is `None` if the weights stay too uneven."""
        rng = np.random.default_rng(key(self.parameters.problem.seed, Stream.DRAWS, 2))
        pool = rng.permutation(laplace.drawn_angles(self.numbers))[:_POOL]
        least = _LEAST_WIDTH * np.cov(pool.T)
        proposals: list[_Proposal] = []
        angles, densities = pool[:0], np.zeros(0)
        for _ in range(self._rounds):
            proposals.append(_Proposal.around(pool, least))
            new = proposals[-1].draw(_IN_A_ROUND, rng)
            angles, densities = np.vstack([angles, new]), np.append(densities, list(map(self._log_density, new)))
            proposed = special.logsumexp([each.log_density(angles) for each in proposals], axis=0)
            weights = special.softmax(densities - proposed)
            tempered = special.softmax(_TEMPER * densities - proposed)
            effective = 1 / np.square(weights).sum()
            if min(effective, 1 / np.square(tempered).sum()) >= DRAWS:  # the second shows that the tails are covered
                break
            pool = _resampled(angles, tempered.clip(max=len(angles) ** -0.5), _POOL, rng)
        self.parameters.write(self.centre)
        if effective < _FEWEST_EFFECTIVE:
            return None
        return Joint(self.numbers, _resampled(angles, weights, laplace.draws, rng), float(effective))

    @property
    def _rounds(self) -> int:
        return int(min(_WORK / _IN_A_ROUND / max(self.newton.surface.likelihood.exact_cost, 1), _ROUNDS[1]))

    @cached_property
    def numbers(self) -> np.ndarray:
        """Those that it draws: the rows, and any nodes' chances of being a source if they trade off against those."""
        shared, every = np.sort(self.parameters.shared), np.arange(len(self.parameters))
        others, errors = np.setdiff1d(every, shared), np.sqrt(self.covariance.variance)
        for number in shared:
            correlations = self.covariance.times(unit_vector(len(every), number)) / errors / errors[number]
            if np.square(correlations[others]).sum() > _APART:
                return every
        return shared

    def _log_density(self, own: np.ndarray) -> float:
        """Of the posterior over the angles."""
        newton, parameters = self.newton, self.parameters
        angles = parameters.angles(self.centre)
        angles[self.numbers] = own
        values, weights = parameters.split(place := parameters.from_angles(angles))
        is_within = np.allclose(parameters.angles(place), angles, rtol=0, atol=1e-6)
        if not (is_within and parameters.weights.is_feasible(weights)):
            return -np.inf
        parameters.write(place)
        log_likelihood = newton.surface.likelihood.posterior(smooth, Query(counts=False)).log_likelihood
        log_prior = newton.priors.log_density(values).sum() + parameters.weights.log_prior(weights)[0]
        density = log_likelihood + log_prior - np.log(parameters.units(place)).sum()
        return density if np.isfinite(density) else -np.inf


def _resampled(angles: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematically, and then in a random order."""
    chosen = np.searchsorted(weights.cumsum() / weights.sum(), (rng.random() + np.arange(count)) / count)
    return rng.permutation(angles[chosen.clip(max=len(angles) - 1)])
