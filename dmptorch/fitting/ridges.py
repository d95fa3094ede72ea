"""The doubt about values that all nodes share, which a block-diagonal information matrix leaves out.

A higher recovery can be made up for by stronger couplings everywhere, but its block holds only a few of those.
"""

from __future__ import annotations

import numpy as np

from dmptorch.fitting.prior import from_angles
from dmptorch.fitting.surface import Point, Surface

_ITERATIONS = 6  # of conjugate gradients, each of which takes one evaluation
_ENOUGH = 0.03  # the share of the variance that an iteration adds, below which it is the last
_STEP = 0.5  # of a finite difference, in standard errors
_LEAST_CURVATURE = (
    0.1  # along a direction, beside what the blocks give it; less shows that the surface is not quadratic
)
_LEFT_IN_BLOCK = 1e-6  # of a covariance, which must stay positive
_MOST_OPERATIONS = 1.5e7  # in a sweep, for a background; beyond, its events are too many for much doubt


def with_ridges(
    surface: Surface, point: Point, inverse: np.ndarray, strength: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The flat blocks of the covariance, and `[ridges, unknowns]`: further independent deviations of the angles.

    A shared value's column of the true covariance solves `H c = e`. Conjugate gradients find it, with the blocks'
    `inverse` as the preconditioner and differences of the score as the products with `H`.
    """
    unknowns, blocks = surface.unknowns, surface.unknowns.blocks
    found, left = [np.zeros((0, len(unknowns)))], inverse.copy()
    for name, numbers in zip(unknowns.names, unknowns.members, strict=True) if blocks.block.any() else ():
        is_wanted = name == "recoveries" or (name == "outside" and surface.plan.propagation_cost <= _MOST_OPERATIONS)
        if not (name == "reaction" or (is_wanted and len(numbers) == 1)):
            continue
        slope = surface.slope(point.values, surface.plan.approximate)
        columns = np.stack([_column(surface, point, slope, inverse, strength, number) for number in numbers])
        places = blocks.row[numbers, None] + numbers
        if name == "reaction":  # whose block holds nothing else, so the ridges can carry all of its variance
            left[places] *= _LEFT_IN_BLOCK
        found.append(_deviations(columns, columns[:, numbers], left[places]))
    unknowns.write(point.values)
    return left, np.vstack(found)


def _deviations(columns: np.ndarray, covariance: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Along which all unknowns follow some shared values, whose `covariance` is more than the blocks have `counted`."""
    variances, axes = np.linalg.eigh((covariance + covariance.T) / 2 - counted)
    return (axes * np.sqrt(variances.clip(min=0))).T @ np.linalg.solve(covariance, columns)


def _column(
    surface: Surface, point: Point, slope: np.ndarray, inverse: np.ndarray, strength: np.ndarray, number: int
) -> np.ndarray:
    unknowns, infer = surface.unknowns, surface.plan.approximate
    angles = unknowns.angles(point.values)
    column, residual, direction = np.zeros((3, len(unknowns)))
    residual[number] = 1
    before = np.inf
    for _ in range(_ITERATIONS):
        scaled = unknowns.blocks.times(inverse, residual)
        if not (size := residual @ scaled) > 0:
            break
        direction, before = scaled + size / before * direction, size
        step = _STEP / size**0.5
        moved = unknowns.inside(from_angles(angles + step * direction, unknowns.rates))
        product = (slope - surface.slope(moved, infer)) / step + strength * direction
        curvature = direction @ product / size
        length = 1 / max(curvature, _LEAST_CURVATURE)
        column += length * direction
        residual -= length * product
        if curvature < _LEAST_CURVATURE or length * size < _ENOUGH * column[number]:
            break
    return column
