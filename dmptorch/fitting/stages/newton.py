"""Newton steps from one start to one optimum, while the priors are learned."""

from __future__ import annotations

import numpy as np
import torch

from dmptorch.fitting.covariance import Covariance
from dmptorch.fitting.descent import MakeOptimizer, Stopping
from dmptorch.fitting.empirical_bayes import EmpiricalBayes, PriorOption
from dmptorch.fitting.fisher_scoring import FisherScoring, expected_log_likelihood, maximise_expected
from dmptorch.fitting.likelihood import Infer
from dmptorch.fitting.sources import common_chance, departs
from dmptorch.fitting.surface import Point, Surface
from dmptorch.inference.plan import Plan
from dmptorch.runtime.loop import State, Step, Steps

# The schedule. Distances are in standard errors. The values were tuned on `scripts/benchmark.py default`.
_PLAIN_STEPS = 2  # of EM: far from the optimum, products of scores overstate the curvature
_UNDAMPED = 1e-5  # the damping below which a step is a plain Newton step
_LEAST_DAMPING_AFTER_FAILURE = 1e-3
_DAMPING_GROWTH = 6  # after a failed step; a good one halves it
_NEGLIGIBLE_LOSS = 1e-3  # nats
_STRAGGLER_SLACK = 10  # times the tolerance
_SHARED_WITHIN = 1.0  # that each shared parameter must come, whatever the tolerance
_REFIT_WITHIN = 0.5  # the distance from the optimum at which the prior is refitted
_REFIT_EVERY = 3  # iterations, if that distance is not reached
_WITHIN_REACH = 5.0  # the distance beyond which steps are cut short, so that the counts say little
_PATIENCE_WHEN_FAR = 3  # times as many iterations pass between refits there
_SETTLED_PRIOR = 0.1  # the distance by which refitting it still moves the couplings
_PATIENCE = 12  # iterations without a refit, after which a correction takes over anyway
_MEASURE_EVERY = 5  # iterations, or as many as the differences cost
_SAME_CURVATURE = 0.2  # the distance within which they are not taken again
_POLISHES = 6  # new differences at the optimum, at most
_NO_PRIOR = 1e-4  # the weight of the weights' priors in a fit that is to have none, which keeps them finite


class Newton:
    """One search. It begins at the parameters that the model holds, under belief propagation.

    Attributes:
        of_sources: a prior that holds hidden nodes to the visible ones' chance of being a source. Left free, their
            chances would take up the bias of belief propagation.
        is_exact: whether elimination has taken over.
        is_resumable: whether its steps offer their state to a checkpoint.
    """

    def __init__(self, surface: Surface, stopping: Stopping, prior: PriorOption, make: MakeOptimizer | None) -> None:
        self.surface = surface
        self.stopping = stopping
        self.prior = prior
        self.make = make
        self.parameters = surface.parameters
        self.scoring = FisherScoring(surface, _NO_PRIOR if prior is None else 1.0)
        self.of_sources = None if prior is None or surface.likelihood.is_exact else common_chance(surface.problem)
        self.iterations = 0
        self.since_refit = 0
        self.is_exact = False
        self.is_resumable = True

    def begin(self, resumed: State | None = None) -> Steps:
        surface = self.surface
        place = self.parameters.read()
        if resumed is not None:
            self.is_exact, self.since_refit, self.iterations = resumed["progress"]
            self.is_exact &= not surface.likelihood.samplers
            place = resumed["values"].numpy()
            self.parameters.others.write(resumed["others"])
        self.point = surface.at(place, self.infer)
        self.priors = EmpiricalBayes(self.scoring, self.point, self.prior, surface.problem.earlier, self.of_sources)
        if resumed is None:
            yield self.step()
        else:
            self.scoring.load(resumed["scoring"])
            self.priors.load(resumed["priors"])
        return None

    def eliminate(self) -> Steps:
        """Go over from belief propagation to the plan's eliminations."""
        if not self.is_exact:
            self.scoring.forget()
            self.is_exact = True
            self.since_refit = 0
            self.point = self.surface.at(self.point.place, self.infer)
            yield self.step()
        return None

    @property
    def infer(self) -> Infer:
        return Plan.infer if self.is_exact else Plan.approximate

    @property
    def has_iterations_left(self) -> bool:
        return self.iterations < self.stopping.max_iterations

    def variance(self) -> np.ndarray:
        """Of each parameter's angle."""
        return self.scoring.covariance(self.point).variance

    def step(self) -> Step:
        parameters, posterior = self.parameters, self.point.posterior
        gradient = self.scoring.gradient(self.point)
        if len(parameters.others):
            _, slope = parameters.others.differentiate(lambda: [expected_log_likelihood(parameters, posterior)])
            gradient = np.append(gradient, slope.numpy())
        state = self._state if self.is_resumable else None
        return Step(-posterior.log_likelihood, float(np.linalg.norm(gradient)), state)

    def maximise(self, tolerance: float, final: bool) -> Steps:
        """Step until the tolerance is met. Unless `final`, a better inference follows, so a stall is no failure."""
        scoring, priors, parameters = self.scoring, self.priors, self.parameters
        while True:
            point = self.point
            metric = scoring.metric(point)
            step = scoring.direction(point, metric)
            target = parameters.moved(point.place, step)
            distance = self._distance(point.place, target, metric.variance)
            distance /= parameters.weights.trusted_share(parameters.split(point.place)[1], parameters.split(step)[1])
            if self.has_iterations_left and (moved := self.move_others()):
                distance = max(distance, moved)
                point = self.point = self.surface.at(point.place, self.infer)
            near_optimum = distance <= max(tolerance, _REFIT_WITHIN)
            is_within_reach = distance <= _WITHIN_REACH
            overdue = self.since_refit >= _REFIT_EVERY * (1 if is_within_reach else _PATIENCE_WHEN_FAR)
            refit_prior = priors.is_learning and (near_optimum or overdue)
            changed = priors.update(self._counts(metric), point, refit=refit_prior)
            if changed:
                after = parameters.moved(point.place, scoring.direction(point, metric))
                change = self._distance(target, after, metric.variance)
                if refit_prior and is_within_reach and change <= max(tolerance, _SETTLED_PRIOR):
                    priors.stop_learning()
                distance = max(distance, change)
            if distance <= tolerance and not priors.is_learning and self._are_shared_close(target, metric.variance):
                return None
            if not self.has_iterations_left or (not final and self.since_refit >= _PATIENCE):
                return self.stopping.exhausted(distance, "the step that is left, in standard errors,")
            self.iterations += 1
            self.since_refit = 0 if refit_prior else self.since_refit + 1
            if len(parameters):
                self._step_once(metric if scoring.damping < _UNDAMPED and not changed else None)
            if scoring.steps_need_differences and self.iterations % max(_MEASURE_EVERY, len(scoring.measured)) == 0:
                scoring.measure(self.point)
            yield self.step()

    def polish(self, tolerance: float) -> Steps:
        """At an optimum, go on with the curvature that only differences give, until that moves nothing either."""
        self.is_resumable = False
        for _ in range(_POLISHES):
            before = self.iterations
            self.scoring.measure(self.point, unless_within=_SAME_CURVATURE)
            if self.scoring.secants is None:
                break
            self.scoring.damping = min(self.scoring.damping, _LEAST_DAMPING_AFTER_FAILURE)
            if failure := (yield from self.maximise(tolerance, final=True)):
                return failure
            if self.iterations == before:
                break
        return None

    def release_sources(self) -> bool:
        """Learn the hidden nodes' chances of being a source after all, if the data demand it."""
        if self.of_sources is None:
            return False
        counts = self.scoring.counts(self.point, self.variance(), self.point.place)
        numbers = self.parameters.values.members["sources"]
        hidden = numbers[self.surface.problem.data.hidden] if len(numbers) > 1 else numbers
        if not len(hidden) or not departs(float(np.mean(self.of_sources.mean)), counts[0, hidden], counts[1, hidden]):
            return False
        self.of_sources = None
        self.is_resumable = False
        self.scoring.forget()
        self.priors.release_sources(counts, self.point)
        return True

    def take_last_step(self) -> Step:
        """The step that is left is too short to change the information, so it needs no evaluation."""
        scoring, point = self.scoring, self.point
        place = self.parameters.moved(point.place, scoring.direction(point, scoring.metric(point)))
        self.point = point._replace(place=place)
        self.parameters.write(place)
        self.is_resumable = False
        return self.step()

    def move_others(self) -> float:
        """A plain M-step for `Parameters.others`. Returns its length, as `_distance` does."""
        if not len(self.parameters.others):
            return 0.0
        gain = maximise_expected(self.parameters, self.point.posterior, self.make)
        return (2 * gain) ** 0.5 / _STRAGGLER_SLACK

    def _state(self) -> State:
        return {
            "progress": (self.is_exact, self.since_refit, self.iterations),
            "values": torch.from_numpy(self.point.place),
            "others": self.parameters.others.read(),
            "scoring": self.scoring.state(),
            "priors": self.priors.state(),
            "sources_are_given": self.surface.problem.law == "given",
        }

    def _counts(self, metric: Covariance) -> np.ndarray:
        """What the data say of each value. A plain Newton step takes out what the present prior put in."""
        scoring, point = self.scoring, self.point
        plain = self.parameters.moved(point.place, metric.times(scoring.gradient(point)))
        return scoring.counts(point, metric.variance, plain)

    def _step_once(self, metric: Covariance | None) -> None:
        scoring, point = self.scoring, self.point
        step = scoring.direction(point, metric or scoring.metric(point, scoring.damping)) / max(scoring.damping, 1.0)
        trial = self.surface.at(self.parameters.moved(point.place, step), self.infer)
        if self._is_better(trial):
            scoring.remember(point, trial)
            self.point = trial
            if self.iterations > _PLAIN_STEPS or scoring.damping > 1:
                scoring.damping /= 2
        else:
            scoring.forget()
            # A step of EM cannot fail for plain values, but a step of Fisher scoring can for weights.
            most = 2 * max(scoring.damping, 0.5) if self.parameters.weights.dense else 1.0
            scoring.damping = min(max(_DAMPING_GROWTH * scoring.damping, _LEAST_DAMPING_AFTER_FAILURE), most)
            self.parameters.write(point.place)

    def _is_better(self, trial: Point) -> bool:
        """Messages that did not settle make the value noisy, so the slopes at both ends can vouch for a step too."""
        scoring, angles = self.scoring, self.parameters.angles
        gain = scoring.objective(trial) - scoring.objective(self.point)
        moved = angles(trial.place) - angles(self.point.place)
        by_slopes = (scoring.gradient(trial) + scoring.gradient(self.point)) @ moved
        return gain > -_NEGLIGIBLE_LOSS or (by_slopes > 0 and gain > -1 - trial.posterior.unsettled)

    def _are_shared_close(self, target: np.ndarray, variance: np.ndarray) -> bool:
        """Among many couplings, `_distance` would hardly notice one shared parameter that is still far off."""
        parameters = self.parameters
        gap = np.abs(parameters.angles(target) - parameters.angles(self.point.place)) / np.sqrt(variance)
        return bool((gap[parameters.shared] <= _SHARED_WITHIN).all())

    def _distance(self, place: np.ndarray, target: np.ndarray, variance: np.ndarray) -> float:
        if not len(place):
            return 0.0
        gap = np.abs(self.parameters.angles(target) - self.parameters.angles(place)) / np.sqrt(variance)
        return max(float(np.sqrt(np.mean(gap**2))), Stopping.size(torch.from_numpy(gap)) / _STRAGGLER_SLACK)
