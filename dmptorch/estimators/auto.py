"""The methods by name, and the choice that `auto` makes."""

from __future__ import annotations

import math
from dataclasses import replace

from dmptorch.data.errors import InputError, Unsuited
from dmptorch.estimators.dmp import DMP
from dmptorch.estimators.dmp_likelihood import DMPLikelihood, biased_by_loops
from dmptorch.estimators.em import EM
from dmptorch.estimators.hts import HTS
from dmptorch.estimators.method import Method
from dmptorch.estimators.mle import MLE
from dmptorch.estimators.problem import Problem

_MOST_MINUTES = 30  # of a core, on each rank
_MINUTES_PER_STEP = {False: 2.5e-8, True: 6.5e-8}  # over a whole fit, without and with hubs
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


def choose(problem: Problem) -> tuple[Method, Problem]:
    """The most accurate method that the data's size allows, and the problem for it, whose notes say why."""
    method, reason, stride = _choice(problem)
    chosen = problem if stride == 1 else replace(problem, cascades=problem.cascades[::stride])
    try:
        if isinstance(method, EM):
            chosen.expectation(refine=False)
    except Unsuited as refusal:
        method, reason, chosen = DMPLikelihood(), f"em cannot run ({refusal})", problem
    if chosen is not problem or not isinstance(method, EM):
        vars(problem).pop("plain_expectation", None)  # to free it
    chosen.notes.append(f"auto chose {method.name}: {reason}")
    if chosen is not problem:
        chosen.take_stock()
        chosen.cautions.append(
            f"auto fitted only one cascade in {stride}, and the error bars count only those; "
            "to use all, name the method 'em', or start more ranks"
        )
    return method, chosen


def _choice(problem: Problem) -> tuple[Method, str, int]:
    """The method, the reason, and the stride at which it takes the cascades."""
    if not problem.model._has_local_likelihood:
        return DMPLikelihood(), f"it is the most accurate method that serves {type(problem.model).__name__}", 1
    if not problem.groups.size:
        return EM(), "every time is known, so it is the exact likelihood with a learned prior", 1
    if problem.model.continuous:
        return DMP(), "no other method takes missing times in continuous time", 1
    hubs = biased_by_loops(problem.model.graph)
    minutes = problem.plain_expectation.estimated_cost() * _MINUTES_PER_STEP[hubs]
    if (stride := math.ceil(minutes / problem.team.size / _MOST_MINUTES)) <= 1:
        return EM(), "inference in each cascade is the most accurate, and affordable here", 1
    whole = f"on all the cascades em would take about {minutes:,.0f} core-minutes"
    if stride <= _LONGEST_STRIDE or hubs or problem.model.outside is not None:
        return EM(), f"{whole}, and on a share of them it is still the best", stride
    return DMPLikelihood(), whole, 1
