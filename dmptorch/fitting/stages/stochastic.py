"""Stochastic approximation: noisy Newton steps on chains of the unknown times, and the mean of the points visited."""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple

import numpy as np
import torch

from dmptorch.fitting.stages.newton import Newton
from dmptorch.inference.plan import Plan
from dmptorch.inference.posterior import Query
from dmptorch.kernels.random import Stream, key
from dmptorch.runtime.loop import Step

# Distances are in standard errors. The values were tuned on `scripts/benchmark.py default`.
_ROUNDS = 24  # of Gibbs sampling, repeated once unless good and twice if poor; the first quarter is burn-in
_SAMPLED_STEPS = 6e8  # operations, over those rounds
_SWEEPS = (4, 200)  # the fewest and the most in a round
_GOOD_SAMPLE = 0.3  # the distance that sampling leaves
_POOR_SAMPLE = 1.2
_DRIFTING = 0.4  # the distance that it leaves in a shared parameter, from which that may still be moving along a ridge
_MOST_ROUNDS = 192  # while one is
_FEWEST_ROUNDS = 16  # after which sampling may already stop
_EARLY_SAMPLE = 0.25  # the distance at which it then does, which adds 3% to an error
_MANY_PARAMETERS = 100  # from which so few rounds tell that distance well
_GAIN = 0.45  # the share of a noisy Newton step that is taken
_MOMENTUM = 0.75  # the share of the last step that is repeated, which speeds up the directions that damping slows
_LEAST_DAMPING = 0.08  # below which the guide's curvature is too rough, and the steps oscillate
_STALE = 1.0  # the distance from which belief propagation gives the curvature anew
_SAME_CURVATURE = 0.5  # the distance within which its differences are not taken again at the end
_LATE_REFITS = (2, 5)  # the rounds of burn-in in which the prior is refitted


class Sampled(NamedTuple):
    variance: np.ndarray | float  # of each parameter's angle, that sampling left
    note: str | None
    failure: str | None


class _Error(NamedTuple):
    """That sampling has left so far. The last two are in standard errors."""

    variance: np.ndarray  # of each parameter's angle
    typical: float
    of_shared: float  # the largest of a shared parameter

    @property
    def rounds_wanted(self) -> int:
        """In all."""
        if self.of_shared > _DRIFTING:
            return _MOST_ROUNDS
        if self.typical <= _GOOD_SAMPLE:
            return _FEWEST_ROUNDS
        return _ROUNDS * (2 if self.typical <= _POOR_SAMPLE else 3)


class StochasticApproximation:
    """Removes the bias of belief propagation from an optimum of `newton`, with the plans' samplers."""

    def __init__(self, newton: Newton, sweeps: int | None) -> None:
        self.newton = newton
        cost = newton.surface.likelihood.sampling_cost
        self.sweeps = int(sweeps or np.clip(_SAMPLED_STEPS / _ROUNDS / max(cost, 1), *_SWEEPS))
        self.velocity = np.zeros(len(newton.parameters))
        self.visited: list[np.ndarray] = []  # each place, followed by the other parameters

    def steps(self) -> Generator[Step, None, Sampled]:
        newton, visited = self.newton, self.visited
        parameters, surface = newton.parameters, newton.surface
        if not len(parameters) + len(parameters.others):
            return Sampled(0.0, None, None)
        newton.scoring.forget()
        newton.is_resumable = False
        left: _Error | None = None
        if newton.scoring.steps_need_differences and newton.scoring.secants is None:
            newton.scoring.measure(newton.point)
        guide, place = newton.point, newton.point.place
        while newton.has_iterations_left and len(visited) < (_ROUNDS if left is None else left.rounds_wanted):
            if visited and len(visited) % (_ROUNDS // 2) == 0 and self._distance(guide.place, place) > _STALE:
                guide = surface.at(place, Plan.approximate)
            newton.point = surface.near(guide, place, Plan.counted, self._query())
            newton.iterations += 1
            yield newton.step()
            place = self._moved()
            visited.append(np.append(place, parameters.others.read().numpy()))
            if len(visited) % _ROUNDS == 0:
                left = self._error()
            elif len(visited) == _FEWEST_ROUNDS and len(parameters) >= _MANY_PARAMETERS:
                early = self._error()
                left = early if early.typical <= _EARLY_SAMPLE else None
        if left is None:
            return Sampled(0.0, None, f"sampling had only {len(visited)} of its {_ROUNDS} rounds; raise max_iterations")
        place, others = np.split(self._settled.mean(axis=0), [len(parameters)])
        parameters.others.write(torch.from_numpy(others))
        self._rest_at(place)
        yield newton.step()
        error = max(left.typical, left.of_shared)
        summary = f"{len(visited) * self.sweeps:,} Gibbs sweeps left an error of {error:.2f} standard errors"
        failure = f"{summary}; raise sweeps above {self.sweeps}" if error > _POOR_SAMPLE else None
        return Sampled(left.variance, f"{summary}, which the error bars include", failure)

    def _error(self) -> _Error:
        """From the gap between the means of the two halves of the places after burn-in.

        Noise alone would leave a quarter of its square in the mean of all. Half allows for a drift that has not ended.
        """
        parameters = self.newton.parameters
        early, late = (half.mean(axis=0)[: len(parameters)] for half in np.array_split(self._settled, 2))
        variance = (parameters.angles(late) - parameters.angles(early)) ** 2 / 2
        squares = variance / self.newton.variance()
        typical = float(np.mean(squares)) ** 0.5 if len(parameters) else 0.0
        return _Error(variance, typical, float(squares[parameters.shared].max(initial=0)) ** 0.5)

    @property
    def _settled(self) -> np.ndarray:
        return np.stack(self.visited[max(len(self.visited), _ROUNDS) // 4 :])

    def _moved(self) -> np.ndarray:
        newton = self.newton
        scoring, parameters, place = newton.scoring, newton.parameters, newton.point.place
        newton.move_others()
        if len(self.visited) in _LATE_REFITS and newton.priors.learned:  # belief propagation biased the prior too
            newton.priors.update(scoring.counts(newton.point, newton.variance(), place), newton.point, refit=True)
        # The noise of a score is that of the missing information, over the number of sweeps.
        damped = scoring.metric(newton.point, max(1 / self.sweeps, _LEAST_DAMPING))
        moved = parameters.moved(place, _GAIN * scoring.direction(newton.point, damped) + _MOMENTUM * self.velocity)
        self.velocity = parameters.angles(moved) - parameters.angles(place)
        return moved

    def _distance(self, one: np.ndarray, two: np.ndarray) -> float:
        """Infinite if other parameters move too."""
        parameters = self.newton.parameters
        if len(parameters.others):
            return np.inf
        return float(np.mean((parameters.angles(one) - parameters.angles(two)) ** 2 / self.newton.variance())) ** 0.5

    def _query(self) -> Query:
        """For the counts of one round."""
        problem = self.newton.surface.problem
        chain_key = key(problem.seed, Stream.GIBBS, len(self.visited), *[problem.team.rank] * (problem.team.size > 1))
        return Query(key=chain_key, sweeps=self.sweeps)

    def _rest_at(self, place: np.ndarray) -> None:
        """Belief propagation supplies the curvature there. Its own slope is a bias, as the true one is zero."""
        newton = self.newton
        values = newton.parameters.values
        point = newton.surface.at(place, Plan.approximate)
        of_prior = newton.scoring.gradient(point) - point.score
        true_score = -of_prior[: len(values)]  # at the optimum it cancels the prior's slope
        newton.point = point._replace(information=values.information(values.score_map(), point.posterior, true_score))
        newton.scoring.measure(newton.point, unless_within=_SAME_CURVATURE)
