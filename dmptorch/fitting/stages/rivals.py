"""Other optima. A delay can move from the edge into a hidden node to the edge out of it, and fit about as well."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import special

from dmptorch.fitting.laplace import Modes
from dmptorch.fitting.prior import log_density
from dmptorch.fitting.stages.crossover import Gains, gains_along, parts_around
from dmptorch.fitting.stages.newton import Newton
from dmptorch.kernels.random import Stream, key
from dmptorch.runtime.loop import train

TOLERANCE = 0.15
"""In standard errors, to which optima are found before they are compared."""

_MOST_STARTS = 5  # unless more are asked for
_OPERATIONS = 1e6  # in one sweep of belief propagation, times the further starts
_PER_UNKNOWN = 10  # operations, for the Newton step
_PER_CASCADE = 2  # also where equal cascades are inferred once
_SCATTER = 1.0  # the standard deviation of a start's logarithm
_ITERATIONS = 60  # of each further start
_APART = 2.0  # standard errors of some unknown, from which two optima count as two
_ONE_RIDGE = 3.0  # nats that the mean of two optima may lose
_TEMPER = 2.0  # nats that count as one between optima, since their widths are left out
_LEAST_WEIGHT = 1e-3


class Alternative(NamedTuple):
    """Values that lost against the best. The arrays are by unknown, and alike within a part."""

    values: np.ndarray
    others: torch.Tensor
    behind: np.ndarray  # nats; infinite where it does not differ
    doubt: np.ndarray  # the nats that count as one

    @property
    def weight(self) -> np.ndarray:
        return special.expit(-self.behind / self.doubt)


def affordable_starts(newton: Newton) -> int:
    """How many starts a fit makes by default. Optima multiply where nodes are hidden, or a profile is learned blind."""
    surface = newton.surface
    if not (len(surface.problem.data.hidden) or surface.learns_profile) or not surface.plan.groups.size:
        return 1
    if len(surface.others) and not surface.learns_profile:  # a network has no scale on which to scatter it
        return 1
    cost = (
        surface.plan.propagation_cost
        + _PER_UNKNOWN * len(newton.unknowns)
        + _PER_CASCADE * surface.problem.summary.num_cascades
    )
    return int(min(_MOST_STARTS, 1 + _OPERATIONS // max(cost, 1)))


def move_to_mean(newton: Newton, modes: Modes) -> Modes | None:
    """Go to the posterior mean of the optimum and its likeliest rival, if one ridge joins the two.

    Elsewhere that mean would be a poor model. Returns the modes as seen from there, or `None` if nothing moved.
    """
    surface, point = newton.surface, newton.point
    number = int(modes.weights.max(axis=1).argmax())
    share = modes.weights[number].max()
    others = surface.others.read().numpy()
    theirs = modes.others[number]
    if surface.learns_profile:  # whose parameters have no sign and no scale
        theirs = np.copysign(theirs, others) * np.linalg.norm(others) / np.linalg.norm(theirs)
    surface.others.write(torch.from_numpy(others + share * (theirs - others)))
    mean = surface.at(point.values + share * (modes.values[number] - point.values), newton.infer)
    if mean.posterior.log_likelihood < point.posterior.log_likelihood - _ONE_RIDGE:
        surface.others.write(torch.from_numpy(others))
        surface.unknowns.write(point.values)
        return None
    newton.point = mean
    of_optimum = (1 - share) * (modes.weights[number] > 0), point.values, others
    return Modes(*(np.vstack([old, new]) for old, new in zip(modes, of_optimum, strict=True)))


class Rivals:
    """Searches from scattered starts, under the priors that the first search learned, and keeps the best of each.

    Args:
        best: at an optimum under belief propagation. It is moved to whatever is better.
        start: the unknowns from which that search began.
    """

    def __init__(self, best: Newton, start: np.ndarray) -> None:
        self.best = best
        self.surface = best.surface
        self.start = start
        self.starts = 1
        self.improved = 0  # parts of the graph
        self.others = self.surface.others.read()
        self.alternatives: list[Alternative] = []

    def search(self, starts: int) -> None:
        """Try `starts - 1` more starts. Each pair of them lies on opposite sides of the first."""
        best, surface = self.best, self.surface
        rng = np.random.default_rng(key(surface.problem.seed, Stream.RIVALS))
        deviations = rng.normal(0, _SCATTER, (starts // 2, len(self.start) + len(surface.others)))
        found = [(best.point.values, best.variance())]
        rivals = []
        for number in range(starts - 1):
            self._scatter(np.exp((-1) ** number * deviations[number // 2]))
            rival = Newton(surface, replace(best.stopping, max_iterations=_ITERATIONS), best.prior, best.make)
            train(rival.begin(), [])
            rival.priors.follow(best.priors)
            train(rival.maximise(TOLERANCE, final=True), [])
            if all(self._differs(rival, *known).any() for known in found):
                found.append((rival.point.values, rival.variance()))
                rivals.append((rival, surface.others.read()))
        self.starts = starts
        if rivals and surface.plan.corrections and surface.plan.sampler is None:
            self.others = self._eliminate(best, self.others)
            rivals = [(rival, self._eliminate(rival, others)) for rival, others in rivals]
        for rival, others in rivals:
            self._cross(rival, others)
        self._go_to(best.point.values, self.others)

    def modes(self) -> Modes | None:
        """The alternatives that are about as good as the best, if there are any."""
        kept = [each for each in self.alternatives if each.weight.max() >= _LEAST_WEIGHT]
        if not kept:
            return None
        weights = np.stack([each.weight * (each.weight >= _LEAST_WEIGHT) for each in kept])
        return Modes(
            weights, np.stack([each.values for each in kept]), np.stack([each.others.numpy() for each in kept])
        )

    def describe(self) -> str:
        if not self.alternatives:
            return f"{self.starts} starts led to one optimum"
        found = f"{self.starts} starts led to several optima"
        if (modes := self.modes()) is None:
            return f"{found}, of which one is clearly the best"
        contested = (modes.weights > 0).any(axis=0).sum()
        return f"{found}; some are about as good as the best, which widens the error bars of {contested:,} parameters"

    def _eliminate(self, newton: Newton, others: torch.Tensor) -> torch.Tensor:
        self._go_to(newton.point.values, others)
        train(newton.eliminate(), [])
        train(newton.maximise(TOLERANCE, final=True), [])
        return self.surface.others.read()

    def _cross(self, rival: Newton, others: torch.Tensor) -> None:
        """Take the rival's values in the parts where it is better, and remember the losers."""
        best, unknowns = self.best, self.surface.unknowns
        ours, theirs = best.point.values, rival.point.values
        differs = self._differs(rival, ours, best.variance())
        if not differs.any():
            return
        is_global = self.surface.learns_profile
        part = np.zeros(len(ours), dtype=np.int64) if is_global else parts_around(unknowns, differs)
        if is_global or (not part.any() and self.surface.plan.sampler is None):
            gain = rival.point.posterior.log_likelihood - best.point.posterior.log_likelihood
            gains = Gains(np.array([gain]), np.zeros(1))
        else:
            gains = gains_along(self.surface, ours, theirs, part)
        gain = (gains.mean + np.bincount(part, self._log_prior(theirs) - self._log_prior(ours)))[part]
        doubt = np.hypot(_TEMPER, gains.error)[part]
        wins = gain > 0
        self.alternatives = [each._replace(behind=each.behind + gain * wins) for each in self.alternatives]
        behind = np.where(differs, np.abs(gain), np.inf)
        has_won = is_global and bool(wins[0])
        self.alternatives.append(
            Alternative(np.where(wins, ours, theirs), self.others if has_won else others, behind, doubt)
        )
        if wins.any():
            self.improved += len(np.unique(part[wins]))
            self.others = others if has_won else self.others
            self.surface.others.write(self.others)
            best.scoring.forget()
            best.point = self.surface.at(np.where(wins, theirs, ours), best.infer)

    def _scatter(self, factors: np.ndarray) -> None:
        unknowns = self.surface.unknowns
        of_unknowns, of_others = np.split(factors, [len(self.start)])
        scaled = self.start * of_unknowns if unknowns.rates else -np.expm1(np.log1p(-self.start) * of_unknowns)
        if "sources" in unknowns.names:
            scaled[unknowns.members[-1]] = self.best.point.values[unknowns.members[-1]]
        others = torch.from_numpy(np.sqrt(of_others)) if self.surface.learns_profile else self.others
        self._go_to(unknowns.inside(scaled), others)

    def _go_to(self, values: np.ndarray, others: torch.Tensor) -> None:
        self.surface.unknowns.write(values)
        self.surface.others.write(others)

    @staticmethod
    def _differs(rival: Newton, values: np.ndarray, variance: np.ndarray) -> np.ndarray:
        gaps = rival.unknowns.angles(rival.point.values) - rival.unknowns.angles(values)
        return gaps**2 > _APART**2 * np.minimum(rival.variance(), variance)

    def _log_prior(self, values: np.ndarray) -> np.ndarray:
        """Of each unknown. Pseudo-counts suit only their own optimum, so this takes the priors themselves."""
        priors, unknowns = self.best.priors, self.surface.unknowns
        successes, trials = priors.earlier
        density = successes * np.log(values)
        density += -trials * values if unknowns.rates else (trials - successes) * np.log1p(-values)
        for prior, numbers in zip(priors.priors, unknowns.members, strict=True):
            density[numbers] += log_density(prior, values[numbers], unknowns.rates)
        return density
