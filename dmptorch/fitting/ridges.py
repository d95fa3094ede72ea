"""The doubt about a value that all nodes share, which a block-diagonal information matrix leaves out.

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
_MOST_OPERATIONS = 1.5e7  # in a sweep, for a background; beyond, its events are too many for much doubt


def ridges(surface: Surface, point: Point, inverse: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """`[ridges, unknowns]`: further independent deviations of the angles, each of one standard error.

    A shared value's column of the true covariance solves `H c = e`. Conjugate gradients find it, with the blocks'
    `inverse` as the preconditioner and differences of the score as the products with `H`.
    """
    unknowns = surface.unknowns
    found = [np.zeros((0, len(unknowns)))]
    if not len(unknowns) or not unknowns.blocks.block.any():
        return found[0]
    for name, numbers in zip(unknowns.names, unknowns.members, strict=True):
        is_wanted = name == "recoveries" or (name == "outside" and surface.plan.propagation_cost <= _MOST_OPERATIONS)
        if is_wanted and len(numbers) == 1:
            (number,) = numbers
            column = _column(surface, point, inverse, strength, number)
            missing = column[number] - inverse[unknowns.blocks.diagonal[number]]
            found += [column[None] / column[number] * missing**0.5] if missing > 0 else []
    unknowns.write(point.values)
    return np.vstack(found)


def _column(surface: Surface, point: Point, inverse: np.ndarray, strength: np.ndarray, number: int) -> np.ndarray:
    unknowns, infer = surface.unknowns, surface.plan.approximate
    angles, slope = unknowns.angles(point.values), surface.slope(point.values, infer)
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
