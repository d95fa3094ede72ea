"""When `em` samples the whole posterior, and what it reports of the chains."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from dmptorch.data.errors import Unsuited
from dmptorch.fitting import assessment, sources
from dmptorch.fitting.empirical_bayes import PriorOption
from dmptorch.fitting.parameters import free_entries, informed
from dmptorch.fitting.prior import Prior, components, trial_variance
from dmptorch.fitting.problem import Findings, Problem
from dmptorch.fitting.stages import linking
from dmptorch.fitting.stages.agreement import MANY_UNMIXED, UNMIXED
from dmptorch.fitting.stages.chains import CHAINS, SHORTEST, Chains, affordable_length, iteration_cost
from dmptorch.fitting.stages.newton import Newton
from dmptorch.fitting.uncertainty import Draws, counts_matching, noncommittal
from dmptorch.fitting.unknowns import Unknowns
from dmptorch.kernels.random import Stream, key

LARGEST_NEEDED = 3e7
"""The operations in one iteration up to which chains run by default, if nothing else can give the right answer."""

# The values were tuned on `scripts/calibration.py`.
_FEW_EVENTS = 8.0  # successes or failures, below which a coupling's posterior is far from normal
_MANY_COUPLINGS = 0.25  # the share that may have so few
_MIXING_TIMES = 12  # that a chain must be able to afford
_MOST = 0.9  # the share of the couplings that must mix so fast
_DRAWS_ON_LOOPS = 1000  # which leaves chains the burn-in that one large outbreak needs
_SCATTER = 0.7  # the standard deviation of the logarithm of a start, where no optimum is known


class Decision(NamedTuple):
    reason: str
    cost: float
    draws: int | None = None  # the least number to keep, if the budget is not to decide


def decide(newton: Newton, prior: PriorOption, draws: int | None, findings: Findings) -> Decision | None:
    """Whether an optimum is not enough. If it is not, and chains cannot run, the findings say so."""
    unknowns, problem = newton.unknowns, newton.surface.problem
    refusal = linking.refusal(problem) if len(unknowns) else "nothing is learned"
    if draws is not None:
        if refusal:
            raise Unsuited(f"draws is {draws}, but {refusal}; leave it out")
        return Decision("as asked", iteration_cost(unknowns), draws)
    if problem.source_chances is not None and (problem.law == "one" or sources.contradicts_independence(problem)):
        if not refusal and (cost := iteration_cost(unknowns)) <= LARGEST_NEEDED:
            return Decision("since the sources of a cascade are not independent", cost)
        findings.cautions.append(
            "the sources of a cascade are not independent, but were taken to be, which biases the couplings near "
            f"unseen ones: {refusal or 'chains would exceed the budget; ask for them with dt.EM(draws=200)'}"
        )
        return None
    if prior is None or problem.earlier is not None or refusal or not len(unknowns.members[0]):
        return None
    plan = newton.surface.plan
    if problem.evidence.by_components and unknowns.is_differenced and not plan.is_exact:
        if (cost := iteration_cost(unknowns)) <= LARGEST_NEEDED:
            return Decision("since loops would bias the error bars of so few cascades", cost, _DRAWS_ON_LOOPS)
        findings.cautions.append(
            "the error bars of so few cascades come from belief propagation, which loops bias; sampling the posterior "
            "would exceed the budget, unless it is asked for with dt.EM(draws=1000)"
        )
        return None
    is_conjugate = problem.evidence.known.all() and not newton.priors.learned[0] and not newton.surface.learns_profile
    if is_conjugate or not (unknowns.lacks_information or _has_few_events(newton)):
        return None
    cost = iteration_cost(unknowns)
    needed = SHORTEST if unknowns.lacks_information else max(SHORTEST, _MIXING_TIMES * _mixing_time(newton))
    if cost <= LARGEST_NEEDED if unknowns.lacks_information else affordable_length(cost) >= needed:
        return Decision("since the data on many couplings are few", cost)
    findings.notes.append(
        "the data on many couplings are few, so their error bars are approximate; sampling the posterior would exceed "
        "the budget, unless it is asked for with dt.EM(draws=1000)"
    )
    return None


def _has_few_events(newton: Newton) -> bool:
    own = _informed(newton)
    information = newton.point.information
    trials = information.worth(newton.variance(), newton.scoring.strength)[own]
    values = newton.point.values[own]
    events = trials * (values if newton.unknowns.rates else np.minimum(values, 1 - values))
    return bool((events < _FEW_EVENTS).sum() > _MANY_COUPLINGS * len(own))


def _mixing_time(newton: Newton) -> float:
    """Iterations, for most couplings: the variance of the posterior, over that given one history."""
    ratio = (newton.point.information.complete + newton.scoring.strength) * newton.variance()
    return float(np.quantile(ratio[_informed(newton)], _MOST))


def _informed(newton: Newton) -> np.ndarray:
    """The couplings among the unknowns that the graph lets the data say something about."""
    unknowns = newton.unknowns
    problem = unknowns.problem
    on_edges = torch.from_numpy(informed(problem))
    couplings = unknowns.modules[0]
    entries = couplings.first_of_groups(on_edges).view(-1, *[1] * (couplings.raw.ndim - 1)).expand(couplings.raw.shape)
    return unknowns.members[0][entries[free_entries(problem, couplings)].numpy()]


def scattered_blindly(problem: Problem, unknowns: Unknowns) -> Draws:
    """Starts for chains around the values that the model holds, in pairs on opposite sides."""
    rng = np.random.default_rng(key(problem.seed, Stream.RIVALS))
    deviations = rng.normal(0, _SCATTER, (CHAINS // 2, len(unknowns)))
    values = unknowns.read()
    scaled = values * np.exp(np.vstack([deviations, -deviations]))  # for a chance, its odds are scaled
    start = unknowns.by_module(scaled if unknowns.rates else scaled / (1 - values + scaled))
    start.pop("sources", None)
    return start


def report(
    chains: Chains,
    decision: Decision,
    unknowns: Unknowns,
    prior: PriorOption,
    fallback: dict[str, np.ndarray],
    findings: Findings,
) -> str | None:
    """Put the chains' draws into the findings, and return why they failed if they did.

    If every time is known, the counts that `findings` already has stay, as they are free of sampling error.

    Args:
        fallback: for each module, the standard deviations of its angles near the optimum, if one is known.
    """
    problem = chains.problem
    modules = problem.learned_modules
    draws = chains.draws()
    wide = {}
    for name, own in draws.items():
        flat = chains.agreement(name).widened(own.reshape(len(own), -1), modules[name].rates, fallback.get(name))
        wide[name] = flat.reshape(own.shape)
    if "couplings" in draws:
        _assess(chains, unknowns, prior, wide, findings)
    overall = chains.overall_agreement()
    summary = (
        f"{CHAINS} chains of {chains.length:,} iterations sampled the posterior, {decision.reason}; their largest "
        f"R-hat is {overall.r_hat.max():.2f}, and they leave an error of {overall.error:.2f} standard errors"
    )
    findings.notes.append(f"{summary}, which the error bars include")
    if prior is None:
        findings.notes.append("chains cannot maximise, so the estimates are posterior means under Jeffreys' prior")
    if problem.source_chances is not None:
        findings.notes.append(sources.describe_learned(problem, *chains.law))
    if overall.unmixed_share > MANY_UNMIXED:
        more = 2 ** int(np.ceil(np.log2(8 * chains.length)))
        return f"the chains disagree on {overall.unmixed_share:.0%} of the parameters; give dt.EM(draws={more})"
    return None


def _assess(chains: Chains, unknowns: Unknowns, prior: PriorOption, wide: Draws, findings: Findings) -> None:
    def of_unknowns(by_module: dict[str, np.ndarray]) -> np.ndarray:
        named = zip(unknowns.names, unknowns.modules, strict=True)
        parts = [
            torch.from_numpy(by_module[name]) if name in by_module else torch.zeros(m.raw.shape) for name, m in named
        ]
        return unknowns.variables.select(parts).numpy()

    draws = chains.draws()
    mean, variance = (of_unknowns({name: how(own, axis=0) for name, own in draws.items()}) for how in (np.mean, np.var))
    own = unknowns.members[0]
    rates = unknowns.rates
    if prior == "learned" and len(own) > 1:
        prior = _matched(mean[own], variance[own], rates)
    elif not isinstance(prior, Prior):
        prior = noncommittal(mean[own], rates)
    a, m = np.zeros((2, len(unknowns)))
    (a[own],), (m[own],), _ = components(_single(prior, rates))
    successes, trials = counts_matching(mean, variance, a, m, rates)
    determined = assessment.is_tried(unknowns, of_unknowns(chains.trials()))
    exact, known = findings.uncertainty, findings.determined
    is_mixed = of_unknowns({"couplings": chains.agreement("couplings").r_hat}) < UNMIXED
    assessment.record(unknowns, findings, np.stack([successes, trials]), determined & is_mixed, prior, wide)
    assert findings.uncertainty is not None
    if known is not None and not unknowns.lacks_information:
        assert findings.determined is not None
        findings.determined &= known
    if exact is not None and unknowns.problem.evidence.known.all():
        findings.uncertainty = replace(exact, draws=findings.uncertainty.draws)
    findings.uncertainty = replace(findings.uncertainty, from_draws=True)


def _matched(means: np.ndarray, variances: np.ndarray, rates: bool) -> Prior:
    """The conjugate prior with the mean and variance of an equal mixture of distributions."""
    mean = float(means.mean())
    strength = trial_variance(np.array(mean), rates) / (variances.mean() + means.var()) - (not rates)
    return Prior(mean, max(float(strength), np.finfo(float).tiny))


def _single(prior: Prior, rates: bool) -> Prior:
    """One component that stands for all."""
    a, m, weight = components(prior)
    mean = float(weight @ (a / m))
    variance = weight @ (trial_variance(a / m, rates) / (m + (not rates)) + (a / m - mean) ** 2)
    return _matched(np.array([mean]), np.array([variance]), rates)
