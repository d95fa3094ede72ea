"""Inference inside each cascade, with a learned prior."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from dmptorch.data.errors import InputError, Unsuited, whole
from dmptorch.fitting import assessment, sources
from dmptorch.fitting.descent import Stopping
from dmptorch.fitting.empirical_bayes import PriorOption
from dmptorch.fitting.hidden_loops import cautions_about_hidden_loops
from dmptorch.fitting.laplace import Laplace, Modes
from dmptorch.fitting.method import Method, iterate, stopping_of
from dmptorch.fitting.prior import Prior
from dmptorch.fitting.problem import Findings, Problem
from dmptorch.fitting.regression import estimation
from dmptorch.fitting.ridges import with_ridges
from dmptorch.fitting.selection import cautions_about_causes
from dmptorch.fitting.stages import linking, rivals, sampling
from dmptorch.fitting.stages.chains import CHAINS, Chains, iteration_cost
from dmptorch.fitting.stages.newton import Newton
from dmptorch.fitting.stages.sampling import Decision
from dmptorch.fitting.stages.stochastic import Sampled, StochasticApproximation
from dmptorch.fitting.surface import Surface
from dmptorch.fitting.uncertainty import noncommittal
from dmptorch.fitting.unknowns import Unknowns
from dmptorch.inference.plan import Budget, Plan
from dmptorch.runtime.loop import Step, Steps

BUDGET = Budget(elimination=2e7, sampling=1.5e7, largest=6e7)
"""With these, a correction takes at most about as many operations as the iterations before it."""

# Distances are in standard errors. The values were tuned on `scripts/benchmark.py default`.
_ELIMINATE_WITHIN = 0.3  # the distance left when elimination takes over
_SAMPLE_WITHIN = 0.7  # and when sampling does
_OVERDISPERSED = 1.5  # the chains' starts, beside the posterior near the optimum
_MANY_UNSETTLED = 0.05  # of the cascades


@dataclass(frozen=True, kw_only=True)
class EM(Method):
    """The default method: infer the unknown times of each cascade, and give each coupling's posterior mean.

    **Optimum.** Newton steps find an optimum. They have converged when the step that is left is below `tolerance`
    standard errors in the root mean square, and below ten times that for all but one coupling in a thousand. With
    several starts, two optima are compared separately in each part of the graph where they differ. A loser that is only
    a few nats behind widens the intervals there, and clears `identifiable`.

    **Loops.** Exact elimination or Gibbs sampling then corrects belief propagation, up to 6e7 message entries in a
    sweep. Beyond that, a note names the nodes whose loops stay uncorrected. The error of sampling is added to the
    standard errors, and the fit has converged if it is below 1.2 of them.

    **Chains.** Where a normal posterior around the optimum would be wrong, four Markov chains sample the posterior.
    They run in these cases:

    - A quarter of the couplings have under 8 effective transmissions or failures, and 1.5e9 operations are enough for
      the chains to mix.
    - Under 100 cascades with unknown times must tell more than 12 parameters.
    - The sources of a cascade are not independent.
    - Times are unknown in continuous time.
    - `draws` asks for them, at any size.

    The second and third are limited to 3e7 operations in an iteration, and so is the fourth under `"auto"`. The first
    two do not apply with `prior=None` or to an update, and only the last two with `refine=False`. Chains need couplings
    that are plain values, and a hazard that is some number of tries of the coupling, as the built-in ones are. The
    notes give the largest split R-hat. If that exceeds 1.3 for a tenth of the parameters, the fit has not converged,
    and says how many draws to ask for.

    **Sources.** Where the chances of being a source are learned, each node has its own. All share one with under 5
    cascades, with under 100 and `prior=None`, or with over 20,000 nodes.

    Args:
        optimizer: makes a torch optimizer from a list of parameters, for the steps that maximise the expected
            likelihood.
        tolerance: in standard errors; 0.03 by default.
        max_iterations: after which the fit stops unconverged; 300 by default.
        prior: `"learned"` from the data, a `Prior`, or `None` for maximum likelihood. A single tied coupling gets
            Jeffreys' prior. Backgrounds and sources have learned priors of their own.
        refine: whether to go beyond belief propagation, by exact elimination, Gibbs sampling or chains.
        sweeps: Gibbs sweeps in a round; by default from 4 on large problems to 200 on small ones.
        starts: of the search for the best optimum, each of which costs about one more fit. By default there are up to 5
            if nodes are hidden, as far as a million operations in a sweep allow.
        draws: sample the posterior, whatever the data and the budget, and keep at least so many draws.

    Examples:
        >>> dt.fit(dt.SI(graph), cascades, dt.EM(prior=None)).method
        'em'
    """

    prior: PriorOption = "learned"
    refine: bool = True
    sweeps: int | None = None
    starts: int | None = None
    draws: int | None = None

    _name = "em"
    _default_stopping = Stopping(0.03, 300)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.prior, Prior | None) and self.prior != "learned":
            raise InputError(f"prior is {self.prior!r}; give 'learned', None, or dt.Prior(mean, strength)")
        for name in ("sweeps", "starts", "draws"):
            if getattr(self, name) is not None:
                whole(name, getattr(self, name), 1)


@iterate.register
def _(method: EM, problem: Problem, findings: Findings) -> Steps:
    return iterate_em(method, problem, findings)


def iterate_em(method: EM, problem: Problem, findings: Findings, plan: Plan | None = None) -> Steps:
    """`plan` is the one that `auto` completed, if it did."""
    if isinstance(method.prior, Prior) and not problem.model.continuous and np.max(method.prior.mean) >= 1:
        raise InputError(f"the prior's mean is {method.prior.mean}; give a probability below 1")
    if takes_regression_route(problem, method):
        if method.optimizer is not None or method.sweeps is not None or method.starts is not None:
            findings.cautions.append("the fit of a regression does not use the options optimizer, sweeps and starts")
        settings = estimation.Settings(method.prior, method.refine, method.draws, stopping_of(method))
        return estimation.steps(problem, settings, findings)
    if problem.resumed is not None and problem.resumed["sources_are_given"] and problem.law != "given":
        problem, plan = replace(problem, law="given"), None
    problem = sources.with_source_chances(problem, method.prior is not None)
    if problem.model.continuous and not problem.evidence.known.all():
        if refusal := linking.refusal(problem):
            raise Unsuited(f"em cannot infer unknown times in continuous time, as {refusal}; use the method 'dmp'")
        return _sample_without_optimum(method, problem, findings)
    plan = plan or problem.regrouped().draft_plan().within(BUDGET if method.refine else Budget())
    return _Fit(method, problem, findings, plan).steps()


def takes_regression_route(problem: Problem, method: EM) -> bool:
    """A household study does too, unless it asks for what only the other route has, or resumes a fit that took that."""
    if estimation.is_needed(problem):
        return True
    is_plain = not isinstance(method.prior, Prior) and (method.optimizer, method.sweeps, method.starts) == (None,) * 3
    return is_plain and "vector" in (problem.resumed or {"vector": None}) and estimation.is_household_study(problem)


def _sample_without_optimum(method: EM, problem: Problem, findings: Findings) -> Steps:
    """No engine gives the likelihood of unknown times in continuous time, so the objective is that of sampled ones."""
    unknowns = Unknowns(problem)
    decision = Decision("since times are unknown in continuous time", iteration_cost(unknowns))
    chains = Chains(unknowns, method.prior, sampling.scattered_blindly(problem, unknowns), decision.cost, method.draws)
    for _ in chains.rounds():
        yield Step(-chains.complete_log_likelihood(), 0.0, diagnostics=lambda: chains.overall_agreement().diagnostics())
    if problem.source_chances is None:
        findings.notes += sources.describe_given(problem)
    findings.cautions += cautions_about_causes(problem, chains.uncaused)
    return sampling.report(chains, decision, unknowns, method.prior, {}, findings)


class _Fit:
    """Newton steps under belief propagation from one or more starts, and then whatever removes their errors."""

    def __init__(self, method: EM, problem: Problem, findings: Findings, plan: Plan) -> None:
        self.method = method
        self.problem = problem
        self.findings = findings
        self.plan = plan
        self.tolerance = stopping_of(method).tolerance
        self.newton = Newton(Surface(problem, plan), stopping_of(method), method.prior, method.optimizer)
        self.modes: Modes | None = None

    def steps(self) -> Steps:
        method, plan = self.method, self.plan
        start = self.newton.unknowns.read()
        yield from self.newton.begin(self.problem.resumed)
        failure = yield from self._maximise(start)
        newton = self.newton
        decision = None
        if newton.has_iterations_left and (method.refine or method.draws is not None):
            decision = sampling.decide(newton, method.prior, method.draws, self.findings)
        if decision is not None:
            return (yield from self._sample(decision))
        sampled = yield from self._correct(failure)
        if newton.has_iterations_left and newton.release_sources():
            tolerance = max(self.tolerance, _SAMPLE_WITHIN if plan.sampler else 0.0)
            failure = yield from newton.maximise(tolerance, final=plan.sampler is None)
            sampled = yield from self._correct(failure)
        if self.modes is not None and plan.sampler is None and (around := rivals.move_to_mean(newton, self.modes)):
            self.modes = around
            yield newton.step()
        self.findings.notes += [sampled.note] if sampled.note else []
        self._assess(sampled.variance)
        self._describe()
        return sampled.failure

    def _correct(self, failure: str | None) -> Generator[Step, None, Sampled]:
        """From the optimum of the Newton steps, which ended with that `failure`, to the estimate."""
        newton = self.newton
        if self.plan.sampler is not None:
            return (yield from StochasticApproximation(newton, self.method.sweeps).steps())
        if failure is None and newton.has_iterations_left and not len(newton.surface.others):
            yield newton.take_last_step()
        return Sampled(0.0, None, failure)

    def _maximise(self, start: np.ndarray) -> Steps:
        """To the best optimum that needs no sampling."""
        plan, newton = self.plan, self.newton
        starts = self.method.starts or rivals.affordable_starts(newton)
        within = 0.0 if not plan.corrections else _ELIMINATE_WITHIN if plan.sampler is None else _SAMPLE_WITHIN
        failure = None
        if not newton.is_exact:
            tolerance = max(self.tolerance, within if starts == 1 else min(within, rivals.TOLERANCE))
            failure = yield from newton.maximise(tolerance, final=not plan.corrections)
        if starts > 1 and newton.has_iterations_left:
            newton.is_resumable = False
            search = rivals.Rivals(newton, start)
            search.search(starts)
            self.modes = search.modes()
            self.findings.notes.append(search.describe())
            if search.improved:
                newton.priors.learn_again()
                yield newton.step()
                failure = yield from newton.maximise(max(self.tolerance, within), final=not plan.corrections)
        if plan.sampler is not None:
            return None
        if plan.corrections:
            yield from newton.eliminate()
            failure = yield from newton.maximise(self.tolerance, final=True)
        return failure or (yield from newton.polish(self.tolerance))

    def _sample(self, decision: Decision) -> Steps:
        newton = self.newton
        newton.is_resumable = False
        # Differences of messages that circle are noise, so then only the information of complete data is known.
        is_blind = (
            self.problem.evidence.by_courses and newton.unknowns.is_differenced and newton.point.posterior.unsettled > 0
        )
        if not is_blind:
            newton.point = newton.surface.refresh(newton.point)
        laplace = self._assess(0.0)
        start = laplace.scattered(CHAINS // 2, _OVERDISPERSED ** (1 + 2 * is_blind))
        by_module = newton.unknowns.by_module(np.sqrt(laplace.variance)[None])
        fallback = {name: deviations.ravel() for name, deviations in by_module.items()}
        chains = Chains(newton.unknowns, self.method.prior, start, decision.cost, decision.draws)
        for _ in chains.rounds():
            newton.point = newton.surface.at(newton.unknowns.read(), newton.infer)
            yield newton.step()._replace(diagnostics=lambda: chains.overall_agreement().diagnostics())
        if self.problem.source_chances is None:
            self.findings.notes += sources.describe_given(self.problem)
        self.findings.cautions += cautions_about_causes(self.problem, chains.uncaused)
        failure = sampling.report(chains, decision, newton.unknowns, self.method.prior, fallback, self.findings)
        self._describe_prior()
        return failure

    def _assess(self, noise: np.ndarray | float) -> Laplace:
        """Error bars from the information at the optimum."""
        newton = self.newton
        unknowns, point, scoring = newton.unknowns, newton.point, newton.scoring
        unknowns.write(point.values)
        inverse, ridges = with_ridges(newton.surface, point, scoring.inverse(point), scoring.strength)
        laplace = Laplace(newton.surface, point, inverse, self.modes, noise, ridges)
        if self.problem.model.couplings in unknowns.modules:
            counts = scoring.counts(point, laplace.variance, point.values)
            confounded = assessment.confounded(unknowns, point.information, counts[1], scoring.strength)
            # Counts hold no correlations, so each update would otherwise narrow a ridge further.
            counts = counts * ~(confounded & (newton.priors.earlier[1] > 0)) + newton.priors.earlier
            prior = newton.priors.priors[0]
            if self.method.prior is None:
                prior = noncommittal(point.values[unknowns.members[0]], unknowns.rates)
            determined = assessment.is_tried(unknowns, counts[1]) & ~confounded & ~laplace.contested
            assessment.record(unknowns, self.findings, counts, determined, prior, laplace.draws())
        return laplace

    def _describe(self) -> None:
        problem, findings = self.problem, self.findings
        posterior = self.newton.point.posterior
        findings.notes += self.plan.notes
        learned = problem.source_chances is not None and self.newton.of_sources is None
        findings.notes += [sources.describe_learned(problem)] if learned else sources.describe_given(problem)
        if posterior.unsettled > _MANY_UNSETTLED * problem.summary.num_cascades and self.plan.sampler is None:
            findings.cautions.append(
                f"belief propagation did not settle in {int(posterior.unsettled):,} cascades, "
                "so the estimates may be biased"
            )
        findings.cautions += cautions_about_causes(problem, posterior.uncaused)
        findings.cautions += cautions_about_hidden_loops(problem, self.plan)
        if findings.uncertainty is not None:
            findings.cautions += self.newton.unknowns.cautions
        self._describe_prior()

    def _describe_prior(self) -> None:
        if self.findings.uncertainty is not None and self.method.prior == "learned" and self.newton.priors.learned[0]:
            self.findings.notes.append(f"the learned prior is {self.findings.uncertainty.prior}")
