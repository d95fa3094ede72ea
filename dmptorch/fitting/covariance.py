"""The inverse of the information about all parameters, in a form that suits a million of them.

The observed information is the complete one minus the posterior variance of the score (Louis's identity). Many cascades
estimate it by the products of their scores, but only within blocks of values. What those leave out is measured along a
few directions, by finite differences of the score: how a value that all nodes share trades off against the rest, and
what the weights and a few cascades really tell.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dmptorch.fitting.block_diagonal import Blocks
from dmptorch.fitting.likelihood import smooth
from dmptorch.fitting.surface import Point, Surface

_DIFFERENCE = 0.1  # the step of a finite difference, in the standard errors that complete data would leave
_ROUGH_DIFFERENCE = 0.5  # in those of the products, where messages on loops would take long to settle well
_MOST_ROUNDS = 6  # of directions, each of which follows from those before as in conjugate gradients
_MOST_DIFFERENCES = 48  # unless the first two rounds need more
_ENOUGH = 0.03  # the share of a variance that a round adds, below which it is the last
_NEGLIGIBLE = 1e-3  # the squared length of a new direction, beside the curvature along the one that it follows from
_ROUNDING = 1e-12  # of an eigenvalue, beside the largest


class Secants(NamedTuple):
    """Some `[k, parameters]` moves, and their products with the observed information."""

    moves: np.ndarray
    falls: np.ndarray


@dataclass(frozen=True, eq=False)
class Covariance:
    """The block update of BFGS, applied to a first guess `G = blocks + root' root`:

        C = (I - S' Y) G (I - Y' S) + S' S,      where S Y' = I and Y = S H

    It is exact along the moves `S`, and so wholly exact if they span all parameters.

    Attributes:
        flat: the inverse of each block of the values' information.
        root: `[dense, parameters]`, independent deviations of the weights, which the values follow.
    """

    blocks: Blocks
    flat: np.ndarray
    root: np.ndarray
    moves: np.ndarray
    falls: np.ndarray

    @classmethod
    def at(
        cls,
        point: Point,
        blocks: Blocks,
        strength: np.ndarray,
        curvature: np.ndarray,
        secants: Secants | None = None,
        damping: float = 0.0,
    ) -> Covariance:
        """Args:
        strength, curvature: what the priors add to the information: a diagonal for values, and a matrix for weights.
        damping: the share of the observed information that the complete one replaces.
        """
        information, count = point.information, len(strength)
        added = (1 - damping) * information.added + damping * information.complete + strength
        flat = blocks.inverse(information.products, information.scale * (1 - damping) ** 0.5, added)
        across, own = point.of_weights[:, :count], point.of_weights[:, count:]
        response = -across / (information.complete + strength)
        left = positive_part(own + response @ across.T) + curvature
        root = _whitened(left, np.hstack([response, np.eye(len(left))]))
        if secants is None:
            return cls(blocks, flat, root, root[:0], root[:0])
        moves = secants.moves
        falls = (1 - damping) * secants.falls + damping * point.complete_times(moves)
        falls += np.hstack([moves[:, :count] * strength, moves[:, count:] @ curvature])
        along = moves @ falls.T
        return cls(blocks, flat, root, _whitened(along, moves), _whitened(along, falls))

    def times(self, vector: np.ndarray) -> np.ndarray:
        along = self.moves @ vector
        guess = self._guess_times(vector - along @ self.falls)
        return guess + (along - self.falls @ guess) @ self.moves

    @cached_property
    def variance(self) -> np.ndarray:
        """The diagonal."""
        variance = np.square(self.root).sum(axis=0)
        variance[: len(self.blocks.block)] += self.flat[self.blocks.diagonal]
        if not len(self.moves):
            return variance
        guessed = np.stack([self._guess_times(fall) for fall in self.falls])
        variance += (self.moves * (guessed @ self.falls.T @ self.moves - 2 * guessed)).sum(axis=0)
        return variance.clip(min=0) + np.square(self.moves).sum(axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`[count, parameters]`, with the mean 0."""
        values = len(self.blocks.block)
        guess = rng.standard_normal((count, len(self.root))) @ self.root
        guess[:, :values] += self.blocks.correlated(self.flat, rng.standard_normal((count, values)))
        return guess + (rng.standard_normal((count, len(self.moves))) - guess @ self.falls.T) @ self.moves

    def among(self, numbers: np.ndarray) -> np.ndarray:
        """The matrix of a few parameters."""
        size = self.root.shape[1]
        return np.reshape([self.times(unit_vector(size, number))[numbers] for number in numbers], (len(numbers),) * 2)

    def _guess_times(self, vector: np.ndarray) -> np.ndarray:
        values = len(self.blocks.block)
        product = (self.root @ vector) @ self.root
        product[:values] += self.blocks.times(self.flat, vector[:values])
        return product


def measure(
    surface: Surface, point: Point, numbers: np.ndarray, covariance: Callable[[Secants | None], Covariance]
) -> Secants:
    """The secants that tell the variances of some parameters, by the block Lanczos method.

    Args:
        covariance: at the `point`, with the priors.
    """
    parameters = surface.parameters
    is_rough = parameters.values.has_products and not surface.likelihood.is_exact
    infer = smooth if is_rough else surface.likelihood.precise
    guess, units = covariance(None), parameters.units(point.place)
    centre = surface.score(point.place, infer) * units
    directions: list[np.ndarray] = []  # each is the guess times its dual
    duals: list[np.ndarray] = []
    moves: list[np.ndarray] = []
    falls: list[np.ndarray] = []
    pending = [(unit_vector(len(units), number), 0.0) for number in numbers]
    variance = np.zeros(len(numbers))
    for _ in range(int(np.clip(_MOST_DIFFERENCES // len(numbers), 2, _MOST_ROUNDS))):
        first = len(moves)
        for vector, least in pending:
            dual = vector - (np.array(directions) @ vector) @ np.array(duals) if duals else vector
            direction = guess.times(dual)
            if len(moves) == len(units) or not (size := dual @ direction) > least:
                continue
            duals.append(dual / size**0.5)
            directions.append(direction / size**0.5)
            complete = max(directions[-1] @ point.complete_times(directions[-1]), 1.0)
            length = _ROUGH_DIFFERENCE if is_rough else _DIFFERENCE / complete**0.5
            place = _nudged(surface, point, length * directions[-1])
            moves.append((place - point.place) / units)
            # In the natural parameters, the score of counted trials is linear in their chance.
            falls.append((centre - surface.score(place, infer) * parameters.units(place)) / units)
        secants = _concave(point, np.array(moves), np.array(falls))
        before, variance = variance, covariance(secants).variance[numbers]
        if len(moves) == first or np.all(np.abs(variance - before) < _ENOUGH * variance):
            break
        pending = [
            (fall, _NEGLIGIBLE * abs(fall @ move)) for move, fall in zip(moves[first:], falls[first:], strict=True)
        ]
    parameters.write(point.place)
    return secants


def _nudged(surface: Surface, point: Point, step: np.ndarray) -> np.ndarray:
    """A place close by, on the side where bounds cut the step less."""
    parameters = surface.parameters
    places = [parameters.moved(point.place, side * step) for side in (1, -1)]
    return max(places, key=lambda place: np.linalg.norm((place - point.place) / parameters.units(point.place)))


def _concave(point: Point, moves: np.ndarray, falls: np.ndarray) -> Secants:
    """Independent secants, among which the curvature is symmetric and nowhere negative.

    The moves are made orthonormal under the information of complete data plus one trial. `duals` are their products
    with that, so adding a multiple of one dual to a fall changes the curvature along one move alone.
    """
    duals = point.complete_times(moves) + moves
    lengths = np.sqrt((duals * moves).sum(axis=1, keepdims=True)).clip(min=np.finfo(float).tiny)
    moves, falls, duals = moves / lengths, falls / lengths, duals / lengths
    sizes, axes = np.linalg.eigh(moves @ duals.T)
    is_kept = sizes > _ROUNDING**0.75 * sizes.max()
    basis = (axes[:, is_kept] / np.sqrt(sizes[is_kept])).T
    moves, falls, duals = basis @ moves, basis @ falls, basis @ duals
    along = falls @ moves.T
    return Secants(moves, falls + (positive_part(along) - along) @ duals)


def _whitened(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`inverse(L) @ rows`, where `L L'` is the matrix."""
    if not len(matrix):
        return rows
    return linalg.solve_triangular(np.linalg.cholesky((matrix + matrix.T) / 2), rows, lower=True)


def positive_part(matrix: np.ndarray) -> np.ndarray:
    """Of its symmetric part, with every eigenvalue safely above 0."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.maximum(values, _ROUNDING * np.abs(values).max(initial=0))) @ vectors.T


def unit_vector(size: int, number: int) -> np.ndarray:
    return (np.arange(size) == number).astype(np.float64)
