"""The peak of the posterior of the dense coordinates, and the normal law around it."""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg, special

from dmptorch.fitting.descent import Stopping
from dmptorch.fitting.regression.tally import Likelihood
from dmptorch.fitting.regression.unseen import Found, Unseen
from dmptorch.runtime.loop import State, Step

FAINT = 1e-4
"""The weight of the prior in a fit that is to have none. It only keeps a coefficient without data finite."""

_FAR = 4.0  # standard errors of complete data, beyond which a step does not pay for the observed information
_FISHER_STEPS = 12  # after which it does anyway
_LONGEST_STEP = 2.5  # of the logarithm of a pressure
_HALVINGS = 30
_BARRIER = 0.003  # activations, in all, that keep chances positive under the identity link
_DIFFERENCES = {True: 1e-3, False: 0.05}  # in standard errors of complete data, by whether inference is exact
_TESTED_AT = 2.0  # standard errors, where a normal log density has fallen by 2
_NORMAL_FALL = (1.55, 2.6)  # with which a 95% interval covers from 92% to 98% on its worse side


class Point(NamedTuple):
    vector: np.ndarray
    found: Found
    value: float  # the log density
    gradient: np.ndarray


class Newton:
    """Fisher scoring from afar, and then Newton steps with the observed information. Random effects stay at 0.

    Args:
        weight: of the prior.
    """

    def __init__(self, likelihood: Likelihood, unseen: Unseen, weight: float) -> None:
        self.likelihood, self.unseen, self.weight = likelihood, unseen, weight
        self.coordinates = likelihood.coordinates
        self.dense = self.coordinates.dense

    def maximise(self, stopping: Stopping, resumed: State | None) -> Generator[Step, None, tuple[Point, str | None]]:
        """Converged means that the step that is left is below the tolerance, in standard errors."""
        point = self.at(np.zeros(self.coordinates.size) if resumed is None else resumed["vector"].numpy())
        iteration = 0 if resumed is None else resumed["iteration"]
        if resumed is None:
            yield self._step(point, iteration)
        while True:
            metric = self._complete(point) + self._barrier(point.vector)[2]
            is_near = iteration >= _FISHER_STEPS or _length(point.gradient, metric) < _FAR
            if is_near:
                metric = self.observed(point) + self._barrier(point.vector)[2]
            distance = _length(point.gradient, metric)
            has_converged = is_near and distance < stopping.tolerance
            if iteration >= stopping.max_iterations:
                return point, None if has_converged else stopping.exhausted(distance, "the step in standard errors")
            moved = self._search(point, np.linalg.solve(metric, point.gradient))
            if moved is None:
                return (
                    point,
                    None if has_converged else f"no step helps, at {distance:.2g} standard errors from the peak",
                )
            point, iteration = moved, iteration + 1
            yield self._step(point, iteration)
            if has_converged:
                return point, None

    def at(self, vector: np.ndarray, with_barrier: bool = True) -> Point:
        found = self.unseen.expected(self.likelihood.pressures_at(vector))
        value, gradient = self.likelihood.at(vector, found.tally)
        value = value if found.log_likelihood is None else found.log_likelihood
        log_prior, pull = self.coordinates.log_prior(vector)
        barrier, push, _ = self._barrier(vector) if with_barrier else (0.0, 0.0, None)
        return Point(
            vector, found, value + self.weight * log_prior + barrier, gradient[: self.dense] + self.weight * pull + push
        )

    def observed(self, point: Point) -> np.ndarray:
        """The curvature of the log density, from differences of its gradient, and no less than the prior's."""
        axes = np.linalg.inv(np.linalg.cholesky(self._complete(point)))
        here = point.gradient - self._barrier(point.vector)[1]
        rows = []
        for axis in axes:
            length = _DIFFERENCES[self.unseen.is_exact]
            while not self.coordinates.is_feasible(vector := self._moved(point.vector, length * axis)):
                length /= -2
            rows.append(axes @ (here - self.at(vector, with_barrier=False).gradient) / length)
        whitened = np.reshape(rows, axes.shape)
        inverse = np.linalg.inv(axes)
        values, vectors = np.linalg.eigh(inverse @ (whitened + whitened.T) @ inverse.T / 2)
        return (vectors * np.abs(values).clip(min=self.weight / 2)) @ vectors.T

    def is_normal(self, point: Point, covariance: np.ndarray) -> bool:
        """Whether the density falls as a normal one does, on both sides of each parameter's interval."""
        for basis, span in ((piece.reported, piece.span) for piece in self.coordinates.pieces):
            for row in basis:
                direction = covariance[:, span] @ row
                direction *= _TESTED_AT / np.sqrt(row @ direction[span])
                for vector in (self._moved(point.vector, side * direction) for side in (-1, 1)):
                    if not self.coordinates.is_feasible(vector):
                        return False
                    if not _NORMAL_FALL[0] < point.value - self.at(vector).value < _NORMAL_FALL[1]:
                        return False
        return True

    def _step(self, point: Point, iteration: int) -> Step:
        self.coordinates.write(point.vector)
        state = {"vector": torch.from_numpy(point.vector), "iteration": iteration}
        return Step(-point.value, float(np.linalg.norm(point.gradient)), lambda: state)

    def _moved(self, vector: np.ndarray, step: np.ndarray) -> np.ndarray:
        return vector + np.pad(step, (0, len(vector) - len(step)))

    def _complete(self, point: Point) -> np.ndarray:
        information = self.likelihood.information(point.vector, point.found.tally).dense[:, : self.dense]
        return floored(information) + self.weight * np.eye(self.dense)

    def _barrier(self, vector: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Its value, gradient and curvature."""
        value, gradient, curvature = 0.0, np.zeros(self.dense), np.zeros((self.dense,) * 2)
        for span, margins, slopes in self.coordinates.margins(vector):
            relative = slopes / margins[:, None]
            value += _BARRIER * np.log(margins).mean()
            gradient[span] += _BARRIER * relative.mean(axis=0)
            curvature[span, span] += _BARRIER * relative.T @ relative / len(margins)
        return value, gradient, curvature

    def _search(self, point: Point, step: np.ndarray) -> Point | None:
        """The longest part of the step that is trusted and does not lower the density."""
        step = trusted(self.likelihood, point.vector, self._moved(0 * point.vector, step))
        slack = 1e-12 * abs(point.value) if self.unseen.is_exact else 0.01
        for halvings in range(_HALVINGS if self.unseen.is_exact else 4):
            if (moved := self.at(point.vector + step / 2**halvings)).value >= point.value - slack:
                return moved
        return None


def trusted(likelihood: Likelihood, vector: np.ndarray, step: np.ndarray) -> np.ndarray:
    """A part of the step that keeps every chance in its range, and raises none by a large factor."""
    before = likelihood.pressures_at(vector)
    least = np.median(before[before > 0]) * 1e-3  # far smaller pressures hardly matter, however they change
    for _ in range(10 * _HALVINGS):
        if likelihood.coordinates.is_feasible(vector + step * 1.01):
            change = np.log(likelihood.pressures_at(vector + step) + least) - np.log(before + least)
            if np.abs(change).max() <= _LONGEST_STEP:
                break
        step = step * 0.6
    return step


def floored(matrix: np.ndarray) -> np.ndarray:
    """Without the negative eigenvalues that rounding leaves."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values.max(initial=0))) @ vectors.T


def normal_draws(mean: np.ndarray, covariance: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Evenly spread, and with exactly that mean and covariance."""
    from scipy.stats import qmc  # slow to import, and most fits never come here

    half = max(count // 2, 2 * len(mean))
    points = qmc.Sobol(len(mean), seed=rng).random_base2(int(np.ceil(np.log2(half))))[:half]
    deviates = special.ndtri(points.clip(1e-9, 1 - 1e-9))
    deviates = linalg.solve_triangular(np.linalg.cholesky(deviates.T @ deviates / half), deviates.T, lower=True).T
    values, vectors = np.linalg.eigh(covariance)
    deviations = deviates @ (vectors * np.sqrt(values.clip(min=0))).T
    return mean + np.stack([deviations, -deviations], axis=1).reshape(-1, len(mean))


def _length(gradient: np.ndarray, metric: np.ndarray) -> float:
    """Of the Newton step, in standard errors."""
    return float(np.sqrt(max(gradient @ np.linalg.solve(metric, gradient), 0)))
