"""The methods by name, and the choice that `auto` makes."""

from __future__ import annotations

from dmptorch.data.errors import InputError
from dmptorch.estimators.dmp import DMP
from dmptorch.estimators.dmp_likelihood import DMPLikelihood
from dmptorch.estimators.em import EM
from dmptorch.estimators.hts import HTS
from dmptorch.estimators.method import Method, Problem
from dmptorch.estimators.mle import MLE

_DMP = [DMP(horizon=horizon, local_ml=local_ml) for local_ml in (False, True) for horizon in (None, "girth")]  # type: ignore[arg-type]
PRESETS: dict[str, Method] = {method.name: method for method in (*_DMP, DMPLikelihood(), MLE(), HTS(), EM())}


def named(method: str | Method) -> Method | None:
    """The method itself, or `None` for `auto`."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in (*PRESETS, "auto"):
        raise InputError(f"method is {method!r}; choose from auto, {', '.join(PRESETS)}, or give one such as dt.DMP()")
    return PRESETS.get(method)


def choose(problem: Problem) -> tuple[Method, str]:
    """The most accurate method that the data allow, and why."""
    if not problem.model._has_local_likelihood:
        return DMPLikelihood(), f"it is the most accurate method that serves {type(problem.model).__name__}"
    if problem.model.continuous and problem.groups.size:
        return DMP(), "no other method takes missing times in continuous time"
    if not problem.groups.size:
        return EM(), "every time is known, so it is the exact likelihood with a learned prior"
    return EM(), "inference in each cascade is the most accurate, and fits in the time"
