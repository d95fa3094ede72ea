"""When a fit samples its whole posterior by Markov chains."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dmptorch.fitting import sources
from dmptorch.fitting.blocks.joint import Parameters, Sample
from dmptorch.fitting.convergence import DRAWS
from dmptorch.fitting.empirical_bayes import PriorOption
from dmptorch.fitting.likelihood import Likelihood
from dmptorch.fitting.problem import Findings, Problem
from dmptorch.fitting.stages import linking
from dmptorch.fitting.stages.axes import FEW_EVENTS, Axis
from dmptorch.fitting.stages.chains import CHAINS, SHORTEST, USUAL_WORK, iteration_cost
from dmptorch.fitting.stages.newton import Newton
from dmptorch.kernels.random import Stream, key

LARGEST_NEEDED = 3e7
"""The operations in one iteration up to which chains run by default, if nothing else can give the right answer."""

LOOPS = "since loops would bias belief propagation"
DRIFTED = "since sampling found no optimum"

# The values were tuned on `scripts/calibration.py`.
_MANY_COUPLINGS = 0.25  # the share that may have few events
_MOST = 0.9  # the share of the couplings that must mix fast enough
_MIXING_TIMES = 12  # of theirs, that the usual work must allow each chain
_WORK_FOR_ROWS = 5e9  # that chains may be expected to take, if an optimum could serve instead
_ITERATIONS_PER_DRAW = 3  # and per mixing time. This allows for burn-in, R-hat, and the histories' own memory
_FEW_OUTBREAKS = 20  # cascades times separate groups; over fewer, the errors of belief propagation do not average out
_BIASED = (2.0, 0.25)  # standard errors, and the change in a logit, by which sampling may move a row from its optimum
_CHEAP_MESSAGES = 2e6  # operations in a sweep, below which an optimum takes a few seconds at most
_DEAR_MESSAGES = 5  # that sweep's cost over an iteration's, from which the chains finish before an optimum would
_ROUGHLY = 3.0  # standard errors, within which earlier differences tell the mixing times well enough
_SCATTER = 0.7  # the standard deviation of the logarithm of a start, where no optimum is known


def seeks_posterior(problem: Problem, prior: PriorOption) -> bool:
    """Whether a fit is after a posterior of its own, and so may choose chains: not a maximum, nor an update."""
    return prior is not None and problem.earlier is None


class Decision:
    """Whether the optimum of `newton` is not enough. If it is not and chains cannot run, the findings say so."""

    def __init__(self, newton: Newton, findings: Findings) -> None:
        self.newton, self.findings = newton, findings
        self.parameters, self.problem = newton.parameters, newton.surface.problem

    @cached_property
    def refusal(self) -> str | None:
        return linking.refusal(self.parameters)

    @cached_property
    def cost(self) -> float:
        return np.inf if self.refusal else iteration_cost(self.parameters)

    @property
    def may_choose(self) -> bool:
        return seeks_posterior(self.problem, self.newton.prior)

    def reason(self) -> str | None:
        """Why chains must run, if they must."""
        problem, values = self.problem, self.parameters.values
        if problem.source_chances is not None and (problem.law == "one" or sources.contradicts_independence(problem)):
            if self.cost <= LARGEST_NEEDED:
                return "since the sources of a cascade are not independent"
            self.findings.cautions.append(
                "the sources of a cascade are not independent, but were taken to be, which biases the couplings near "
                f"unseen ones: {self.refusal or 'chains would exceed the budget; ask for them with dt.EM(draws=200)'}"
            )
            return None
        if not self.may_choose or self.refusal:
            return None
        if values.lacks_information and self.cost <= LARGEST_NEEDED:
            return "since the cascades are too few for so many parameters"
        if self.parameters.are_all_shared:
            outbreaks = problem.summary.num_cascades * problem.topology.num_groups
            is_needed = outbreaks < _FEW_OUTBREAKS and self.cost <= LARGEST_NEEDED
            has_loops = not self.newton.surface.likelihood.is_exact
            return LOOPS if has_loops and (is_needed or self.can_mix) else None
        if not self._has_few_events():
            return None
        if self.can_mix:
            return "since the data on many couplings are few"
        self.findings.notes.append(
            "the data on many couplings are few, so their error bars are approximate; sampling the posterior would "
            "exceed the budget, unless it is asked for with dt.EM(draws=1000)"
        )
        return None

    def was_misled(self, by_messages: np.ndarray) -> bool:
        """Whether belief propagation puts a row far from where sampling does, and so cannot give error bars either."""
        parameters, place = self.parameters, self.newton.point.place
        if not (self.may_choose and len(parameters.shared) and self.newton.surface.likelihood.samplers):
            return False
        moved = np.abs(parameters.angles(place) - parameters.angles(by_messages))
        errors, logits = moved / np.sqrt(self.newton.variance()), moved / parameters.units(place)
        is_far = (errors > _BIASED[0]) & (logits > _BIASED[1])
        return bool(is_far[parameters.shared].any()) and self.cost <= LARGEST_NEEDED

    @property
    def can_start_afresh(self) -> bool:
        """Whether chains may take over from a stochastic approximation that kept drifting, as it does on a ridge."""
        newton = self.newton
        has_drifted = bool(newton.surface.likelihood.samplers) and newton.has_iterations_left
        return has_drifted and self.may_choose and self.parameters.are_all_shared and self.cost <= LARGEST_NEEDED

    def cannot_integrate(self, failing: list[Axis]) -> bool:
        """Whether chains must stand in for the integrals along some axes.

        Those would follow belief propagation. On dense loops it can put a row at a bound, which sampling then hardly
        leaves.
        """
        rows = sum(axis.is_shared for axis in failing)
        plans = self.newton.surface.likelihood.plans
        if rows and any(plan.samples_dense_loops for plan in plans) and self.cost <= LARGEST_NEEDED:
            return True
        return rows > 1 and self.can_mix

    @cached_property
    def can_mix(self) -> bool:
        """Whether chains should converge within the budget.

        A parameter's mixing time is about the variance of its posterior, over that given one history.
        """
        newton, parameters = self.newton, self.parameters
        if parameters.weights.has_own:  # a module's weights often have several equivalent optima
            return False
        if parameters.weights.has_profile and not parameters.are_all_shared:  # all couplings would have to move with it
            return False
        if not self._affords(np.ones(len(parameters))):
            return False
        if newton.surface.likelihood.samplers:  # the steps have ended before their last differences
            newton.scoring.measure(newton.point, unless_within=_ROUGHLY)
        of_values = newton.point.information.complete + newton.scoring.strength
        among_weights = newton.point.of_weights[:, len(of_values) :]
        of_prior = np.eye(parameters.weights.dense)  # a weight's default prior is about standard normal
        given_history = np.append(1 / of_values, np.linalg.inv(among_weights + of_prior).diagonal())
        return self._affords(newton.variance() / given_history)

    def _affords(self, mixing_times: np.ndarray) -> bool:
        """With the mixing time `m`, successive draws correlate by `1 - 1 / m`, so `2 m - 1` of them are worth one."""
        of_rows = _ITERATIONS_PER_DRAW * DRAWS * (2 * mixing_times[self.parameters.shared] - 1).max(initial=0)
        own = self.parameters.values.informed_couplings
        of_own = np.quantile(mixing_times[own], _MOST) if len(own) else 0.0
        work = CHAINS * max(SHORTEST, _MIXING_TIMES * of_own) * self.cost
        return bool(work <= USUAL_WORK and of_rows * self.cost <= _WORK_FOR_ROWS)

    def _has_few_events(self) -> bool:
        newton, own = self.newton, self.parameters.values.informed_couplings
        if self.problem.evidence.known.all() and "couplings" not in newton.priors.learned:  # the posterior is conjugate
            return False
        trials = newton.point.information.worth(newton.variance()[: len(newton.point.values)], newton.scoring.strength)
        values = newton.point.values[own]
        events = trials[own] * (values if self.parameters.values.rates else np.minimum(values, 1 - values))
        return bool((events < FEW_EVENTS).sum() > _MANY_COUPLINGS * len(own))


def chains_cost_less(likelihood: Likelihood, parameters: Parameters) -> bool:
    """Whether Newton steps under belief propagation would take longer than chains that start without an optimum."""
    if likelihood.is_exact or likelihood.message_cost < _CHEAP_MESSAGES:
        return False
    if linking.refusal(parameters) or parameters.weights.has_own or parameters.weights.has_profile:
        return False
    return iteration_cost(parameters) <= min(likelihood.message_cost / _DEAR_MESSAGES, LARGEST_NEEDED)


def scattered_blindly(parameters: Parameters) -> Sample:
    """Starts for chains around the parameters that the model holds, in pairs on opposite sides."""
    rng = np.random.default_rng(key(parameters.problem.seed, Stream.RIVALS))
    values, weights = parameters.values.read(), parameters.weights
    deviations = rng.normal(0, _SCATTER, (CHAINS // 2, len(values)))
    deviations[:, parameters.values.members.get("sources", [])] = 0
    scaled = values * np.exp(np.vstack([deviations, -deviations]))  # for a chance, its odds are scaled
    # Two chains lay the events to the couplings and to the background, and so show if those are separate optima.
    levels = np.array([weights.level_of("couplings"), weights.level_of("outside")])
    vectors = weights.vector + _SCATTER * np.array([[1, -1], [-1, 1], [1, 1], [-1, -1]]) @ levels
    vectors = np.array([each if weights.is_feasible(each) else weights.vector for each in vectors])
    return Sample(scaled if parameters.values.rates else scaled / (1 - values + scaled), vectors, np.zeros((CHAINS, 0)))
