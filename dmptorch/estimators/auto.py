"""The methods by name, and the choice that `auto` makes."""

from __future__ import annotations

from dmptorch.data.errors import InputError
from dmptorch.estimators.dmp import DMP
from dmptorch.estimators.dmp_likelihood import DMPLikelihood
from dmptorch.estimators.method import Method, Problem
from dmptorch.estimators.mle import MLE

PRESETS: dict[str, Method] = {method.name: method for method in (DMP(), DMPLikelihood(), MLE())}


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
    return DMPLikelihood(), "some times are missing"
