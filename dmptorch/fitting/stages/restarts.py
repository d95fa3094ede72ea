"""Other optima. A delay can move from the edge into a hidden node to the edge out of it, and fit about as well."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from dmptorch.fitting.laplace import Modes
from dmptorch.fitting.stages.crossover import Gains, gains_along, parts_around
from dmptorch.fitting.stages.newton import Newton
from dmptorch.fitting.stages.pace import starts_at_other_pace
from dmptorch.kernels.random import Stream, key
from dmptorch.runtime.loop import train

TOLERANCE = 0.15
"""In standard errors, to which optima are found before they are compared."""
ONE_RIDGE = 3.0
"""The nats that a posterior mean may lose beside the optimum, and still be a good model."""

_MOST_STARTS = 5  # unless more are asked for
_OPERATIONS = 1e6  # in one sweep of belief propagation, times the further starts
_PER_PARAMETER = 10  # operations, for the Newton step
_PER_CASCADE = 2  # also where equal cascades are inferred once
_SCATTER = 1.0  # the standard deviation of a start's logarithm
_ITERATIONS = 60  # of each further start
_APART = 2.0  # standard errors of some parameter, from which two optima count as two
_LEAST_WEIGHT = 1e-3


class Alternative(NamedTuple):
    """A place that lost against the best. The arrays are by parameter, and alike within a part."""

    place: np.ndarray
    behind: np.ndarray  # nats; infinite where it does not differ
    doubt: np.ndarray  # the nats that count as one

    @property
    def weight(self) -> np.ndarray:
        return special.expit(-self.behind / self.doubt)


def affordable_starts(newton: Newton) -> int:
    """How many starts a fit makes by default."""
    return _scattered_starts(newton) + len(starts_at_other_pace(newton.parameters, newton.point.place))


def _scattered_starts(newton: Newton) -> int:
    """With the first. Optima multiply where nodes are hidden, or a profile is learned blind."""
    parameters, problem = newton.parameters, newton.surface.problem
    if problem.evidence.known.all() or not (len(problem.data.hidden) or parameters.weights.has_profile):
        return 1
    if not len(parameters.values.couplings) or len(parameters.others):
        return 1
    cost = newton.surface.likelihood.propagation_cost
    cost += _PER_PARAMETER * len(parameters) + _PER_CASCADE * problem.summary.num_cascades
    return int(min(_MOST_STARTS, 1 + _OPERATIONS // max(cost, 1)))


def move_to_mean(newton: Newton, modes: Modes) -> Modes | None:
    """Go to the posterior mean of the optimum and the likeliest other one, if one ridge joins the two.

    Elsewhere that mean would be a poor model. Returns the modes as seen from there, or `None` if nothing moved.
    """
    point = newton.point
    number = int(modes.weights.max(axis=1).argmax())
    share = modes.weights[number].max()
    mean = newton.surface.at(point.place + share * (modes.places[number] - point.place), newton.infer)
    if mean.posterior.log_likelihood < point.posterior.log_likelihood - ONE_RIDGE:
        newton.parameters.write(point.place)
        return None
    newton.point = mean
    of_optimum = (1 - share) * (modes.weights[number] > 0), point.place
    return Modes(*(np.vstack([old, new]) for old, new in zip(modes, of_optimum, strict=True)))


class Restarts:
    """Searches from scattered starts, under the priors that the first search learned, and keeps the best of each.

    Args:
        best: at an optimum under belief propagation. It is moved to whatever is better.
        start: the place from which that search began.
    """

    def __init__(self, best: Newton, start: np.ndarray) -> None:
        self.best = best
        self.surface = best.surface
        self.start = start
        self.starts = 1
        self.improved = 0  # parts of the graph
        self.alternatives: list[Alternative] = []

    def search(self, starts: int) -> None:
        """Try `starts - 1` more starts: any `starts_at_other_pace`, and then pairs on opposite sides of the first."""
        best, surface = self.best, self.surface
        rng = np.random.default_rng(key(surface.problem.seed, Stream.RIVALS))
        deviations = rng.normal(0, _SCATTER, (starts // 2, len(self.start)))
        found = [(best.point.place, best.variance())]
        candidates: dict[Newton, bool] = {}
        places = [self._scattered(sign * deviation) for deviation in deviations for sign in (1, -1)]
        paced = starts_at_other_pace(surface.parameters, best.point.place)
        for number, place in enumerate([*paced, *places][: starts - 1]):
            surface.parameters.write(place)
            candidate = Newton(surface, replace(best.stopping, max_iterations=_ITERATIONS), best.prior, best.make)
            train(candidate.begin(), [])
            # A prior that was learned at one pace would rule out the other.
            shares_priors = not (number < len(paced) and best.priors.learned - {"sources"})
            if shares_priors:
                candidate.priors.follow(best.priors)
            train(candidate.maximise(TOLERANCE, final=True), [])
            if all(self._differs(candidate, *known).any() for known in found):
                found.append((candidate.point.place, candidate.variance()))
                candidates[candidate] = shares_priors
        self.starts = starts
        if candidates and surface.likelihood.has_corrections and not surface.likelihood.samplers:
            for newton in (best, *candidates):
                train(newton.eliminate(), [])
                train(newton.maximise(TOLERANCE, final=True), [])
        for candidate, shares_priors in candidates.items():
            self._cross(candidate, shares_priors)
        surface.parameters.write(best.point.place)

    def modes(self) -> Modes | None:
        """The alternatives that are about as good as the best, if there are any."""
        kept = [each for each in self.alternatives if each.weight.max() >= _LEAST_WEIGHT]
        if not kept:
            return None
        weights = np.stack([each.weight * (each.weight >= _LEAST_WEIGHT) for each in kept])
        return Modes(weights, np.stack([each.place for each in kept]))

    def describe(self) -> str:
        if not self.alternatives:
            return f"{self.starts} starts led to one optimum"
        found = f"{self.starts} starts led to several optima"
        if (modes := self.modes()) is None:
            return f"{found}, of which one is clearly the best"
        contested = (modes.weights > 0).any(axis=0).sum()
        return f"{found}; some are about as good as the best, which widens the error bars of {contested:,} parameters"

    def _cross(self, candidate: Newton, shares_priors: bool) -> None:
        """Take the candidate's values in the parts where it is better, and remember the losers.

        A candidate that learned priors of its own is compared as a whole, and brings those with it if it wins.
        """
        best, parameters = self.best, self.surface.parameters
        ours, theirs = best.point.place, candidate.point.place
        differs = self._differs(candidate, ours, best.variance())
        if not differs.any():
            return
        is_global = parameters.weights.dense or parameters.pressures.place is not None or not shares_priors
        part = np.zeros(len(ours), dtype=np.int64) if is_global else parts_around(parameters.values, differs)
        if not part.any() and not self.surface.likelihood.samplers:
            gain = candidate.point.posterior.log_likelihood - best.point.posterior.log_likelihood
            gains = Gains(np.array([gain]), np.zeros(1))
        else:
            gains = gains_along(self.surface, ours, theirs, part)
        of_priors = self._log_prior(theirs, shares_priors) - self._log_prior(ours, shares_priors)
        gain = (gains.mean + np.bincount(part, of_priors))[part]
        doubt = gains.doubt[part]
        wins = gain > 0
        self.alternatives = [each._replace(behind=each.behind + gain * wins) for each in self.alternatives]
        behind = np.where(differs | bool(is_global), np.abs(gain), np.inf)
        self.alternatives.append(Alternative(np.where(wins, ours, theirs), behind, doubt))
        if wins.any():
            self.improved += len(np.unique(part[wins]))
            if not shares_priors:
                best.priors.follow(candidate.priors)
            best.scoring.forget()
            best.scoring.secants = None
            best.point = self.surface.at(np.where(wins, theirs, ours), best.infer)

    def _scattered(self, deviations: np.ndarray) -> np.ndarray:
        """The first start, with each pressure scaled by the exponential of its deviation."""
        parameters = self.surface.parameters
        (values, weights), (of_values, of_weights) = parameters.split(self.start), parameters.split(deviations)
        factors = np.exp(of_values)
        scaled = values * factors if parameters.values.rates else -np.expm1(np.log1p(-values) * factors)
        sources = parameters.values.members.get("sources", slice(0))
        scaled[sources] = self.best.point.place[sources]
        weights = weights + of_weights * parameters.weights.trusted_share(weights, of_weights)
        return np.append(parameters.values.inside(scaled), weights)

    @staticmethod
    def _differs(candidate: Newton, place: np.ndarray, variance: np.ndarray) -> np.ndarray:
        gaps = candidate.parameters.angles(candidate.point.place) - candidate.parameters.angles(place)
        return gaps**2 > _APART**2 * np.minimum(candidate.variance(), variance)

    def _log_prior(self, place: np.ndarray, with_values: bool) -> np.ndarray:
        """Of each parameter. The weights share theirs equally.

        The values' part is 0 unless `with_values`, since densities under two learned priors cannot be compared.
        """
        best = self.best
        values, weights = best.parameters.split(place)
        of_weights = best.parameters.weights.log_prior(weights, best.scoring.weight)[0] / max(len(weights), 1)
        return np.append(best.priors.log_density(values) * with_values, np.full(len(weights), of_weights))
