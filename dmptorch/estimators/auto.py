"""The methods by name, and the choice that `auto` makes."""

from __future__ import annotations

from dmptorch.data.errors import InputError
from dmptorch.estimators.dmp import DMP
from dmptorch.estimators.dmp_likelihood import DMPLikelihood
from dmptorch.estimators.hts import HTS
from dmptorch.estimators.method import Method, Problem
from dmptorch.estimators.mle import MLE

_DMP = [DMP(horizon=horizon, local_ml=local_ml) for local_ml in (False, True) for horizon in (None, "girth")]  # type: ignore[arg-type]
PRESETS: dict[str, Method] = {method.name: method for method in (*_DMP, DMPLikelihood(), MLE(), HTS())}


def named(method: str | Method) -> Method | None:
    """The method itself, or `None` for `auto`."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in (*PRESETS, "auto"):
        raise InputError(f"method is {method!r}; choose from auto, {', '.join(PRESETS)}, or give one such as dt.DMP()")
    return PRESETS.get(method)


def choose(problem: Problem) -> tuple[Method, str]:
    """The most accurate method that the data allow, and why."""
    if problem.cascades._is_complete:
        return MLE(), "every time is known"
    if problem.model.continuous:
        return DMP(), "no other method takes missing times in continuous time"
    return DMPLikelihood(), "some times are missing"
