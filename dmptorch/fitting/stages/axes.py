"""Testing whether the posterior is as `Laplace` takes it, and integrating it along the axes where it is not.

An axis is one parameter of the table, which all others follow to their best values.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import integrate, interpolate, special

from dmptorch.fitting.covariance import unit_vector
from dmptorch.fitting.laplace import Laplace, Marginal
from dmptorch.fitting.likelihood import smooth
from dmptorch.fitting.prior import conjugate_quantile
from dmptorch.fitting.stages.newton import Newton

FEW_EVENTS = 8.0
"""Effective successes or failures, below which a value's posterior is far from normal."""

_TESTED_AT = 2.0  # standard errors
_SLOPE_RATIO = 1.45  # to the expected slope, or its inverse; a 95% interval then covers 92% on its worse side
_MANY_EVENTS = 200.0  # from which a value needs no test
_LITTLE_MISSING = 1.1  # the complete information over the observed, up to which a posterior is the conjugate one
_MUCH_MISSING = 30.0  # and from which one edge's coupling is tested too, if it has few events
_MOST_EXCEPTIONS = 3  # of such couplings. More are no exceptions, and call for chains
_EVENTS_ON_A_RIDGE, _MISSING_ON_A_RIDGE = 60.0, 5.0  # the most and the least, at which a row may have a long tail
_TAIL_SHARE, _LONG_TAIL = 0.005, 3.6  # such a quantile lies so many standard errors out; a normal one 2.6

_DEEPEST = 10.0  # nats below the peak, where an integral ends
_FEWEST_KNOTS, _MOST_KNOTS = 3, 14  # on each side
_GROWTH = 1.3  # from one step to the next, the first of which is a standard error
_LONGEST = 1.5  # step, in a logit or logarithm
_MOST_BEND = 3.0  # a step times its change of slope, in nats, above which it is halved
_CORRECTIONS = 3  # of the other parameters at each knot, at most
_SETTLED = 0.1  # nats that a further one would gain
_FLAT = 0.01  # the change of slope in a step, below which the likelihood has reached its limit at a bound
_TAIL = 40.0  # logits, for which it is then taken to go on so
_GRID = 2000


class Axis(NamedTuple):
    row: np.ndarray  # the combination of the angles
    value: int | None  # its number, if it is a plain value
    is_shared: bool = True  # or else it is one edge's own


class _Knot(NamedTuple):
    position: float  # a combination of weights, or the logit or logarithm of a value
    slope: float  # of the log density along the position, without a value's own prior
    place: np.ndarray


class Axes:
    """Around the optimum of `newton`, where `laplace` was taken."""

    def __init__(self, newton: Newton, laplace: Laplace) -> None:
        self.newton, self.covariance, self.contested = newton, laplace.covariance, laplace.contested
        self.parameters, self.centre = newton.parameters, newton.point.place
        self.rates = newton.parameters.values.rates
        self._bias = np.zeros(len(self.centre))

    def failing(self) -> list[Axis]:
        """The axes whose slopes are not the expected ones on both sides, the worst first."""
        axes = self._candidates()
        if axes and self.newton.surface.likelihood.samplers:  # the sampled slope is 0 here, and the messages' is not
            self._bias = self._gradient(self.centre) / self.parameters.units(self.centre)
        misses = [max(self._miss(axis, side) for side in (-1, 1)) for axis in axes]
        self.parameters.write(self.centre)
        return [axes[number] for number in np.argsort(misses)[::-1] if misses[number] > np.log(_SLOPE_RATIO)]

    def with_long_tail(self) -> list[Axis]:
        """The least certain row's, if a ridge carries its posterior far out. That may begin beyond the test's reach."""
        values, variance = self.parameters.values, self.covariance.variance
        if len(values.rows) < 2:
            return []
        number = int(values.rows[self._events[values.rows].argmin()])
        if self._events[number] > _EVENTS_ON_A_RIDGE or self._missing[number] < _MISSING_ON_A_RIDGE:
            return []
        axis = Axis(unit_vector(len(self.centre), number), number)
        (marginal,) = self.integrate([axis])
        ends = np.interp([_TAIL_SHARE, 1 - _TAIL_SHARE], marginal.levels, marginal.quantiles)
        return [axis] if np.abs(ends).max() > _LONG_TAIL * variance[number] ** 0.5 else []

    def of_stated_values(self, besides: list[Axis]) -> list[Axis]:
        """The axes of plain values with stated priors. Their means are too far from the optimum even if they pass."""
        weights, count = self.parameters.weights, len(self.parameters.values)
        spans = [piece.span for piece in weights.pieces if piece.name in weights.taken]
        numbers = [count + number for span in spans for number in range(span.start, span.stop)]
        others = [number for number in numbers if not any(axis.row[number] for axis in besides)]
        return [Axis(unit_vector(len(self.centre), number), None) for number in others]

    def integrate(self, axes: list[Axis]) -> tuple[Marginal, ...]:
        """Each with those before it held at the optimum."""
        held: list[tuple[np.ndarray, np.ndarray]] = []
        found = []
        for axis in axes:
            column = self._given(held, axis.row)
            if (variance := axis.row @ column) < 1e-6 * (axis.row @ self.covariance.times(axis.row)):
                continue
            held.append((axis.row, column))
            sides = [self._march(axis, held, side * variance**0.5) for side in (-1, 1)]
            found.append(self._marginal(axis, column / variance, [*sides[0][:0:-1], *sides[1]]))
        self.parameters.write(self.centre)
        return tuple(found)

    @property
    def _events(self) -> np.ndarray:
        """Of each value: its effective successes or failures, whichever are fewer."""
        held = self.newton.point.values
        return (held if self.rates else np.minimum(held, 1 - held)) / self.covariance.variance[: len(held)]

    @property
    def _missing(self) -> np.ndarray:
        """Of each value: the complete information over the observed."""
        complete = self.newton.point.information.complete + self.newton.scoring.strength
        return complete * self.covariance.variance[: len(complete)]

    def _candidates(self) -> list[Axis]:
        parameters, events, missing = self.parameters, self._events, self._missing
        values, size = parameters.values, len(parameters)
        rows = values.rows[(events[values.rows] < _MANY_EVENTS) & (missing[values.rows] > _LITTLE_MISSING)]
        is_exception = (events < FEW_EVENTS) & (missing > _MUCH_MISSING) & ~self.contested[: len(values)]
        exceptions = values.informed_couplings[is_exception[values.informed_couplings]]
        numbers = [*rows, *exceptions] if len(exceptions) <= _MOST_EXCEPTIONS else list(rows)
        axes = [Axis(unit_vector(size, number), int(number), number in rows) for number in numbers]
        for piece in parameters.weights.pieces:
            for combination in piece.basis[piece.basis.any(axis=1)]:
                row = np.zeros(size)
                parameters.split(row)[1][piece.span] = combination / np.linalg.norm(combination)
                axes.append(Axis(row, None))
        return axes

    def _gradient(self, place: np.ndarray) -> np.ndarray:
        """Of the log density. The messages' bias is a share of the expected counts, and so vanishes at a bound."""
        newton = self.newton
        score = newton.surface.score(place, smooth)
        return score + newton.scoring.prior_gradient(place) - self._bias * self.parameters.units(place)

    def _miss(self, axis: Axis, side: int) -> float:
        """The size of the logarithm of the slope over the expected one, on a straight line from the optimum."""
        parameters, centre, number = self.parameters, self.centre, axis.value
        column, units = self.covariance.times(axis.row), parameters.units(centre)
        variance = axis.row @ column
        step = side * _TESTED_AT * variance**0.5
        if number is not None:
            mean = centre[number]
            end = conjugate_quantile(mean / variance, 1 / variance, special.ndtr(side * _TESTED_AT), self.rates)
            step = (end - mean) / units[number]
        values, weights = parameters.split(centre + step * column / variance * units)
        if not parameters.weights.is_feasible(weights):
            return np.inf
        # Others that would cross a bound stop short of it, as the paths of `integrate` let them.
        short = parameters.moved(centre, parameters.padded(parameters.split(step * column / variance)[0]))
        place = np.append(parameters.split(short)[0], weights)
        expected = -step / variance
        if number is not None:
            place[number] = parameters.values.inside(values[number])
            expected *= (units[number] / parameters.units(place)[number]) ** 2
        slope = self._gradient(place) / parameters.units(place) @ (place - centre) / step
        return float(abs(np.log(slope / expected))) if slope / expected > 0 else np.inf

    def _given(self, held: list[tuple[np.ndarray, np.ndarray]], vector: np.ndarray) -> np.ndarray:
        """The product with the covariance given some rows, each of which comes with its own such product."""
        product = self.covariance.times(vector)
        for row, column in held:
            product = product - column * (column @ vector) / (column @ row)
        return product

    def _march(self, axis: Axis, held: list[tuple[np.ndarray, np.ndarray]], error: float) -> list[_Knot]:
        """Knots from the optimum outwards, on the side and at the scale of the standard `error`."""
        direction = held[-1][1] / (axis.row @ held[-1][1])
        knots = [self._knot(axis, direction, self.centre, np.zeros(len(self.centre)))]
        longest = np.inf if axis.value is None else _LONGEST
        step = np.clip(error / self._unit(axis, self.centre), -longest, longest)
        density = peak = 0.0
        for _ in range(_MOST_KNOTS):
            last = knots[-1]
            place = self._stepped(axis, last.place, step, direction)
            knot = self._knot(axis, direction, *self._corrected(axis, held, place))
            length, change = knot.position - last.position, knot.slope - last.slope
            if not length / step > 1e-3:  # it has reached a bound
                break
            if abs(length * change) > _MOST_BEND and (density > peak - _DEEPEST / 2 or len(knots) == 1):
                step = length / 2
                continue
            knots.append(knot)
            own_prior = self._own_prior(axis, np.array([last.position, knot.position]))
            density += length * (last.slope + knot.slope) / 2 + own_prior[1] - own_prior[0]
            peak = max(peak, density)
            is_level = abs(length) >= 0.99 * longest and abs(change) < _FLAT and len(knots) > _FEWEST_KNOTS
            if density < peak - _DEEPEST or is_level:
                break
            predicted = self.parameters.angles(knot.place) - self.parameters.angles(last.place)
            direction = predicted / (axis.row @ predicted)
            step = np.clip(_GROWTH * length, -longest, longest)
        return knots

    def _stepped(self, axis: Axis, place: np.ndarray, step: float, direction: np.ndarray) -> np.ndarray:
        parameters = self.parameters
        if axis.value is None:
            return parameters.moved(place, step * direction)
        value = parameters.values.inside(self._value_at(self._position(axis, place) + step))
        angles = parameters.values.angles(np.array([place[axis.value], value]))
        moved = parameters.moved(place, (angles[1] - angles[0]) * direction)
        moved[axis.value] = value
        return moved

    def _corrected(
        self, axis: Axis, held: list[tuple[np.ndarray, np.ndarray]], place: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Newton steps of all that is not held, each of which is cut back to where the slope along it vanishes."""
        parameters, gradient = self.parameters, self._gradient(place)
        for _ in range(_CORRECTIONS):
            step = self._given(held, gradient)
            if (gain := gradient @ step) < 2 * _SETTLED:
                break
            moved = parameters.moved(place, step)
            after = self._gradient(moved)
            share = gain / max(gain - after @ step, gain)
            place, gradient = place + share * (moved - place), gradient + share * (after - gradient)
        return place, gradient

    def _knot(self, axis: Axis, direction: np.ndarray, place: np.ndarray, gradient: np.ndarray) -> _Knot:
        slope = gradient @ direction
        if axis.value is not None:
            slope -= self.newton.scoring.prior_gradient(place)[axis.value]
        return _Knot(self._position(axis, place), slope * self._unit(axis, place), place)

    def _marginal(self, axis: Axis, direction: np.ndarray, knots: list[_Knot]) -> Marginal:
        parameters = self.parameters
        positions, slopes = np.array([knot[:2] for knot in knots]).T
        tail = _TAIL if axis.value is not None else 1e-9  # so that there are two points even at a bound
        inner = np.linspace(positions[0], positions[-1], _GRID)
        outer = tail * np.linspace(0, 1, _GRID // 4)[1:] ** 2
        grid = np.concatenate([positions[0] - outer[::-1], inner, positions[-1] + outer])
        slope = np.interp(grid, positions, slopes)
        if len(knots) > 2:
            slope = interpolate.PchipInterpolator(positions, slopes)(grid.clip(positions[0], positions[-1]))
        slope = np.where(
            grid < positions[0], max(slopes[0], 0), np.where(grid > positions[-1], min(slopes[-1], 0), slope)
        )
        density = integrate.cumulative_trapezoid(slope, grid, initial=0) + self._own_prior(axis, grid)
        levels = integrate.cumulative_trapezoid(np.exp(density - density.max()), grid, initial=0)
        centre = parameters.angles(self.centre)
        angles = grid if axis.value is None else parameters.values.angles(self._value_at(grid))
        shifts = parameters.angles(np.stack([knot.place for knot in knots])) - centre
        return Marginal(axis.row, direction, levels / levels[-1], angles - axis.row @ centre, shifts @ axis.row, shifts)

    def _own_prior(self, axis: Axis, positions: np.ndarray) -> np.ndarray:
        """The log density of a value's prior, which is known in closed form."""
        if axis.value is None:
            return np.zeros(len(positions))
        name = next(name for name, numbers in self.parameters.values.members.items() if axis.value in numbers)
        values = self._value_at(positions if self.rates else positions.clip(max=30))
        beyond = 0.0 if self.rates else (positions - 30).clip(min=0)  # where a chance rounds to 1
        return self.newton.priors.log_density_of(name, axis.value, values) - beyond

    def _position(self, axis: Axis, place: np.ndarray) -> float:
        if axis.value is None:
            return float(axis.row @ place)
        return float((np.log if self.rates else special.logit)(place[axis.value]))

    def _value_at(self, position: np.ndarray | float) -> np.ndarray:
        return (np.exp if self.rates else special.expit)(position)

    def _unit(self, axis: Axis, place: np.ndarray) -> float:
        """How fast the axis's angle changes with its position."""
        return 1.0 if axis.value is None else float(self.parameters.units(place)[axis.value])
