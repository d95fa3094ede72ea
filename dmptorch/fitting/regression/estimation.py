"""Which fits this package serves, and the course of one.

A few parameters are shared by all trials, and any random effects are drawn from learned laws. Where the likelihood is
exact and the posterior is close to normal, Newton steps are enough. Otherwise Markov chains sample the posterior.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dmptorch.data.errors import InputError, Unsuited
from dmptorch.fitting import sources
from dmptorch.fitting.descent import Stopping
from dmptorch.fitting.empirical_bayes import PriorOption
from dmptorch.fitting.prior import Prior
from dmptorch.fitting.problem import Findings, Problem
from dmptorch.fitting.regression import report
from dmptorch.fitting.regression.coordinates import FEW, Coordinates
from dmptorch.fitting.regression.optimum import FAINT, Newton, Point, normal_draws
from dmptorch.fitting.regression.pressures import Pressures
from dmptorch.fitting.regression.sampling import sample
from dmptorch.fitting.regression.tally import Likelihood
from dmptorch.fitting.regression.unseen import Found, Inferred, Unseen
from dmptorch.fitting.selection import cautions_about_causes
from dmptorch.inference.components.propagation import has_messages
from dmptorch.kernels.random import Stream, key
from dmptorch.models.base import has_varying_background, predictors, scheme_of, suits_components
from dmptorch.models.couplings import Bounded
from dmptorch.runtime.loop import Steps
from dmptorch.runtime.ranks import ALONE

_MOST_DIFFERENCED = 40  # coordinates, each of which costs an inference in every Newton step
_FEW_CASCADES = 20  # with fewer, a chain's histories are large and slow to move, so belief propagation leads the way
_ROUGHLY = Stopping(0.5, 25)  # for such a lead
_OVERDISPERSED = 1.5  # the chains' starts, beside the normal law around an optimum
_FURTHEST_START = 0.5  # from it, in units of the prior
_DRAWS = 1000
WITHOUT_LIKELIHOOD = "since the unknown states are too many to sum over"


class Settings(NamedTuple):
    """The options of `EM` that apply."""

    prior: PriorOption
    refine: bool
    draws: int | None
    stopping: Stopping


def is_needed(problem: Problem) -> bool:
    """Whether no other fit gives this model error bars."""
    return bool(predictors(problem.model)) or has_varying_background(problem.model)


def is_household_study(problem: Problem) -> bool:
    """Whether a few parameters are shared by many small groups with unknown times, or by nodes without messages."""
    model = problem.model
    if not isinstance(model.couplings, Bounded) or problem.earlier is not None:
        return False
    is_few = all(len(module.raw) <= FEW or name == "delays" for name, module in problem.learned_modules.items())
    is_few &= sum(each.numel() for each in model.parameters() if each.requires_grad) <= _MOST_DIFFERENCED
    is_suited = suits_components(problem.topology, problem.data, problem.summary) or not has_messages(
        scheme_of(model), problem.data
    )
    return is_few and model.couplings.raw.ndim == 1 and is_suited


def steps(problem: Problem, settings: Settings, findings: Findings) -> Steps:
    if isinstance(settings.prior, Prior):
        raise Unsuited("a dt.Prior is on each coupling, and a regression has coefficients; give 'learned' or None")
    if problem.team.size > 1:
        findings.notes.append("ranks do not share the work of this fit; each made all of it")
        problem = replace(
            problem, data=problem.data.with_columns(problem.team.gather(problem.data.columns)), team=ALONE
        )
    problem = sources.with_source_chances(problem, settings.prior is not None)
    coordinates = Coordinates(problem)
    if not coordinates.size:
        raise InputError("every parameter of this model is frozen, so there is nothing to fit; free some")
    pressures = Pressures(coordinates)
    unseen = Unseen(pressures) if problem.evidence.known.all() else Inferred(pressures, settings.refine)
    return _Fit(Likelihood(pressures), unseen, settings, findings).steps()


class _Fit:
    def __init__(self, likelihood: Likelihood, unseen: Unseen, settings: Settings, findings: Findings) -> None:
        self.likelihood, self.unseen, self.settings, self.findings = likelihood, unseen, settings, findings
        self.coordinates = likelihood.coordinates
        self.problem = self.coordinates.problem
        self.rng = np.random.default_rng(key(self.problem.seed, Stream.DRAWS))

    def steps(self) -> Steps:
        settings, problem = self.settings, self.problem
        reason = self._why_chains()
        is_large = isinstance(self.unseen, Inferred) and len(problem.data) < _FEW_CASCADES
        is_large &= not problem.topology.is_households and self.unseen.has_likelihood
        if reason is not None and not (is_large and 0 < self.coordinates.dense <= _MOST_DIFFERENCED):
            return (yield from self._sample(reason, None))
        newton = Newton(self.likelihood, self.unseen, FAINT if settings.prior is None and reason is None else 1.0)
        point, failure = yield from newton.maximise(settings.stopping if reason is None else _ROUGHLY, problem.resumed)
        covariance = np.linalg.inv(newton.observed(point))
        if reason is None and failure is None:
            reason = self._why_not_normal(newton, point, covariance)
        if reason is not None:
            return (yield from self._sample(reason, self._starts(point, covariance)))
        vectors = self._feasible(point.vector, normal_draws(point.vector, covariance, _DRAWS, self.rng))
        report.record(self.coordinates, point.vector, vectors, None, 0, self.findings)
        self.findings.notes += ["the error bars are from the observed information", *self.unseen.notes]
        if point.found.unsettled:
            self.findings.cautions.append(
                "belief propagation did not settle everywhere, so the estimates may be biased"
            )
        self._describe(point.vector, vectors, point.found, ())
        return failure

    def _why_chains(self) -> str | None:
        if self.settings.draws is not None:
            return "as asked"
        if self.coordinates.blocks:
            return "since some parameters vary around others"
        if self.problem.source_chances is not None and self.problem.law == "one":
            return "since the sources of a cascade are not independent"
        if not self.unseen.has_likelihood:
            return "since times are unknown in continuous time" if self.problem.model.continuous else WITHOUT_LIKELIHOOD
        if not self.settings.refine:
            return None
        if isinstance(self.unseen, Inferred) and self.coordinates.dense > _MOST_DIFFERENCED:
            return "since there are many coefficients"
        return None if self.unseen.is_exact else "since loops would bias belief propagation"

    def _why_not_normal(self, newton: Newton, point: Point, covariance: np.ndarray) -> str | None:
        if self.settings.refine and sources.contradicts_independence(self.problem):
            return "since the sources of a cascade are not independent"
        if newton.is_normal(point, covariance):
            return None
        if self.settings.prior is not None and self.settings.refine:
            return "since it is far from normal"
        self.findings.cautions.append(
            "the likelihood is far from normal, as with few events, so intervals from standard errors may cover too "
            "seldom; the default method samples the posterior"
        )
        return None

    def _starts(self, point: Point, covariance: np.ndarray) -> np.ndarray:
        deviations = _OVERDISPERSED * normal_draws(0 * point.gradient, covariance, 4, self.rng)[:4]
        deviations /= (np.abs(deviations).max(axis=1, keepdims=True) / _FURTHEST_START).clip(min=1)
        return self._feasible(
            point.vector, point.vector + np.pad(deviations, [(0, 0), (0, len(point.vector) - len(covariance))])
        )

    def _feasible(self, centre: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Those outside the range of the identity link move towards the `centre`."""
        for vector in vectors:
            while not self.coordinates.is_feasible(vector):
                vector += (centre - vector) / 4
        return vectors

    def _sample(self, reason: str, starts: np.ndarray | None) -> Steps:
        drawn = yield from sample(self.likelihood, self.unseen, starts, self.settings.draws)
        report.record(
            self.coordinates, drawn.mean, drawn.vectors, drawn.spreads, self.settings.draws or 0, self.findings
        )
        self.findings.notes.append(
            f"{len(drawn.chains)} chains of {drawn.iterations:,} iterations sampled the posterior, {reason}; they are "
            f"worth {drawn.effective:.0f} independent draws, which the error bars allow for"
        )
        if self.settings.prior is None:
            self.findings.notes.append(
                "chains cannot maximise, so the estimates are posterior means under a weak prior"
            )
        law = tuple(drawn.laws.mean(axis=0).tolist())
        self._describe(
            drawn.mean, drawn.vectors, min((chain.found for chain in drawn.chains), key=lambda f: f.uncaused), law
        )
        return drawn.failure

    def _describe(self, estimate: np.ndarray, vectors: np.ndarray, found: Found, law: tuple[float, ...]) -> None:
        problem, findings = self.problem, self.findings
        is_learned = problem.source_chances is not None
        findings.notes += [sources.describe_learned(problem, *law)] if is_learned else sources.describe_given(problem)
        if is_learned and problem.topology.is_households and len(problem.data) == 1 and problem.summary.seen_sources:
            findings.cautions.append(
                "people who were not seen at time 0 were taken to be sources as often as the others; if each group "
                "was enrolled through its sources, give hidden_sources=False"
            )
        findings.cautions += cautions_about_causes(problem, found.uncaused)
        findings.cautions += report.cautions(self.likelihood, estimate, vectors, found.tally)
        if any(each.by_cascade for name, each in predictors(problem.model).items() if name == "couplings"):
            findings.notes.append("alpha is for a cascade with average covariates and no effect of its own")
