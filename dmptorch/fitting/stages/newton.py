"""Newton steps from one start to one optimum, while the priors are learned."""

from __future__ import annotations

import numpy as np
import torch

from dmptorch.fitting.descent import MakeOptimizer, Stopping
from dmptorch.fitting.empirical_bayes import EmpiricalBayes, PriorOption
from dmptorch.fitting.fisher_scoring import FisherScoring, maximise_expected
from dmptorch.fitting.sources import common_chance, departs
from dmptorch.fitting.surface import Infer, Point, Surface
from dmptorch.runtime.loop import State, Step, Steps

# The schedule. Distances are in standard errors. The values were tuned on `scripts/benchmark.py default`.
_PLAIN_STEPS = 2  # of EM: far from the optimum, products of scores overstate the curvature
_UNDAMPED = 1e-5  # the damping below which a step is a plain Newton step
_LEAST_DAMPING_AFTER_FAILURE = 1e-3
_DAMPING_GROWTH = 6  # after a failed step; a good one halves it
_NEGLIGIBLE_LOSS = 1e-3  # nats
_STRAGGLER_SLACK = 10  # times the tolerance
_REFIT_WITHIN = 0.5  # the distance from the optimum at which the prior is refitted
_REFIT_EVERY = 3  # iterations, if that distance is not reached
_WITHIN_REACH = 5.0  # the distance beyond which steps are cut short, so that the counts say little
_PATIENCE_WHEN_FAR = 3  # times as many iterations pass between refits there
_SETTLED_PRIOR = 0.1  # the distance by which refitting it still moves the couplings
_PATIENCE = 12  # iterations without a refit, after which a correction takes over anyway
_POLISHES = 6  # joint steps with the other parameters, or new differences, at most
_JOINT_SHARES = (1.0, 0.4, 0.1)  # of a joint step, which are tried in turn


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
        self.unknowns = surface.unknowns
        self.scoring = FisherScoring(self.unknowns)
        self.of_sources = None if prior is None or surface.plan.is_exact else common_chance(surface.problem)
        self.iterations = 0
        self.since_refit = 0
        self.is_exact = False
        self.is_resumable = True

    def begin(self, resumed: State | None = None) -> Steps:
        surface = self.surface
        values = self.unknowns.read()
        if resumed is not None:
            self.is_exact, self.since_refit, self.iterations = resumed["progress"]
            self.is_exact &= surface.plan.sampler is None
            values = resumed["values"].numpy()
            surface.others.write(resumed["others"])
        self.point = surface.at(values, self.infer)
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
            self.point = self.surface.at(self.point.values, self.infer)
            yield self.step()
        return None

    @property
    def infer(self) -> Infer:
        return self.surface.plan.infer if self.is_exact else self.surface.plan.approximate

    @property
    def has_iterations_left(self) -> bool:
        return self.iterations < self.stopping.max_iterations

    def variance(self) -> np.ndarray:
        """Of each unknown's angle, with all else that is learned taken as known."""
        return self.scoring.inverse(self.point)[self.unknowns.blocks.diagonal]

    def step(self) -> Step:
        posterior = self.point.posterior
        gradient = np.append(self.scoring.gradient(self.point), self.surface.slope_of_others(posterior))
        return Step(
            -posterior.log_likelihood, float(np.linalg.norm(gradient)), self._state if self.is_resumable else None
        )

    def maximise(self, tolerance: float, final: bool) -> Steps:
        """Step until the tolerance is met. Unless `final`, a better inference follows, so a stall is no failure."""
        scoring, priors = self.scoring, self.priors
        while True:
            point = self.point
            inverse = scoring.inverse(point)
            variance = inverse[self.unknowns.blocks.diagonal]
            step = scoring.direction(point, inverse)
            target = scoring.moved(point.values, step)
            distance = self._distance(point.values, target, variance)
            if self.has_iterations_left and (moved := self.move_others()):
                distance = max(distance, moved)
                point = self.point = self.surface.at(self.unknowns.read(), self.infer)
            near_optimum = distance <= max(tolerance, _REFIT_WITHIN)
            is_within_reach = distance <= _WITHIN_REACH
            overdue = self.since_refit >= _REFIT_EVERY * (1 if is_within_reach else _PATIENCE_WHEN_FAR)
            refit_prior = priors.is_learning and (near_optimum or overdue)
            changed = priors.update(self._counts(inverse), point, refit=refit_prior)
            if changed:
                after = scoring.moved(point.values, scoring.direction(point, inverse))
                change = self._distance(target, after, variance)
                if refit_prior and is_within_reach and change <= max(tolerance, _SETTLED_PRIOR):
                    priors.stop_learning()
                distance = max(distance, change)
            if distance <= tolerance and not priors.is_learning:
                return None
            if not self.has_iterations_left or (not final and self.since_refit >= _PATIENCE):
                return self.stopping.exhausted(distance, "the step that is left, in standard errors,")
            self.iterations += 1
            self.since_refit = 0 if refit_prior else self.since_refit + 1
            if len(self.unknowns):
                self._step_once(inverse if scoring.damping < _UNDAMPED and not changed else None)
            yield self.step()

    def polish(self, tolerance: float) -> Steps:
        """At an optimum, go on with the curvature that only differences give, until that moves nothing either."""
        if not (self.unknowns.is_differenced or self.surface.has_border):
            return None
        self.is_resumable = False
        for _ in range(_POLISHES):
            before = self.iterations
            self.point = self.surface.refresh(self.point)
            if self.has_iterations_left and self._step_jointly(_STRAGGLER_SLACK * tolerance):
                self.iterations += 1
                yield self.step()
            if failure := (yield from self.maximise(tolerance, final=True)):
                return failure
            if self.iterations == before:
                break
        return None

    def release_sources(self) -> bool:
        """Learn the hidden nodes' chances of being a source after all, if the data demand it."""
        if self.of_sources is None:
            return False
        counts = self.scoring.counts(self.point, self.variance(), self.point.values)
        numbers = self.unknowns.members[-1]
        hidden = numbers[self.surface.problem.data.hidden] if len(numbers) > 1 else numbers
        if not departs(float(np.mean(self.of_sources.mean)), counts[0, hidden], counts[1, hidden]):
            return False
        self.of_sources = None
        self.is_resumable = False
        self.scoring.forget()
        self.priors.release_sources(counts, self.point)
        return True

    def take_last_step(self) -> Step:
        """The step that is left is too short to change the information, so it needs no evaluation."""
        scoring, point = self.scoring, self.point
        self.point = point._replace(
            values=scoring.moved(point.values, scoring.direction(point, scoring.inverse(point)))
        )
        self.unknowns.write(self.point.values)
        self.is_resumable = False
        return self.step()

    def move_others(self) -> float:
        """A plain M-step for the parameters that are not unknowns. Returns its length, as `_distance` does."""
        if not len(self.surface.others):
            return 0.0
        gain = maximise_expected(self.scoring, self.point.posterior, self.surface.others, self.make)
        return (2 * gain) ** 0.5 / _STRAGGLER_SLACK

    def _state(self) -> State:
        return {
            "progress": (self.is_exact, self.since_refit, self.iterations),
            "values": torch.from_numpy(self.point.values),
            "others": self.surface.others.read(),
            "scoring": self.scoring.state(),
            "priors": self.priors.state(),
            "sources_are_given": self.surface.problem.law == "given",
        }

    def _counts(self, inverse: np.ndarray) -> np.ndarray:
        """What the data say of each unknown. A plain Newton step takes out what the present prior put in."""
        scoring, point, blocks = self.scoring, self.point, self.unknowns.blocks
        plain = scoring.moved(point.values, blocks.times(inverse, scoring.gradient(point)))
        return scoring.counts(point, inverse[blocks.diagonal], plain)

    def _step_once(self, inverse: np.ndarray | None) -> None:
        scoring, point = self.scoring, self.point
        inverse = scoring.inverse(point, scoring.damping) if inverse is None else inverse
        trial = self.surface.at(scoring.moved(point.values, scoring.direction(point, inverse)), self.infer)
        if self._is_better(trial):
            scoring.remember(point, trial)
            self.point = trial
            if self.iterations > _PLAIN_STEPS:
                scoring.damping /= 2
        else:
            scoring.forget()
            scoring.damping = min(max(_DAMPING_GROWTH * scoring.damping, _LEAST_DAMPING_AFTER_FAILURE), 1.0)
            self.unknowns.write(point.values)

    def _step_jointly(self, shortest: float) -> bool:
        """A Newton step for the other parameters, which the unknowns follow. M-steps crawl where the two trade off."""
        surface, scoring, point = self.surface, self.scoring, self.point
        border = surface.border(point, scoring.inverse(point))
        if border is None:
            return False
        slope = surface.slope_of_others(point.posterior) + scoring.gradient(point) @ border.response
        whitened = slope @ border.root
        centre = surface.others.read()
        for share in _JOINT_SHARES if np.linalg.norm(whitened) > shortest else ():
            step = share * border.root @ whitened
            surface.others.write(centre + torch.from_numpy(step))
            trial = surface.at(scoring.moved(point.values, border.response @ step), self.infer)
            if scoring.objective(trial) > scoring.objective(point):
                scoring.forget()
                self.point = trial
                return True
        surface.others.write(centre)
        self.unknowns.write(point.values)
        return False

    def _is_better(self, trial: Point) -> bool:
        """Messages that did not settle make the value noisy, so the slopes at both ends can vouch for a step too."""
        scoring, angles = self.scoring, self.unknowns.angles
        gain = scoring.objective(trial) - scoring.objective(self.point)
        moved = angles(trial.values) - angles(self.point.values)
        by_slopes = (scoring.gradient(trial) + scoring.gradient(self.point)) @ moved
        return gain > -_NEGLIGIBLE_LOSS or (by_slopes > 0 and gain > -1 - trial.posterior.unsettled)

    def _distance(self, values: np.ndarray, target: np.ndarray, variance: np.ndarray) -> float:
        if not len(values):
            return 0.0
        gap = np.abs(self.unknowns.angles(target) - self.unknowns.angles(values)) / np.sqrt(variance)
        return max(float(np.sqrt(np.mean(gap**2))), Stopping.size(torch.from_numpy(gap)) / _STRAGGLER_SLACK)
