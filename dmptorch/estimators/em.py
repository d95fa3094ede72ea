"""Inference inside each cascade, with a learned prior."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch

from dmptorch.data.errors import InputError, whole
from dmptorch.estimators.method import Method
from dmptorch.estimators.problem import Problem
from dmptorch.inference import uncertainty
from dmptorch.inference.evidence import Evidence
from dmptorch.inference.expectation import Expectation
from dmptorch.inference.prior import Prior
from dmptorch.kernels.jit import torch_on_one_thread
from dmptorch.kernels.ledger import Scoring
from dmptorch.kernels.random import key
from dmptorch.training.descent import Stopping
from dmptorch.training.empirical_bayes import Teacher
from dmptorch.training.loop import State, Step, Steps
from dmptorch.training.scoring import Climber, Point, maximise_expected

_PLAIN_STEPS = 2  # of EM: far from the optimum, products of scores overstate the curvature
_SETTLED_PRIOR = 0.1  # standard errors by which learning it again still moves the couplings
_HANDOVER = {False: 0.3, True: 1.5}  # standard errors left when elimination, or sampling, takes over
_ROUNDS = 24  # of Gibbs sampling, repeated once unless good and twice if poor; the first quarter is burn-in
_SAMPLED_STEPS = 9e8  # of a port, over those rounds
_GOOD_SAMPLE, _POOR_SAMPLE = 0.5, 1.0  # standard errors
_GAIN = 0.7
_LATE_LESSONS = (2, 5)  # the rounds of burn-in in which the prior is learned again


@dataclass(frozen=True, kw_only=True)
class EM(Method):
    """Infers the unknown times of each cascade, and gives each coupling's posterior mean.

    It has converged when the step that is left is below `tolerance` standard errors in the root mean square, and
    below ten times that for all but one coupling in a thousand.

    Args:
        prior: `"learned"` from the data, a `Prior`, or `None` for maximum likelihood.
        refine: whether to remove the bias of belief propagation on loops, by exact elimination or Gibbs sampling.
        sweeps: Gibbs sweeps in a round; by default as many as take a few seconds in all.
    """

    prior: Prior | Literal["learned"] | None = "learned"
    refine: bool = True
    sweeps: int | None = None

    _name = "em"
    _default_stopping = Stopping(0.03, 300)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.prior, Prior | None) and self.prior != "learned":
            raise InputError(f"prior is {self.prior!r}; give 'learned', None, or dt.Prior(mean, strength)")
        if self.sweeps is not None:
            whole("sweeps", self.sweeps, 1)

    def _steps(self, problem: Problem) -> Steps:
        problem.need_local_likelihood(self.name)
        if isinstance(self.prior, Prior) and not problem.model.continuous and np.max(self.prior.mean) >= 1:
            raise InputError(f"the prior's mean is {self.prior.mean}; give a probability below 1")
        return _Fit(self, problem, problem.expectation(self.refine)).steps()


class _Fit:
    def __init__(self, method: EM, problem: Problem, expectation: Expectation) -> None:
        self.method, self.problem, self.expectation = method, problem, expectation
        self.unknowns = unknowns = problem.unknowns()
        self.climber, self.left = Climber(unknowns), method._stopping.max_iterations
        self.others = problem.variables(without=unknowns.modules, summed=False)
        self.noise = np.zeros(len(unknowns))  # the variance that sampling adds
        self.is_exact, self.waited = False, 0  # whether elimination has taken over; iterations since the last lesson

    def steps(self) -> Steps:
        with torch_on_one_thread():
            return (yield from self._stages())

    def _stages(self) -> Steps:
        expectation, tolerance, resumed = self.expectation, self.method._stopping.tolerance, self.problem.resumed
        rough, values, failure = expectation.loopy is not None, self.unknowns.read(), None
        if resumed is not None:
            (self.is_exact, self.waited, used), values = resumed["progress"], resumed["values"].numpy()
            self.left -= used
            self.others.write(resumed["others"])
        self.point = self._evaluate(values, expectation.exact if self.is_exact else expectation.evidence)
        self.teacher = Teacher(self.climber, self.point, self.method.prior, self.problem.earlier)
        if resumed is None:
            yield self._step()
        else:
            self.climber.load(resumed["climber"])
            self.teacher.load(resumed["teacher"])
        if not self.is_exact:
            handover = max(tolerance, _HANDOVER[expectation.needs_sampling])
            failure = yield from self._climb(expectation.evidence, handover if rough else tolerance, rough)
        if expectation.needs_sampling:
            failure = yield from self._sample()
        elif rough:
            if not self.is_exact:
                self.climber.pairs.clear()
                self.is_exact, self.waited, self.point = True, 0, self._evaluate(self.point.values, expectation.exact)
                yield self._step()
            failure = yield from self._climb(expectation.exact, tolerance, False)
        self._report()
        return failure

    def _state(self) -> State:
        return {
            "progress": (self.is_exact, self.waited, self.method._stopping.max_iterations - self.left),
            "values": torch.from_numpy(self.point.values),
            "others": self.others.read(),
            "climber": self.climber.state(),
            "teacher": self.teacher.state(),
        }

    def _evaluate(self, values: np.ndarray, infer: Callable[[Scoring], Evidence]) -> Point:
        self.unknowns.write(values)
        scoring = self.unknowns.scoring()
        evidence = infer(scoring)
        return Point(values, evidence, self.unknowns.information(scoring, evidence))

    def _climb(self, infer: Callable[[Scoring], Evidence], tolerance: float, rough: bool) -> Steps:
        """Step until the tolerance is met. If `rough`, a better inference follows, so a stall is no failure."""
        climber = self.climber
        while True:
            point, inverse = self.point, climber.inverse(self.point)
            variance, step = inverse[self.unknowns.blocks.diagonal], climber.direction(point, inverse)
            target = climber.moved(point.values, step)
            distance = self._distance(point.values, target, variance)
            if self.left > 0 and (moved := self._move_others()):
                distance = max(distance, moved)
                point = self.point = self._evaluate(self.unknowns.read(), infer)
            due = self.teacher.is_learning and (distance <= max(tolerance, 0.5) or self.waited >= 3)
            changed = self.teacher.revise(self._counts(inverse), learn=due)
            if changed:
                after = climber.moved(point.values, climber.direction(point, inverse))
                change = self._distance(target, after, variance)
                if due and change <= max(tolerance, _SETTLED_PRIOR):
                    self.teacher.stop_learning()
                distance = max(distance, change)
            if distance <= tolerance and not self.teacher.is_learning:
                return None
            if self.left <= 0 or (rough and self.waited >= 12):
                return self.method._stopping.exhausted(distance, "the step that is left, in standard errors,")
            self.left, self.waited = self.left - 1, 0 if due else self.waited + 1
            if len(self.unknowns):
                self._step_once(infer, inverse if climber.damping < 1e-5 and not changed else None)
            yield self._step()

    def _counts(self, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the data say of each unknown. A plain Newton step takes out what the present prior put in."""
        climber, point, blocks = self.climber, self.point, self.unknowns.blocks
        plain = climber.moved(point.values, blocks.times(inverse, climber.gradient(point)))
        return climber.counts(point, inverse[blocks.diagonal], plain)

    def _step_once(self, infer: Callable[[Scoring], Evidence], inverse: np.ndarray | None) -> None:
        climber, point = self.climber, self.point
        inverse = climber.inverse(point, climber.damping) if inverse is None else inverse
        trial = self._evaluate(climber.moved(point.values, climber.direction(point, inverse)), infer)
        if self._is_better(trial):
            climber.remember(point, trial)
            self.point = trial
            climber.damping /= 2 if self.method._stopping.max_iterations - self.left > _PLAIN_STEPS else 1
        else:
            climber.pairs.clear()
            climber.damping = min(max(6 * climber.damping, 1e-3), 1.0)
            self.unknowns.write(point.values)

    def _is_better(self, trial: Point) -> bool:
        """Messages that did not settle make the value noisy, so the slopes at both ends can vouch for a step too."""
        climber, angles = self.climber, self.unknowns.angles
        gain = climber.objective(trial) - climber.objective(self.point)
        by_slopes = (climber.gradient(trial) + climber.gradient(self.point)) @ (
            angles(trial.values) - angles(self.point.values)
        )
        return gain > -1e-3 or (by_slopes > 0 and gain > -1 - trial.evidence.unsettled)

    def _distance(self, values: np.ndarray, target: np.ndarray, variance: np.ndarray) -> float:
        gap = np.abs(self.unknowns.angles(target) - self.unknowns.angles(values)) / np.sqrt(variance)
        return max(float(np.sqrt(np.mean(gap**2))), Stopping.size(torch.from_numpy(gap)) / 10) if len(gap) else 0.0

    def _step(self, resumable: bool = True) -> Step:
        norm = float(np.linalg.norm(self.climber.gradient(self.point)))
        return Step(-self.point.evidence.value, norm, self._state if resumable else None)

    def _move_others(self) -> float:
        """A plain M-step for the parameters that are not unknowns. Returns its length, as `_distance` does."""
        if not len(self.others.index):
            return 0.0
        return (
            2 * maximise_expected(self.climber, self.point.evidence, self.others, self.method.optimizer)
        ) ** 0.5 / 10

    def _sample(self) -> Steps:
        """Stochastic approximation: noisy Newton steps on chains that persist, and the mean of the points visited."""
        climber, expectation, engine = self.climber, self.expectation, self.expectation.loopy
        assert engine is not None
        if not len(self.unknowns) + len(self.others.index):
            return None
        sweeps = int(
            self.method.sweeps or np.clip(_SAMPLED_STEPS / _ROUNDS / self.problem.team.sum(engine.cost), 4, 200)
        )
        climber.pairs.clear()
        visited, error, values, rough = list[np.ndarray](), np.inf, self.point.values, list[Evidence]()

        def infer(scoring: Scoring) -> Evidence:
            if len(visited) % (_ROUNDS // 2) == 0:
                rough[:] = [engine.propagate(self.problem.model._law(), scoring)]
            return expectation.sampled(scoring, key(self.problem.seed, 3, len(visited)), sweeps, rough[0])

        while self.left > 0 and error > _GOOD_SAMPLE and len(visited) < (2 + (error > _POOR_SAMPLE)) * _ROUNDS:
            self.point, self.left = self._evaluate(values, infer), self.left - 1
            yield self._step(resumable=False)
            self._move_others()
            values = self.unknowns.read()
            if len(visited) in _LATE_LESSONS and any(self.teacher.learned):  # belief propagation biased the prior too
                variance = climber.inverse(self.point)[self.unknowns.blocks.diagonal]
                self.teacher.revise(climber.counts(self.point, variance, values), learn=True)
            # The noise of a score is that of the missing information, over the number of sweeps.
            damped = climber.inverse(self.point, 1 / sweeps)
            values = climber.moved(values, _GAIN * climber.direction(self.point, damped))
            visited.append(values)
            if len(visited) % _ROUNDS == 0:
                early, late = (half.mean(axis=0) for half in np.array_split(visited[len(visited) // 4 :], 2))
                self.noise = (self.unknowns.angles(late) - self.unknowns.angles(early)) ** 2 / 4
                error = float(np.mean(self.noise / climber.inverse(self.point)[self.unknowns.blocks.diagonal])) ** 0.5
        if len(visited) < _ROUNDS:
            return f"sampling had only {len(visited)} of its {_ROUNDS} rounds; raise max_iterations"
        self.point = self._evaluate(np.mean(visited[len(visited) // 4 :], axis=0), expectation.evidence)
        yield self._step(resumable=False)
        summary = f"{len(visited) * sweeps:,} Gibbs sweeps left an error of {error:.2f} standard errors"
        self.problem.notes.append(f"{summary}, which the error bars include")
        return f"{summary}; raise sweeps above {sweeps}" if error > _POOR_SAMPLE else None

    def _report(self) -> None:
        point, problem = self.point, self.problem
        self.unknowns.write(point.values)
        if point.evidence.unsettled > 0.05 * problem.num_cascades and self.expectation.loopy is None:
            problem.cautions.append(
                f"belief propagation did not settle in up to {int(point.evidence.unsettled):,} cascades, "
                "so the estimates may be biased"
            )
        if point.evidence.uncaused > 0.5:
            problem.cautions.append(
                f"nothing in the model can have caused about {point.evidence.uncaused:,.0f} activations; "
                "give it a background rate"
            )
        if problem.model.couplings not in self.unknowns.modules:
            return
        variance = self.climber.inverse(point)[self.unknowns.blocks.diagonal] + self.noise
        successes, trials = self.climber.counts(point, variance, point.values) + self.teacher.earlier
        prior = self.teacher.priors[0]
        if self.method.prior is None:
            prior = uncertainty.noncommittal(point.values, self.unknowns.rates)
        elif self.method.prior == "learned":
            problem.notes.append(f"the learned prior is {prior}")
        problem.assess(self.unknowns, point.information, point.values, successes, trials, prior)
