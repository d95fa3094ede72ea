"""The methods by name, and the choice that `auto` makes."""

from __future__ import annotations

from dmptorch.data.errors import InputError, Unsuited
from dmptorch.estimators.dmp import DMP
from dmptorch.estimators.dmp_likelihood import DMPLikelihood
from dmptorch.estimators.em import EM
from dmptorch.estimators.hts import HTS
from dmptorch.estimators.method import Method, Problem
from dmptorch.estimators.mle import MLE

_MOST_STEPS = 1.5e9  # of a port in one sweep, on each rank
_MINUTES_PER_STEP = 3e-8  # over a whole fit

_DMP = [DMP(horizon=horizon, local_ml=local_ml) for local_ml in (False, True) for horizon in (None, "girth")]  # type: ignore[arg-type]
PRESETS: dict[str, Method] = {method.name: method for method in (*_DMP, DMPLikelihood(), MLE(), HTS(), EM())}


def named(method: str | Method) -> Method | None:
    """The method itself, or `None` for `auto`."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in (*PRESETS, "auto"):
        raise InputError(f"method is {method!r}; choose from auto, {', '.join(PRESETS)}, or give one such as dt.DMP()")
    return PRESETS.get(method)


def choose(problem: Problem) -> Method:
    """The most accurate method that the data's size allows. The problem's notes say which, and why."""
    method, reason = _choice(problem)
    problem.notes.append(f"auto chose {method.name}: {reason}")
    return method


def _choice(problem: Problem) -> tuple[Method, str]:
    if not problem.model._has_local_likelihood:
        return DMPLikelihood(), f"it is the most accurate method that serves {type(problem.model).__name__}"
    if not problem.groups.size:
        return EM(), "every time is known, so it is the exact likelihood with a learned prior"
    if problem.model.continuous:
        return DMP(), "no other method takes missing times in continuous time"
    try:
        cost = problem.plain_expectation.cost / problem.team.size
    except Unsuited as refusal:
        return DMPLikelihood(), f"em cannot run ({refusal})"
    if cost > _MOST_STEPS:
        del problem.plain_expectation
        return (
            DMPLikelihood(),
            f"em would be more accurate, but take about {cost * _MINUTES_PER_STEP:,.0f} core-minutes",
        )
    return EM(), "inference in each cascade is the most accurate, and affordable here"
