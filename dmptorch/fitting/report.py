"""From a posterior to the estimates that the model holds, and to the error bars that a result keeps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from scipy import special

from dmptorch.fitting import assessment
from dmptorch.fitting.blocks.joint import Parameters, Sample
from dmptorch.fitting.empirical_bayes import PriorOption
from dmptorch.fitting.laplace import Laplace
from dmptorch.fitting.prior import Prior
from dmptorch.fitting.problem import Findings
from dmptorch.fitting.uncertainty import Draws, Uncertainty, counts_matching, noncommittal
from dmptorch.models.base import predictors
from dmptorch.models.couplings import Bounded

_COUPLINGS_SEEN = 3e7  # over all draws of weights, from which the couplings' moments are taken
_FEWEST_SEEN = 100  # draws
_COUPLINGS_KEPT = 4e6  # over all draws of a module's weights
_FINEST = 1e-14  # relative variance that rounding leaves
_MOST_IN_DOUBLE = 1000  # weights of one name, whose draws keep all their digits
_LEVEL_DRAWS = 200  # from which a regression's mean chance is taken


@torch.no_grad()
def write_means(parameters: Parameters, sample: Sample, chosen: np.ndarray | None = None) -> None:
    """Give the model the mean of some draws. `chosen` masks the values that follow, if not all do.

    The mean of a logarithm would make chances too low. So a random effect is the logarithm of its mean ratio, and a
    regression's level is such that its chances have the mean of the draws' chances.
    """
    values, weights = parameters.values, parameters.weights
    means = values.read()
    numbers = np.arange(len(values)) if sample.numbers is None else sample.numbers
    follows = np.ones(len(numbers), dtype=bool) if chosen is None else chosen[numbers]
    means[numbers[follows]] = sample.values.mean(axis=0)[follows]
    values.write(means)
    vector = sample.weights.mean(axis=0)
    for number, each in enumerate(weights.effects):
        vector[each.span] = special.logsumexp(sample.weights[:, each.span], axis=0) - np.log(len(sample.weights))
        each.spread.fill_(np.median(sample.spreads[:, number]))
    for name, predictor in predictors(weights.model).items():
        if predictor.design.link != "identity" and weights.level_of(name).any():
            vector = _levelled(parameters, name, vector, sample.weights[:: 1 + len(sample.weights) // _LEVEL_DRAWS])
    weights.write(vector)
    for name, mask in weights.taken.items():
        module = parameters.problem.learned_modules[name]
        module.assign(torch.from_numpy(parameters.named(sample)[name].mean(axis=0)), mask)


def _levelled(parameters: Parameters, name: str, vector: np.ndarray, draws: np.ndarray) -> np.ndarray:
    weights = parameters.weights

    def mean_chance(at: np.ndarray) -> float:
        weights.write(at)
        return float(weights.model.get_submodule(name)().mean())

    # Beside the mean of the draws that are used, so that choosing them adds no noise.
    wanted = np.mean([mean_chance(each) for each in draws]) * mean_chance(vector)
    wanted /= mean_chance(
        vector + np.pad((draws.mean(axis=0) - vector)[: weights.dense], (0, len(vector) - weights.dense))
    )
    for _ in range(3):
        vector = vector + np.log(wanted / mean_chance(vector)) * weights.level_of(name)
    return vector


def record_optimum(
    laplace: Laplace,
    sample: Sample | None,
    counts: np.ndarray,
    determined: np.ndarray,
    prior: Prior,
    findings: Findings,
) -> None:
    """`counts [2, values]` are the successes and trials that each value's data are worth, beside the `prior`."""
    parameters, values = laplace.parameters, laplace.parameters.values
    uncertainty = _record(parameters, sample, counts, determined, prior, findings)
    integrated = laplace.integrated[: len(values)]
    if "couplings" in uncertainty.draws and integrated[values.couplings].any():
        from_draws = uncertainty.from_draws | (_on_edges(parameters, integrated, 0.0) > 0)
        uncertainty = replace(uncertainty, from_draws=from_draws)
    if (doubt := assessment.doubt_about_kinds(values, counts, prior)).any():
        uncertainty = replace(uncertainty, doubt=_on_edges(parameters, doubt, 0.0))
    findings.uncertainty = replace(uncertainty, is_normal=not laplace.marginals and laplace.modes is None)


def record_chains(
    parameters: Parameters, sample: Sample, chains: int, determined: np.ndarray, prior: PriorOption, findings: Findings
) -> None:
    """If every time is known, the counts that `findings` already has stay, as they are free of sampling error."""
    values, own = parameters.values, parameters.values.couplings
    mean, variance = sample.values.mean(axis=0), sample.values.var(axis=0)
    if prior == "learned" and len(own) and values.share_a_prior("couplings"):
        prior = assessment.matched_prior(mean[own], variance[own], values.rates)
    elif not isinstance(prior, Prior):
        prior = noncommittal(mean[own], values.rates)
    a, m = np.zeros((2, len(values)))
    a[own], m[own] = assessment.single_component(prior, values.rates)
    at_optimum, known = findings.uncertainty, findings.determined
    counts = np.stack(counts_matching(mean, variance, a, m, values.rates))
    uncertainty = _record(parameters, sample, counts, determined, prior, findings)
    if known is not None and findings.determined is not None and not values.lacks_information:
        findings.determined &= known
    if at_optimum is not None and parameters.problem.evidence.known.all() and not len(parameters.weights):
        uncertainty = replace(at_optimum, draws=uncertainty.draws)
    from_draws = np.array("couplings" in uncertainty.draws)
    findings.uncertainty = replace(uncertainty, from_draws=from_draws, is_normal=False, chains=chains)


def _record(
    parameters: Parameters,
    sample: Sample | None,
    counts: np.ndarray,
    determined: np.ndarray,
    prior: Prior,
    findings: Findings,
) -> Uncertainty:
    problem, values, weights = parameters.problem, parameters.values, parameters.weights
    model = problem.model
    draws = {} if sample is None else parameters.named(sample)
    alpha = model.alpha.double().numpy(force=True)
    successes, trials = _on_edges(parameters, counts[0], alpha), _on_edges(parameters, counts[1], np.inf)
    from_draws = np.array(False)
    if sample is not None and any(part.module == "couplings" for part in weights.parts):
        mean, variance = _moments_of_couplings(parameters, sample, draws)
        prior = prior if len(values.couplings) else noncommittal(mean, values.rates)
        matched = counts_matching(mean, variance, *assessment.single_component(prior, values.rates), values.rates)
        moves = variance > _FINEST * np.square(mean)
        successes, trials = np.where(moves, matched[0], alpha), np.where(moves, matched[1], np.inf)
        from_draws = np.array("couplings" in draws)
    on_edges = _on_edges(parameters, determined, 1.0)
    findings.determined = on_edges.reshape(len(on_edges), -1).max(axis=1) > 0
    outside = None
    if "outside" in values.modules:
        outside = np.zeros((2, *values.modules["outside"].raw.shape))
        outside[:, values.free["outside"].numpy()] = counts[:, values.members["outside"]]
    if "sources" in draws and not values.are_rows("sources"):
        del draws["sources"]
    group = model.couplings.group if isinstance(model.couplings, Bounded) else None
    return Uncertainty(
        successes,
        trials,
        prior,
        values.rates,
        outside,
        {name: each.astype(_precision(parameters, name, each)) for name, each in draws.items()},
        from_draws,
        None if group is None else group.numpy(force=True),
    )


def _precision(parameters: Parameters, name: str, draws: np.ndarray) -> type:
    """Coefficients that nearly cancel need every digit."""
    is_plain = name == "couplings" or name in parameters.values.modules
    return np.float32 if draws[0].size > (1 if is_plain else _MOST_IN_DOUBLE) else np.float64


def _on_edges(parameters: Parameters, of_values: np.ndarray, elsewhere: np.ndarray | float) -> np.ndarray:
    """In the shape of `alpha`, with `elsewhere` on the edges whose coupling is no free value."""
    values = parameters.values
    found = np.broadcast_to(elsewhere, parameters.problem.model.alpha.shape).astype(np.float64)
    if len(values.couplings):
        module = values.modules["couplings"]
        number = np.full(module.raw.shape, -1)
        number[values.free["couplings"].numpy()] = values.couplings
        number = module.spread(torch.from_numpy(number)).numpy()
        found[number >= 0] = of_values[number[number >= 0]]
    return found


@torch.no_grad()
def _moments_of_couplings(parameters: Parameters, sample: Sample, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of `alpha`, where weights give it. A module's couplings join the `draws`, if few."""
    model, weights = parameters.problem.model, parameters.weights
    if isinstance(model.couplings, Bounded) and "couplings" in draws:
        moments = (torch.from_numpy(how(draws["couplings"], axis=0)) for how in (np.mean, np.var))
        mean, variance = (model.couplings.spread(each).numpy() for each in moments)
        return mean, variance
    estimate, centre = weights.vector, model.alpha.double().numpy(force=True).copy()
    is_kept = "couplings" not in predictors(model) and centre.size * len(sample.weights) <= _COUPLINGS_KEPT
    stride = 1 + len(sample.weights) // max(int(_COUPLINGS_SEEN / centre.size), _FEWEST_SEEN)
    kept, sums = [], np.zeros((2, *centre.shape))
    for vector in (seen := sample.weights[::stride]):
        weights.write(vector)
        deviation = model.alpha.double().numpy(force=True) - centre
        sums += deviation, np.square(deviation)
        kept += [centre + deviation] * is_kept
    weights.write(estimate)
    if is_kept:
        draws["couplings"] = np.stack(kept)
    shift, square = sums / len(seen)
    return centre + shift, square - np.square(shift)
