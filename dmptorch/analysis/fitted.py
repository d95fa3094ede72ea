"""Tools take a model, or a fit whose uncertainty they then carry."""

from __future__ import annotations

from dmptorch.data.errors import InputError
from dmptorch.fitting.result import Result, uncertainty_of
from dmptorch.models.process import Process


def model_of(fitted: Process | Result) -> Process:
    model = fitted.model if isinstance(fitted, Result) else fitted
    if not isinstance(model, Process):
        raise InputError(f"the model is a {type(model).__name__}; give a process, such as dt.SI(graph), or a fit")
    return model


def drawn_models(fitted: Process | Result, count: int, seed: int) -> tuple[list[Process], list[str]]:
    """Up to `count` draws from a fit's posterior, or the one model. Also a note on which it is, for a fit."""
    if not isinstance(fitted, Result):
        return [model_of(fitted)], []
    if (uncertainty := uncertainty_of(fitted)) is None:
        return [fitted.model], [f"this {fitted.method} fit has no error bars, so its parameters were taken as exact"]
    count = min([count, *map(len, uncertainty.draws.values())])
    return fitted.sample(count, seed), [f"the parameters' uncertainty is carried by {count} draws of them"]
