"""The methods by name, and the choice that `auto` makes."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dmptorch.data.errors import InputError, Unsuited
from dmptorch.fitting.blocks.joint import Parameters
from dmptorch.fitting.blocks.pressures import Pressures, has_covariates
from dmptorch.fitting.dmp_likelihood import DMPLikelihood, biased_by_loops
from dmptorch.fitting.em import EM
from dmptorch.fitting.likelihood import complete_plan
from dmptorch.fitting.method import Method
from dmptorch.fitting.paper.dmp import DMP
from dmptorch.fitting.paper.hts import HTS
from dmptorch.fitting.paper.mle import MLE
from dmptorch.fitting.problem import Findings, Problem
from dmptorch.fitting.schedule import as_em_takes_it
from dmptorch.fitting.stages import linking
from dmptorch.fitting.stages.chains import iteration_cost
from dmptorch.fitting.stages.sampling import LARGEST_NEEDED
from dmptorch.inference.evidence import settle_lead
from dmptorch.inference.plan import Plan
from dmptorch.models.base import structure_of

_MOST_OPERATIONS = 1.2e9
"""In one sweep of belief propagation on each rank: about six times the work of the benchmark `million-auto`."""
_SWEEPS_WITH_HUBS = 2.6  # times as many as without, over the fits of the benchmarks `hubs` and `million-auto`
_LONGEST_STRIDE = 3  # on sparse graphs, dmp-likelihood errs about as em does with a third of the cascades

_DMP = [DMP(horizon=horizon, local_ml=local_ml) for local_ml in (False, True) for horizon in (None, "girth")]  # type: ignore[arg-type]
PRESETS: dict[str, Method] = {method.name: method for method in (*_DMP, DMPLikelihood(), MLE(), HTS(), EM())}


def named(method: str | Method) -> Method | None:
    """The method itself, or `None` for `auto`."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in (*PRESETS, "auto"):
        raise InputError(f"method is {method!r}; choose from auto, {', '.join(PRESETS)}, or give one such as dt.DMP()")
    return PRESETS.get(method)


class Choice(NamedTuple):
    method: Method
    problem: Problem
    plan: Plan | None = None  # for `em`, which choosing it has prepared
    stride: int = 1  # at which the problem takes the cascades


def choose(problem: Problem, findings: Findings) -> Choice:
    """The most accurate method that the data's size allows. The notes say why."""
    choice, reason = _choose(problem)
    findings.notes.append(f"auto chose {choice.method.name}: {reason}")
    if choice.stride > 1:
        findings.cautions.append(
            f"auto fitted only one cascade in {choice.stride}, and the error bars count only those; "
            "to use all, name the method 'em', or start more ranks"
        )
    return choice


def _choose(problem: Problem) -> tuple[Choice, str]:
    model = problem.model
    if has_covariates(model):
        return Choice(EM(), problem), "it alone gives error bars for a few parameters that all trials share"
    if problem.evidence.known.all():
        return Choice(EM(), problem), "every time is known, so it is the exact likelihood with a learned prior"
    if model.continuous:
        return _in_continuous_time(problem)
    can_pool = problem.why_not_pooled is None and not problem.priors
    hubs = biased_by_loops(problem.topology)
    draft = _draft(problem)
    cost = draft.estimated_cost()
    allowed = _MOST_OPERATIONS * problem.team.size / (_SWEEPS_WITH_HUBS if hubs else 1)
    reason = "inference in each cascade is the most accurate, and affordable here"
    chosen, stride = problem, 1
    if (needed := math.ceil(cost / allowed)) > 1:
        stride = min(needed, max(problem.summary.num_cascades // problem.team.size, 1))
        reason = f"on all the cascades em would take {cost:.2g} operations a sweep, above the budget of {allowed:.2g}"
        is_too_rough = needed > _LONGEST_STRIDE and not hubs and model.outside is None
        if can_pool and (is_too_rough or needed > _LONGEST_STRIDE * stride):
            return Choice(DMPLikelihood(), problem), reason
        reason += ", and on a share of them it is still the best"
        chosen = problem.with_cascades(np.arange(0, len(problem.data), stride))
        draft = _draft(chosen)
    try:
        return Choice(EM(), chosen, complete_plan(chosen, draft, refine=True), stride), reason
    except Unsuited as refusal:
        if not can_pool:
            raise
        return Choice(DMPLikelihood(), problem), f"em cannot run ({refusal})"


def _in_continuous_time(problem: Problem) -> tuple[Choice, str]:
    parameters = Parameters(Pressures(as_em_takes_it(problem)))
    if refusal := linking.refusal(parameters):
        return Choice(DMP(), problem), f"em needs chains for unknown times in continuous time, and {refusal}"
    cost = iteration_cost(parameters)
    stride = min(math.ceil(cost / LARGEST_NEEDED), max(problem.summary.num_cascades // problem.team.size, 1))
    if stride == 1:
        return Choice(EM(), problem), "it reads each cascade by itself, and samples the unknown times"
    reason = f"on all the cascades a chain would take {cost:.2g} operations a sweep, above {LARGEST_NEEDED:.2g}"
    return Choice(EM(), problem.with_cascades(np.arange(0, len(problem.data), stride)), None, stride), reason


def _draft(problem: Problem) -> Plan:
    sources, _ = settle_lead(problem.sources, structure_of(problem.model), problem.data, problem.evidence.by_components)
    return as_em_takes_it(replace(problem, sources=sources)).regrouped().draft_plan()
