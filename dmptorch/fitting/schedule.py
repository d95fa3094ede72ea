"""The course of a fit by `em`: to the best optimum, and from there to the posterior."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from dmptorch.data.errors import InputError, Unsuited
from dmptorch.fitting import assessment, report, sources
from dmptorch.fitting.blocks.joint import Parameters, Sample
from dmptorch.fitting.blocks.pressures import Pressures, has_covariates
from dmptorch.fitting.blocks.stated import require_possible
from dmptorch.fitting.coefficients import cautions_about_coefficients, cautions_about_detection
from dmptorch.fitting.convergence import Convergence
from dmptorch.fitting.em import EM
from dmptorch.fitting.laplace import Joint, Laplace, Marginal, Modes
from dmptorch.fitting.likelihood import Likelihood, has_few_values
from dmptorch.fitting.method import iterate, stopping_of
from dmptorch.fitting.prior import Prior
from dmptorch.fitting.problem import Findings, Problem
from dmptorch.fitting.selection import cautions_about_causes
from dmptorch.fitting.stages import linking, pace, restarts
from dmptorch.fitting.stages.axes import Axes
from dmptorch.fitting.stages.chains import CHAINS, Chains, iteration_cost
from dmptorch.fitting.stages.importance import Importance
from dmptorch.fitting.stages.newton import Newton
from dmptorch.fitting.stages.sampling import (
    DRIFTED,
    LOOPS,
    Decision,
    chains_cost_less,
    scattered_blindly,
    seeks_posterior,
)
from dmptorch.fitting.stages.stochastic import Sampled, StochasticApproximation
from dmptorch.fitting.surface import Surface
from dmptorch.fitting.uncertainty import noncommittal
from dmptorch.inference.plan import Plan
from dmptorch.models.base import predictors, suits_components
from dmptorch.models.couplings import Bounded
from dmptorch.runtime.loop import Step, Steps
from dmptorch.runtime.ranks import ALONE

# Distances are in standard errors. The values were tuned on `scripts/benchmark.py default`.
_ELIMINATE_WITHIN = 0.3  # the distance left when elimination takes over
_SAMPLE_WITHIN = 0.7  # and when sampling does
_MANY_UNSETTLED = 0.05  # of the cascades
_MOST_INTEGRATED = 4  # axes, the worst ones
_MANY_DIVERGENCES = 0.01  # of the iterations
_FAR_FROM_NORMAL = (
    "the likelihood is far from normal, as with few events, so these intervals may cover too seldom; "
    "one fit of all the cascades with the default prior allows for that"
)


@iterate.register
def _(method: EM, problem: Problem, findings: Findings) -> Steps:
    return iterate_em(method, problem, findings)


def as_em_takes_it(problem: Problem, has_prior: bool = True) -> Problem:
    """With the sources' chances to learn, and with small groups summed over exactly if a few values serve them all."""
    prefers_components = suits_components(problem.topology, problem.data, problem.summary) and has_few_values(problem)
    prefers_components &= not problem.sources.lead
    return sources.with_source_chances(replace(problem, prefers_components=prefers_components), has_prior)


def iterate_em(method: EM, problem: Problem, findings: Findings, plan: Plan | None = None) -> Steps:
    """`plan` is the one that `auto` completed, if it did."""
    if isinstance(method.prior, Prior):
        if not isinstance(problem.model.couplings, Bounded):
            raise Unsuited("a dt.Prior is on each coupling, and a regression has coefficients; give fit priors=")
        if not problem.model.continuous and np.max(method.prior.mean) >= 1:
            raise InputError(f"the prior's mean is {method.prior.mean}; give a probability below 1")
    if problem.resumed is not None and problem.resumed["sources_are_given"] and problem.law != "given":
        problem, plan = replace(problem, law="given"), None
    if has_covariates(problem.model) and problem.team.size > 1:
        findings.notes.append("ranks do not share the work of this fit; each made all of it")
        data = problem.data.with_columns(problem.team.gather(problem.data.columns))
        problem = replace(problem, data=data, team=ALONE)
    return _Fit(method, as_em_takes_it(problem, method.prior is not None), findings, plan).steps()


class _Fit:
    """Newton steps from one or more starts; then the posterior around the optimum if it passes a test, or chains."""

    def __init__(self, method: EM, problem: Problem, findings: Findings, plan: Plan | None) -> None:
        self.method, self.problem, self.findings = method, problem, findings
        self.tolerance = stopping_of(method).tolerance
        self.likelihood = Likelihood(Pressures(problem), method.refine, plan)
        self.parameters = parameters = Parameters(self.likelihood.pressures, self.likelihood.has_products)
        parameters.weights.write(parameters.weights.start())
        self.modes: Modes | None = None
        self.sample: Sample | None = None  # from around the optimum, as `_assess` last drew it
        self.without_optimum = self._why_no_optimum()
        if (self.without_optimum or method.draws is not None) and (refusal := linking.refusal(parameters)):
            reason = self.without_optimum or f"since draws is {method.draws}"
            raise Unsuited(f"em must sample the posterior {reason}, but {refusal}; simplify the model, or use 'dmp'")

    def _why_no_optimum(self) -> str | None:
        if self.parameters.weights.effects:
            return "since some parameters vary around others"
        if self.likelihood.exists:
            method = self.method
            may_choose = method.refine and seeks_posterior(self.problem, method.prior)
            if may_choose and method.starts is None and chains_cost_less(self.likelihood, self.parameters):
                return "since belief propagation would cost more"
            return None
        if self.problem.model.continuous:
            return "since times are unknown in continuous time"
        return "since the unknown states are too many to sum over"

    def steps(self) -> Steps:
        method, parameters = self.method, self.parameters
        if self.without_optimum:
            return (yield from self._run_chains(self.without_optimum, iteration_cost(parameters), None))
        surface = Surface(self.likelihood, parameters)
        self.newton = newton = Newton(surface, stopping_of(method), method.prior, method.optimizer)
        start, resumed = parameters.read(), self.problem.resumed
        yield from newton.begin(resumed if resumed is not None and len(resumed["values"]) == len(start) else None)
        failure = yield from self._maximise(start)
        decision = Decision(newton, self.findings)
        if newton.has_iterations_left and (reason := self._why_chains(decision)):
            return (yield from self._run_chains(reason, decision.cost, self._assess(0.0)))
        optimum = newton.point.place
        sampled = yield from self._correct(failure)
        laplace = self._assess(sampled.variance)
        if decision.was_misled(optimum):
            reason = LOOPS
        elif sampled.failure is not None:
            reason = DRIFTED if method.sweeps is None and decision.can_start_afresh else None
        else:
            reason = (yield from self._test(decision, laplace)) if method.refine else None
        if reason is not None:
            return (yield from self._run_chains(reason, decision.cost, laplace))
        self.findings.notes += [*([sampled.note] if sampled.note else []), *self.likelihood.notes]
        self._describe_optimum()
        return sampled.failure

    def _test(self, decision: Decision, laplace: Laplace) -> Generator[Step, None, str | None]:
        """Integrate the posterior where it is not normal. Returns why chains must run instead, if they must."""
        axes = Axes(self.newton, laplace)
        if not decision.may_choose:
            self.findings.cautions += [_FAR_FROM_NORMAL] * bool(self.parameters.are_all_shared and axes.failing())
            return None
        failing = axes.failing()
        if decision.cannot_integrate(failing):
            return "since it is far from normal"
        importance = Importance(self.newton, laplace)
        if importance.is_affordable:
            failing = failing or axes.with_long_tail()
        if not (integrated := failing + axes.of_stated_values(failing)):
            return None
        marginals = axes.integrate(integrated[:_MOST_INTEGRATED])
        joint = (
            importance.sample(replace(laplace, marginals=marginals)) if failing and importance.is_affordable else None
        )
        yield self._take(self._assess(laplace.noise, marginals, joint))
        return LOOPS if decision.was_misled(self.parameters.read()) else None

    def _take(self, laplace: Laplace) -> Step:
        """The means of an integrated posterior. That of a module's weights may be a poor model, so they stay."""
        if self.sample is not None and not self.parameters.weights.has_own:
            report.write_means(self.parameters, self.sample, laplace.integrated)
        how = (
            ""
            if laplace.joint is None
            else f", by importance sampling with {laplace.joint.effective:.0f} effective draws"
        )
        self.findings.notes.append(f"the posterior is not normal, so it was integrated numerically{how}")
        return self.newton.step()

    def _why_chains(self, decision: Decision) -> str | None:
        if self.method.draws is not None:
            return "as asked"
        return decision.reason() if self.method.refine else None

    def _maximise(self, start: np.ndarray) -> Steps:
        """To the best optimum that needs no sampling."""
        likelihood, newton = self.likelihood, self.newton
        starts = self.method.starts or restarts.affordable_starts(newton)
        is_final = not likelihood.has_corrections
        within = 0.0 if is_final else _SAMPLE_WITHIN if likelihood.samplers else _ELIMINATE_WITHIN
        failure = None
        if not newton.is_exact:
            tolerance = max(self.tolerance, within if starts == 1 else min(within, restarts.TOLERANCE))
            failure = yield from newton.maximise(tolerance, is_final)
        if starts > 1 and newton.has_iterations_left:
            newton.is_resumable = False
            search = restarts.Restarts(newton, start)
            search.search(starts)
            self.modes = search.modes()
            self.findings.notes.append(search.describe())
            if search.improved:
                newton.priors.learn_again()
                yield newton.step()
                failure = yield from newton.maximise(max(self.tolerance, within), is_final)
        if likelihood.samplers:
            return None
        if not is_final:
            yield from newton.eliminate()
            failure = yield from newton.maximise(self.tolerance, final=True)
        return failure or (yield from newton.polish(self.tolerance))

    def _correct(self, failure: str | None) -> Generator[Step, None, Sampled]:
        """From the optimum of the Newton steps, which ended with that `failure`, to the estimate."""
        newton, is_sampled = self.newton, bool(self.likelihood.samplers)
        sampled = yield from self._last_steps(failure)
        if newton.has_iterations_left and newton.release_sources():
            tolerance = max(self.tolerance, _SAMPLE_WITHIN * is_sampled)
            failure = yield from newton.maximise(tolerance, final=not is_sampled)
            sampled = yield from self._last_steps(failure)
        if self.modes is not None and not is_sampled and (around := restarts.move_to_mean(newton, self.modes)):
            self.modes = around
            yield newton.step()
        return sampled

    def _last_steps(self, failure: str | None) -> Generator[Step, None, Sampled]:
        newton = self.newton
        if self.likelihood.samplers:
            return (yield from StochasticApproximation(newton, self.method.sweeps).steps())
        if failure is None and newton.has_iterations_left and not len(self.parameters.others):
            yield newton.take_last_step()
        return Sampled(0.0, None, failure)

    def _assess(
        self, noise: np.ndarray | float, marginals: tuple[Marginal, ...] = (), joint: Joint | None = None
    ) -> Laplace:
        """Error bars from the information at the optimum, and from any `marginals` or `joint`."""
        newton, parameters, values = self.newton, self.parameters, self.parameters.values
        point, scoring, earlier = newton.point, newton.scoring, newton.priors.earlier
        parameters.write(point.place)
        if scoring.secants is None:
            scoring.measure(point)
        covariance = scoring.covariance(point)
        levels = newton.priors.level_deviations(point, covariance) if len(parameters.shared) else None
        laplace = Laplace(parameters, point.place, covariance, self.modes, noise, marginals, levels, joint)
        counts = scoring.counts(point, laplace.variance, point.place)
        confounded = assessment.confounded(values, point, scoring.secants, counts[1], scoring.strength)
        # Counts hold no correlations, so an update adds none to a confounded value. Each would narrow its ridge.
        is_kept = confounded & (earlier[1] > 0)
        counts = np.where(is_kept, earlier, earlier + counts)
        determined = assessment.is_tried(values, counts[1]) & ~confounded & ~laplace.contested[: len(values)]
        self.sample = laplace.sample()
        if len(parameters.others) and not isinstance(self.problem.model.couplings, Bounded):
            return laplace
        prior = newton.priors.priors.get("couplings") if self.method.prior is not None else None
        prior = prior or noncommittal(point.values[values.couplings], values.rates)
        report.record_optimum(laplace, self.sample, counts, determined, prior, self.findings)
        return laplace

    def _run_chains(self, reason: str, cost: float, laplace: Laplace | None) -> Steps:
        """Chains from around the optimum, if there is one. The model follows their mean."""
        if self.problem.data.is_selected:
            self.parameters, laplace = Parameters(self.parameters.pressures, False, all_as_weights=True), None
        method, parameters, findings = self.method, self.parameters, self.findings
        starts = scattered_blindly(parameters) if laplace is None else laplace.starts(CHAINS)
        chains, convergence = yield from self._converge(starts, cost, laplace is not None)
        missed = pace.missed_starts(chains, self.likelihood) if laplace is None and not convergence.faults else None
        if missed is not None:
            findings.notes.append("the chains began again, since a process at another pace explains the data no worse")
            chains, convergence = yield from self._converge(missed, cost, has_optimum=False)
        sample, values = chains.sample(), parameters.values
        report.write_means(parameters, sample)
        determined = assessment.is_tried(values, chains.trials())
        if (couplings := convergence.many.get("couplings")) is not None and len(values.couplings):
            determined[values.couplings] &= ~couplings.unmixed[values.free["couplings"].flatten().numpy()]
        report.record_chains(parameters, sample, CHAINS, determined, method.prior, findings)
        findings.notes.append(
            f"{CHAINS} chains of {chains.length:,} iterations sampled the posterior, {reason}; {convergence.describe()}"
        )
        if method.prior is None:
            findings.notes.append("chains cannot maximise, so the estimates are posterior means under weak priors")
        self._describe(sample, chains.counts, chains.uncaused, chains.law)
        faults = convergence.faults
        if chains.divergences:
            is_many = chains.divergences > _MANY_DIVERGENCES * CHAINS * chains.length
            (faults if is_many else findings.notes).append(f"{chains.divergences:,} of their trajectories diverged")
        more = 2 ** int(np.ceil(np.log2(CHAINS * chains.length)))
        remedy = f"give dt.EM(draws={more}) for longer chains"
        if missed is not None:
            remedy = (
                f"if the visits cannot tell a slow process from a fast one, bound its pace with priors=; or {remedy}"
            )
        return f"{', and '.join(faults)}; {remedy}" if faults else None

    def _converge(
        self, starts: Sample, cost: float, has_optimum: bool
    ) -> Generator[Step, None, tuple[Chains, Convergence]]:
        """Chains that have converged, or spent their budget."""
        chains = Chains(self.parameters, self.method.prior, starts, cost, self.method.draws)
        chains.warm_up(climbs=not has_optimum)
        for convergence in chains.rounds():
            report.write_means(self.parameters, chains.sample())
            yield self._step_of_chains(chains, has_optimum)._replace(diagnostics=convergence.diagnostics)
        return chains, convergence

    def _step_of_chains(self, chains: Chains, has_optimum: bool) -> Step:
        """The objective stays that of the Newton steps, if there were any. Otherwise it is that of the histories."""
        if not has_optimum:
            return Step(-float(np.mean([chain.complete_log_likelihood() for chain in chains.chains])), 0.0)
        newton = self.newton
        newton.is_resumable = False
        newton.point = newton.surface.at(self.parameters.read(), newton.infer)
        return newton.step()

    def _describe_optimum(self) -> None:
        findings, posterior = self.findings, self.newton.point.posterior
        counts = np.stack([count.numpy() for count in posterior.counts])
        self._describe(self.sample, counts, posterior.uncaused, None if self.newton.of_sources else ())
        if posterior.unsettled > _MANY_UNSETTLED * self.problem.summary.num_cascades and not self.likelihood.samplers:
            findings.cautions.append(
                f"belief propagation did not settle in {int(posterior.unsettled):,} cascades, "
                "so the estimates may be biased"
            )
        if findings.uncertainty is not None:
            findings.cautions += self.parameters.values.cautions

    def _describe(
        self, sample: Sample | None, counts: np.ndarray, uncaused: float, law: tuple[float, ...] | None
    ) -> None:
        """`law` is that of the sources: as chains drew it, empty if they are independent, or `None` if it was held."""
        problem, findings, values = self.problem, self.findings, self.parameters.values
        if problem.priors:
            require_possible(problem.priors, self.parameters.pressures.chances(), counts, values.rates)
        is_learned = problem.source_chances is not None and law is not None
        findings.notes += (
            [sources.describe_learned(problem, *law or ())] if is_learned else sources.describe_given(problem)
        )
        findings.has_one_source = is_learned and sources.is_one_each(*law or ())
        if is_learned and problem.topology.is_households and len(problem.data) == 1 and problem.summary.seen_sources:
            findings.cautions.append(
                "people who were not seen at time 0 were taken to be sources as often as the others; if each group "
                "was enrolled through its sources, give hidden_sources=False"
            )
        findings.cautions += cautions_about_causes(problem, uncaused)
        if sample is not None:
            findings.cautions += cautions_about_coefficients(self.parameters, sample, counts)
            findings.cautions += cautions_about_detection(self.parameters, sample)
        if (regression := predictors(problem.model).get("couplings")) is not None and regression.by_cascade:
            findings.notes.append("alpha is for a cascade with average covariates and no effect of its own")
        has_learned_prior = (
            self.method.prior == "learned" and len(values.couplings) and values.share_a_prior("couplings")
        )
        if findings.uncertainty is not None and has_learned_prior:
            findings.notes.append(f"the learned prior is {findings.uncertainty.prior}")
