"""Inference inside each cascade, with a learned prior."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import torch

from dmptorch.data.errors import InputError, whole
from dmptorch.fitting.descent import Stopping
from dmptorch.fitting.empirical_bayes import EmpiricalBayes
from dmptorch.fitting.fisher_scoring import FisherScoring, Point, maximise_expected
from dmptorch.fitting.method import Method, iterate, stopping_of
from dmptorch.fitting.parameters import free_variables
from dmptorch.fitting.prior import Prior
from dmptorch.fitting.problem import Findings, Problem
from dmptorch.fitting.uncertainty import noncommittal
from dmptorch.fitting.unknowns import Unknowns
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.plan import Budget, Plan
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.random import Stream, key
from dmptorch.models.base import dynamics_of
from dmptorch.runtime.loop import State, Step, Steps

BUDGET = Budget(elimination=2e7, sampling=1.5e7, largest=6e7)
"""With these, a correction takes at most about as many operations as the iterations before it."""

Infer = Callable[[Dynamics, Query], Posterior]

# The schedule. Distances are in standard errors. The values were tuned on `scripts/benchmark.py default`.
_PLAIN_STEPS = 2  # of EM: far from the optimum, products of scores overstate the curvature
_UNDAMPED = 1e-5  # the damping below which a step is a plain Newton step
_LEAST_DAMPING_AFTER_FAILURE = 1e-3
_DAMPING_GROWTH = 6  # after a failed step; a good one halves it
_NEGLIGIBLE_LOSS = 1e-3  # nats
_STRAGGLER_SLACK = 10  # times the tolerance
_REFIT_WITHIN = 0.5  # the distance from the optimum at which the prior is refitted
_REFIT_EVERY = 3  # iterations, if that distance is not reached
_SETTLED_PRIOR = 0.1  # the distance by which refitting it still moves the couplings
_ELIMINATE_WITHIN = 0.3  # the distance left when elimination takes over
_SAMPLE_WITHIN = 1.5  # and when sampling does
_PATIENCE = 12  # iterations without a refit, after which a correction takes over anyway
_ROUNDS = 24  # of Gibbs sampling, repeated once unless good and twice if poor; the first quarter is burn-in
_SAMPLED_STEPS = 6e8  # message entries, over those rounds
_SWEEPS = (4, 200)  # the fewest and the most in a round
_GOOD_SAMPLE = 0.5  # the distance that sampling leaves
_POOR_SAMPLE = 1.0
_GAIN = 0.7  # the share of a noisy Newton step that is taken
_LATE_REFITS = (2, 5)  # the rounds of burn-in in which the prior is refitted
_MANY_UNSETTLED = 0.05  # of the cascades


@dataclass(frozen=True, kw_only=True)
class EM(Method):
    """Infers the unknown times of each cascade, and gives each coupling's posterior mean.

    It has converged when the step that is left is below `tolerance` standard errors in the root mean square, and
    below ten times that for all but one coupling in a thousand.

    Args:
        prior: `"learned"` from the data, a `Prior`, or `None` for maximum likelihood.
        refine: whether to remove the bias of belief propagation on loops, by exact elimination or Gibbs sampling.
        sweeps: Gibbs sweeps in a round; by default from 4 to 200, the more the smaller the problem is.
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


@iterate.register
def _(method: EM, problem: Problem, findings: Findings) -> Steps:
    return iterate_em(method, problem, findings)


def iterate_em(method: EM, problem: Problem, findings: Findings, plan: Plan | None = None) -> Steps:
    """`plan` is that of `make_plan`, if it has been made already."""
    problem.require_likelihood(method.name)
    if isinstance(method.prior, Prior) and not problem.model.continuous and np.max(method.prior.mean) >= 1:
        raise InputError(f"the prior's mean is {method.prior.mean}; give a probability below 1")
    plan = plan or problem.regrouped().draft_plan().within(BUDGET if method.refine else Budget())
    return _Fit(method, problem, findings, plan).steps()


class _Fit:
    """Newton steps under belief propagation, and then under the plan's corrections."""

    def __init__(self, method: EM, problem: Problem, findings: Findings, plan: Plan) -> None:
        self.method = method
        self.stopping = stopping_of(method)
        self.problem = problem
        self.findings = findings
        self.plan = plan
        self.unknowns = Unknowns(problem)
        self.scoring = FisherScoring(self.unknowns)
        self.others = free_variables(problem, without=self.unknowns.modules, summed=False)
        self.iterations = 0
        self.since_refit = 0
        self.is_exact = False  # whether elimination has taken over
        self.sampling_variance = np.zeros(len(self.unknowns))

    def steps(self) -> Steps:
        plan, resumed = self.plan, self.problem.resumed
        tolerance = self.stopping.tolerance
        values = self.unknowns.read()
        if resumed is not None:
            self.is_exact, self.since_refit, self.iterations = resumed["progress"]
            self.is_exact &= plan.sampler is None
            values = resumed["values"].numpy()
            self.others.write(resumed["others"])
        self.point = self._evaluate(values, plan.infer if self.is_exact else plan.approximate)
        self.priors = EmpiricalBayes(self.scoring, self.point, self.method.prior, self.problem.earlier)
        if resumed is None:
            yield self._step()
        else:
            self.scoring.load(resumed["scoring"])
            self.priors.load(resumed["priors"])
        if not plan.corrections:
            failure = yield from self._maximise(plan.approximate, tolerance, final=True)
        elif plan.sampler is not None:
            yield from self._maximise(plan.approximate, max(tolerance, _SAMPLE_WITHIN), final=False)
            failure = yield from self._sample(plan.sampler.cost)
        else:
            if not self.is_exact:
                yield from self._maximise(plan.approximate, max(tolerance, _ELIMINATE_WITHIN), final=False)
                self.scoring.forget()
                self.is_exact = True
                self.since_refit = 0
                self.point = self._evaluate(self.point.values, plan.infer)
                yield self._step()
            failure = yield from self._maximise(plan.infer, tolerance, final=True)
        self._report()
        return failure

    @property
    def _has_iterations_left(self) -> bool:
        return self.iterations < self.stopping.max_iterations

    def _state(self) -> State:
        return {
            "progress": (self.is_exact, self.since_refit, self.iterations),
            "values": torch.from_numpy(self.point.values),
            "others": self.others.read(),
            "scoring": self.scoring.state(),
            "priors": self.priors.state(),
        }

    def _evaluate(self, values: np.ndarray, infer: Infer) -> Point:
        self.unknowns.write(values)
        score_map = self.unknowns.score_map()
        posterior = self.problem.total(infer(self.unknowns.dynamics(), Query(scores=score_map)))
        return Point(values, posterior, self.unknowns.information(score_map, posterior))

    def _variance(self) -> np.ndarray:
        return self.scoring.inverse(self.point)[self.unknowns.blocks.diagonal]

    def _maximise(self, infer: Infer, tolerance: float, final: bool) -> Steps:
        """Step until the tolerance is met. Unless `final`, a better inference follows, so a stall is no failure."""
        scoring, priors = self.scoring, self.priors
        while True:
            point = self.point
            inverse = scoring.inverse(point)
            variance = inverse[self.unknowns.blocks.diagonal]
            target = scoring.moved(point.values, scoring.direction(point, inverse))
            distance = self._distance(point.values, target, variance)
            if self._has_iterations_left and (moved := self._move_others()):
                distance = max(distance, moved)
                point = self.point = self._evaluate(self.unknowns.read(), infer)
            near_optimum = distance <= max(tolerance, _REFIT_WITHIN)
            overdue = self.since_refit >= _REFIT_EVERY
            refit_prior = priors.is_learning and (near_optimum or overdue)
            changed = priors.update(self._counts(inverse), refit=refit_prior)
            if changed:
                after = scoring.moved(point.values, scoring.direction(point, inverse))
                change = self._distance(target, after, variance)
                if refit_prior and change <= max(tolerance, _SETTLED_PRIOR):
                    priors.stop_learning()
                distance = max(distance, change)
            if distance <= tolerance and not priors.is_learning:
                return None
            if not self._has_iterations_left or (not final and self.since_refit >= _PATIENCE):
                return self.stopping.exhausted(distance, "the step that is left, in standard errors,")
            self.iterations += 1
            self.since_refit = 0 if refit_prior else self.since_refit + 1
            if len(self.unknowns):
                self._step_once(infer, inverse if scoring.damping < _UNDAMPED and not changed else None)
            yield self._step()

    def _counts(self, inverse: np.ndarray) -> np.ndarray:
        """What the data say of each unknown. A plain Newton step takes out what the present prior put in."""
        scoring, point, blocks = self.scoring, self.point, self.unknowns.blocks
        plain = scoring.moved(point.values, blocks.times(inverse, scoring.gradient(point)))
        return scoring.counts(point, inverse[blocks.diagonal], plain)

    def _step_once(self, infer: Infer, inverse: np.ndarray | None) -> None:
        scoring, point = self.scoring, self.point
        inverse = scoring.inverse(point, scoring.damping) if inverse is None else inverse
        trial = self._evaluate(scoring.moved(point.values, scoring.direction(point, inverse)), infer)
        if self._is_better(trial):
            scoring.remember(point, trial)
            self.point = trial
            if self.iterations > _PLAIN_STEPS:
                scoring.damping /= 2
        else:
            scoring.forget()
            scoring.damping = min(max(_DAMPING_GROWTH * scoring.damping, _LEAST_DAMPING_AFTER_FAILURE), 1.0)
            self.unknowns.write(point.values)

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

    def _step(self, resumable: bool = True) -> Step:
        gradient = self.scoring.gradient(self.point)
        if len(self.others):
            score = self.point.posterior.score(self.unknowns.dynamics())
            _, of_others = self.others.differentiate(
                lambda: [dynamics_of(self.problem.model).cells.cpu().double() @ score]
            )
            gradient = np.append(gradient, of_others.numpy())
        norm = float(np.linalg.norm(gradient))
        return Step(-self.point.posterior.log_likelihood, norm, self._state if resumable else None)

    def _move_others(self) -> float:
        """A plain M-step for the parameters that are not unknowns. Returns its length, as `_distance` does."""
        if not len(self.others):
            return 0.0
        gain = maximise_expected(self.scoring, self.point.posterior, self.others, self.method.optimizer)
        return (2 * gain) ** 0.5 / _STRAGGLER_SLACK

    def _sample(self, cost: float) -> Steps:
        """Stochastic approximation: noisy Newton steps on chains that persist, and the mean of the points visited."""
        scoring, unknowns = self.scoring, self.unknowns
        if not len(unknowns) + len(self.others):
            return None
        sweeps = int(self.method.sweeps or np.clip(_SAMPLED_STEPS / _ROUNDS / self.plan.total(cost), *_SWEEPS))
        scoring.forget()
        visited: list[np.ndarray] = []
        error = np.inf
        values = self.point.values
        while (
            self._has_iterations_left and error > _GOOD_SAMPLE and len(visited) < (2 + (error > _POOR_SAMPLE)) * _ROUNDS
        ):
            self.point = self._evaluate(values, partial(self._sampled, len(visited), sweeps))
            self.iterations += 1
            yield self._step(resumable=False)
            self._move_others()
            values = unknowns.read()
            if len(visited) in _LATE_REFITS and any(self.priors.learned):  # belief propagation biased the prior too
                self.priors.update(scoring.counts(self.point, self._variance(), values), refit=True)
            # The noise of a score is that of the missing information, over the number of sweeps.
            damped = scoring.inverse(self.point, 1 / sweeps)
            values = scoring.moved(values, _GAIN * scoring.direction(self.point, damped))
            visited.append(values)
            if len(visited) % _ROUNDS == 0:
                early, late = (half.mean(axis=0) for half in np.array_split(visited[len(visited) // 4 :], 2))
                self.sampling_variance = (unknowns.angles(late) - unknowns.angles(early)) ** 2 / 4
                error = float(np.mean(self.sampling_variance / self._variance())) ** 0.5 if len(unknowns) else 0.0
        if len(visited) < _ROUNDS:
            return f"sampling had only {len(visited)} of its {_ROUNDS} rounds; raise max_iterations"
        self.point = self._evaluate(np.mean(visited[len(visited) // 4 :], axis=0), self.plan.approximate)
        yield self._step(resumable=False)
        summary = f"{len(visited) * sweeps:,} Gibbs sweeps left an error of {error:.2f} standard errors"
        self.findings.notes.append(f"{summary}, which the error bars include")
        return f"{summary}; raise sweeps above {sweeps}" if error > _POOR_SAMPLE else None

    def _sampled(self, number: int, sweeps: int, dynamics: Dynamics, query: Query) -> Posterior:
        """The posterior of one round. The curvature changes slowly, so the guide runs only twice in `_ROUNDS`."""
        assert self.plan.guide is not None
        if number % (_ROUNDS // 2) == 0:
            self.guided = self.plan.guide.infer(dynamics, query)
        chain_key = key(
            self.problem.seed, Stream.GIBBS, number, *[self.problem.team.rank] * (self.problem.team.size > 1)
        )
        return self.plan.infer(dynamics, Query(scores=query.scores, key=chain_key, sweeps=sweeps), self.guided)

    def _report(self) -> None:
        point, findings = self.point, self.findings
        posterior = point.posterior
        self.unknowns.write(point.values)
        findings.notes += self.plan.notes
        if posterior.unsettled > _MANY_UNSETTLED * self.problem.summary.num_cascades and self.plan.sampler is None:
            findings.cautions.append(
                f"belief propagation did not settle in {int(posterior.unsettled):,} cascades, "
                "so the estimates may be biased"
            )
        if posterior.uncaused > 0.5:
            findings.cautions.append(
                f"nothing in the model can have caused about {posterior.uncaused:,.0f} activations; "
                "give it a background rate"
            )
        if self.problem.model.couplings not in self.unknowns.modules:
            return
        variance = self._variance() + self.sampling_variance
        counts = self.scoring.counts(point, variance, point.values) + self.priors.earlier
        prior = self.priors.priors[0]
        if self.method.prior is None:
            prior = noncommittal(point.values, self.unknowns.rates)
        elif self.method.prior == "learned":
            findings.notes.append(f"the learned prior is {prior}")
        self.unknowns.assess(findings, point.information, counts, prior)
