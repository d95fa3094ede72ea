"""The posterior around an optimum: normal in the angles, but along any axis where it was integrated."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from dmptorch.fitting.blocks.joint import Parameters, Sample
from dmptorch.fitting.covariance import Covariance, positive_part
from dmptorch.fitting.prior import conjugate_quantile, from_angles
from dmptorch.fitting.uncertainty import draws_to_keep
from dmptorch.kernels.random import Stream, key

_CONTESTED = 0.02  # the weight of another optimum from which it can make a parameter unidentifiable
_FAR = 3.0  # standard errors by which it must then differ there
_OVERDISPERSED = 1.5  # the starts of chains, beside the posterior
_FURTHEST_START = 2.0  # from the optimum, in the logarithm of a value or of its complement
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19)  # in more dimensions, Richtmyer's sequence is hardly more even than chance
_FOLLOWS = 0.3  # standard errors, from which a parameter's shift along an integrated axis matters


class Modes(NamedTuple):
    """Optima that are about as good as the best, each in some part of the graph."""

    weights: np.ndarray  # [modes, parameters], the chance that it is right and the best is not
    places: np.ndarray  # [modes, parameters]


class Marginal(NamedTuple):
    """The posterior of one combination `row @ angles`, and where the other parameters lie along it.

    Attributes:
        direction: in which a normal posterior would move them, for each unit of the combination.
        levels, quantiles: its distribution function, as the combination's distance from the optimum.
        knots, shifts: some such distances in order, and `[knots, parameters]`, those of all angles there.
    """

    row: np.ndarray
    direction: np.ndarray
    levels: np.ndarray
    quantiles: np.ndarray
    knots: np.ndarray
    shifts: np.ndarray

    def shifts_at(self, levels: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """`[levels, numbers]`, of some parameters."""
        distances = np.interp(levels, self.levels, self.quantiles)
        shares = np.stack([np.interp(distances, self.knots, each) for each in np.eye(len(self.knots))], axis=1)
        beyond = distances - shares @ self.knots
        return shares @ self.shifts[:, numbers] + np.outer(beyond, self.row[numbers] / (self.row @ self.row))


class Joint(NamedTuple):
    """Draws of some parameters from their joint posterior."""

    numbers: np.ndarray
    angles: np.ndarray  # [Laplace.draws, numbers]
    effective: float  # draws


@dataclass(frozen=True, eq=False)
class Laplace:
    """Attributes:
    noise: the variance that sampling left in each angle.
    marginals: each is conditional on those before it.
    levels: `[k, parameters]`, further independent deviations, as `EmpiricalBayes.level_deviations` gives them.
    joint: which replaces all else that is said of its parameters.
    """

    parameters: Parameters
    place: np.ndarray
    covariance: Covariance
    modes: Modes | None = None
    noise: np.ndarray | float = 0.0
    marginals: tuple[Marginal, ...] = ()
    levels: np.ndarray | None = None
    joint: Joint | None = None

    @cached_property
    def local_variance(self) -> np.ndarray:
        """Of each angle, around this optimum."""
        return (
            self.covariance.variance + self.noise + (0.0 if self.levels is None else np.square(self.levels).sum(axis=0))
        )

    @property
    def variance(self) -> np.ndarray:
        """With the distances to the other modes."""
        return self.local_variance + (0.0 if self.modes is None else (self.modes.weights * self._gaps**2).max(axis=0))

    @property
    def contested(self) -> np.ndarray:
        """The mask of the parameters that another mode puts far away."""
        if self.modes is None:
            return np.zeros(len(self.place), dtype=bool)
        return ((self.modes.weights > _CONTESTED) & (self._gaps**2 > _FAR**2 * self.local_variance)).any(axis=0)

    @property
    def integrated(self) -> np.ndarray:
        """The mask of the parameters that the `marginals` move much, or that the `joint` draws."""
        moved = np.isin(np.arange(len(self.place)), () if self.joint is None else self.joint.numbers)
        for marginal in self.marginals:
            shifts = marginal.shifts_at(special.ndtr([-1.0, 1.0]), np.arange(len(moved)))
            moved |= (marginal.row != 0) | (np.abs(shifts).max(axis=0) > _FOLLOWS * np.sqrt(self.local_variance))
        return moved

    @property
    def kept(self) -> np.ndarray:
        """The numbers of the parameters that are drawn. If all are too many for a useful sample, the shared ones."""
        parameters = self.parameters
        return np.arange(len(parameters)) if draws_to_keep(len(parameters)) else np.sort(parameters.shared)

    @property
    def draws(self) -> int:
        return draws_to_keep(len(self.kept)) // 2 * 2

    def drawn_angles(self, numbers: np.ndarray) -> np.ndarray:
        """`[draws, numbers]`, of some that are `kept`."""
        sample = self.sample()
        assert sample is not None
        angles = np.hstack([self.parameters.values.angles(sample.values), sample.weights])
        return angles[:, np.searchsorted(self.kept, numbers)]

    def sample(self) -> Sample | None:
        """The draws that a result keeps."""
        parameters, numbers = self.parameters, self.kept
        if not len(numbers):
            return None
        deviations = self._deviations(numbers, self.draws // 2)
        shifts = np.zeros_like(deviations)
        for marginal in self.marginals:
            along = deviations @ marginal.row[numbers]
            deviations -= np.outer(along, marginal.direction[numbers])
            shifts += marginal.shifts_at(_levels(along), numbers)
        if self.levels is not None:
            rng = np.random.default_rng(key(parameters.problem.seed, Stream.DRAWS, 1))
            half = rng.standard_normal((len(deviations) // 2, len(self.levels))) @ self.levels[:, numbers]
            deviations += np.stack([half, -half], axis=1).reshape(deviations.shape)
        for column in np.flatnonzero(np.isin(numbers, parameters.values.rows)):
            deviations[:, column] = self._conjugate(numbers[column], deviations[:, column])
        return self._sample(numbers, deviations + shifts)

    def starts(self, count: int) -> Sample:
        """For chains: further apart than draws would be, in pairs on opposite sides of a mode."""
        parameters, numbers = self.parameters, np.arange(len(self.parameters))
        deviations = _OVERDISPERSED * self._deviations(numbers, count // 2)
        centre = parameters.split(self.place)[1]
        for weights in parameters.split(deviations)[1]:
            weights *= parameters.weights.trusted_share(centre, weights)
        drawn = self._sample(numbers, deviations)
        rows, near = parameters.values.rows, np.exp(-_FURTHEST_START)
        values = self.place[rows]
        highest = values / near if parameters.values.rates else np.minimum(values / near, 1 - (1 - values) * near)
        if self.modes is None:
            drawn.values[:, rows] = drawn.values[:, rows].clip(near * values, highest)
        return drawn

    def _deviations(self, numbers: np.ndarray, pairs: int) -> np.ndarray:
        """Normal ones in opposite pairs. Those of few parameters have exactly the right covariance."""
        rng = np.random.default_rng(key(self.parameters.problem.seed, Stream.DRAWS))
        noise = np.broadcast_to(self.noise, len(self.place))[numbers]
        if len(numbers) == len(self.place) and 2 * len(numbers) > pairs:
            half = self.covariance.draw(pairs, rng) + np.sqrt(noise) * rng.standard_normal((pairs, len(numbers)))
        else:
            matrix = self.covariance.among(numbers) + np.diag(noise)
            scale = np.sqrt(matrix.diagonal())
            root = np.linalg.cholesky(positive_part(matrix / np.outer(scale, scale))).T * scale
            half = linalg.qr(_even_normals(pairs, len(numbers), rng), mode="economic")[0] @ root * pairs**0.5
        return np.stack([half, -half], axis=1).reshape(2 * pairs, -1)

    def _conjugate(self, number: int, deviations: np.ndarray) -> np.ndarray:
        """A value's deviations in the same order, but spread as the conjugate posterior of their variance is."""
        values, mean = self.parameters.values, self.place[number]
        if not (variance := deviations.var()) > 1e-6 * self.local_variance[number]:
            return deviations
        drawn = conjugate_quantile(mean / variance, 1 / variance, _levels(deviations), values.rates)
        return values.angles(drawn) - values.angles(mean)

    def _sample(self, numbers: np.ndarray, deviations: np.ndarray) -> Sample:
        parameters, count = self.parameters, len(deviations)
        angles = np.tile(parameters.angles(self.place)[numbers], (count, 1))
        if self.modes is not None:
            levels = (np.arange(count)[:, None] + 0.5) / count
            for mode in np.argsort(-self.modes.weights.max(axis=1)):  # so that a rare mode is not written over
                is_taken = levels < self.modes.weights[mode, numbers]
                angles = np.where(is_taken, parameters.angles(self.modes.places[mode])[numbers], angles)
        is_value = numbers < len(parameters.values)
        angles += deviations
        if self.joint is not None:
            angles[:, np.searchsorted(numbers, self.joint.numbers)] = self.joint.angles
        values = parameters.values.inside(from_angles(angles[:, is_value], parameters.values.rates, reflect=True))
        weights, centre = angles[:, ~is_value], parameters.split(self.place)[1]
        for vector in weights:  # those outside the range of the identity link move towards the centre
            while not parameters.weights.is_feasible(vector):
                vector += (centre - vector) / 4
        return Sample(values, parameters.with_effects(weights), np.zeros((count, 0)), numbers[is_value])

    @cached_property
    def _gaps(self) -> np.ndarray:
        assert self.modes is not None
        return self.parameters.angles(self.modes.places) - self.parameters.angles(self.place)


def _even_normals(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """In few dimensions they are quasi-random, so that the ends of an interval hardly depend on the seed."""
    if size > len(_PRIMES):
        return rng.standard_normal((count, size))
    return special.ndtri((rng.random(size) + np.outer(np.arange(count), np.sqrt(_PRIMES[:size]))) % 1)


def _levels(draws: np.ndarray) -> np.ndarray:
    """Evenly spaced probabilities, in the order of the draws."""
    return (draws.argsort().argsort() + 0.5) / len(draws)
