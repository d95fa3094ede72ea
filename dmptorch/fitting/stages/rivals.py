"""Other optima. A delay can move from the edge into a hidden node to the edge out of it, and fit about as well."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import special

from dmptorch.fitting.laplace import Modes
from dmptorch.fitting.prior import log_density
from dmptorch.fitting.stages.newton import Newton
from dmptorch.kernels.random import Stream, key
from dmptorch.runtime.loop import train

TOLERANCE = 0.1
"""In standard errors, to which optima are found before they are compared."""

_MOST_STARTS = 5  # unless more are asked for
_OPERATIONS = 1e6  # in one sweep of belief propagation, times the further starts
_PER_UNKNOWN = 10  # operations, for the Newton step
_PER_CASCADE = 4  # also where equal cascades are inferred once
_SCATTER = 1.0  # the standard deviation of a start's logarithm
_ITERATIONS = 60  # of each further start
_APART = 3.0  # standard errors of some unknown, from which two optima differ
_TEMPER = 2.0  # divides an optimum's log density, as its width is left out and its value may be Bethe's estimate
_LEAST_WEIGHT = 1e-3


class Optimum(NamedTuple):
    newton: Newton
    others: torch.Tensor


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


class Rivals:
    """Searches from scattered starts, under the priors that the first search learned.

    Args:
        first: at an optimum under belief propagation.
        start: the unknowns from which that search began.
    """

    def __init__(self, first: Newton, start: np.ndarray) -> None:
        self.start = start
        self.starts = 1
        self.optima = [Optimum(first, first.surface.others.read())]

    def search(self, starts: int) -> None:
        """Find the optima from `starts - 1` more starts. Each pair of them lies on opposite sides of the first."""
        first = self.optima[0].newton
        surface = first.surface
        rng = np.random.default_rng(key(surface.problem.seed, Stream.RIVALS))
        deviations = rng.normal(0, _SCATTER, (starts // 2, len(self.start) + len(surface.others)))
        for number in range(starts - 1):
            self._scatter(np.exp((-1) ** number * deviations[number // 2]))
            rival = Newton(surface, replace(first.stopping, max_iterations=_ITERATIONS), first.prior, first.make)
            train(rival.begin(), [])
            rival.priors.follow(first.priors)
            train(rival.maximise(TOLERANCE, final=True), [])
            rival.stopping = first.stopping
            rival.is_resumable = False
            if all(self._differs(rival, known.newton) for known in self.optima):
                self.optima.append(Optimum(rival, surface.others.read()))
        self.starts = starts
        self._go_to(self.optima[0])

    def rank(self) -> Newton:
        """Put the best optimum first, and leave the model there. If the plan can eliminate, that decides."""
        if len(self.optima) == 1:
            return self.optima[0].newton
        surface = self.optima[0].newton.surface
        if surface.plan.corrections and surface.plan.sampler is None:
            found, self.optima = self.optima, []
            for optimum in found:
                self._go_to(optimum)
                train(optimum.newton.eliminate(), [])
                train(optimum.newton.maximise(TOLERANCE, final=True), [])
                if all(self._differs(optimum.newton, known.newton) for known in self.optima):
                    self.optima.append(Optimum(optimum.newton, surface.others.read()))
        first = self.optima[0].newton
        self.densities = np.array([self._log_density(optimum.newton, first) for optimum in self.optima])
        order = np.argsort(-self.densities, kind="stable")
        self.optima = [self.optima[number] for number in order]
        self.densities = self.densities[order]
        self._go_to(self.optima[0])
        return self.optima[0].newton

    def modes(self) -> Modes | None:
        """The optima that are about as good as the best, if there are several."""
        if len(self.optima) == 1:
            return None
        weights = special.softmax(self.densities / _TEMPER)
        kept = np.flatnonzero(weights >= _LEAST_WEIGHT)
        values = np.stack([self.optima[number].newton.point.values for number in kept])
        others = np.stack([self.optima[number].others.numpy() for number in kept])
        return Modes(weights[kept] / weights[kept].sum(), values, others) if len(kept) > 1 else None

    def describe(self) -> list[str]:
        if self.starts == 1:
            return []
        if len(self.optima) == 1:
            return [f"{self.starts} starts led to one optimum"]
        effect = "which widens the error bars" if self.modes() is not None else "too far to matter"
        gap = self.densities[0] - self.densities[1]
        return [f"{self.starts} starts led to {len(self.optima)} optima; the second is {gap:.3g} nats behind, {effect}"]

    def _scatter(self, factors: np.ndarray) -> None:
        first = self.optima[0]
        unknowns, others = first.newton.unknowns, first.newton.surface.others
        of_unknowns, of_others = np.split(factors, [len(self.start)])
        scaled = self.start * of_unknowns if unknowns.rates else -np.expm1(np.log1p(-self.start) * of_unknowns)
        unknowns.write(unknowns.inside(scaled))
        others.write(torch.from_numpy(np.sqrt(of_others)) if first.newton.surface.learns_profile else first.others)

    @staticmethod
    def _go_to(optimum: Optimum) -> None:
        optimum.newton.unknowns.write(optimum.newton.point.values)
        optimum.newton.surface.others.write(optimum.others)

    @staticmethod
    def _differs(one: Newton, two: Newton) -> bool:
        gaps = one.unknowns.angles(one.point.values) - two.unknowns.angles(two.point.values)
        return bool((gaps**2 > _APART**2 * np.minimum(one.variance(), two.variance())).any())

    @staticmethod
    def _log_density(newton: Newton, first: Newton) -> float:
        """Of the posterior. Pseudo-counts suit only their own optimum, so this takes the priors themselves."""
        unknowns, point = newton.unknowns, newton.point
        priors = zip(first.priors.priors, unknowns.members, strict=True)
        density = sum(log_density(prior, point.values[numbers], unknowns.rates).sum() for prior, numbers in priors)
        successes, trials = first.priors.earlier
        rest = -trials * point.values if unknowns.rates else (trials - successes) * np.log1p(-point.values)
        return float(point.posterior.log_likelihood + density + successes @ np.log(point.values) + rest.sum())
