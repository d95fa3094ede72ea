"""Tools take a model, or a fit whose uncertainty they then carry."""

from __future__ import annotations

import warnings

import numpy as np
import torch
from scipy import special

from dmptorch.data.cascades import as_cascades
from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import FitWarning, InputError
from dmptorch.data.sources import HiddenSources, may_hide_sources
from dmptorch.fitting.result import Result, has_one_source, uncertainty_of
from dmptorch.models.cascade_effects import locate
from dmptorch.models.occasions import cascade_spread, conditioned
from dmptorch.models.process import Process

_EFFECTS = 16  # draws of a cascade's own effect, under a model whose parameters are exact


def model_of(fitted: Process | Result) -> Process:
    model = fitted.model if isinstance(fitted, Result) else fitted
    if not isinstance(model, Process):
        raise InputError(f"the model is a {type(model).__name__}; give a process, such as dt.SI(graph), or a fit")
    return model


def drawn_models(fitted: Process | Result, count: int, seed: int) -> tuple[list[Process], list[str]]:
    """Up to `count` draws from a fit's posterior, or the one model. Also a note on which it is, for a fit."""
    if not isinstance(fitted, Result):
        return [model_of(fitted)] * (_EFFECTS if cascade_spread(model_of(fitted)) else 1), []
    if (uncertainty := uncertainty_of(fitted)) is None:
        return [fitted.model], [f"this {fitted.method} fit has no error bars, so its parameters were taken as exact"]
    count = min([count, *map(len, uncertainty.draws.values())])
    return fitted.sample(count, seed), [f"the parameters' uncertainty is carried by {count} draws of them"]


def interval_of(draws: np.ndarray, level: float) -> np.ndarray:
    """The two ends, along the last axis and without NaNs. However few the draws, it holds the `level` on average."""
    return np.nanquantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=-1, method="weibull")


def learned_source_chance(result: Result) -> float | None:
    """The one that all nodes share, if the fit kept that."""
    uncertainty = uncertainty_of(result)
    drawn = None if uncertainty is None else uncertainty.draws.get("sources")
    return None if drawn is None else float(np.median(drawn))


def hidden_sources_of(fitted: Process | Result, data: Dataset, given: HiddenSources) -> HiddenSources:
    """Where the default would guess the law of unseen sources, the one that a fit learned takes its place."""
    is_guessed = given == "learned" if isinstance(given, str) else given is None and may_hide_sources(data, data.whole)
    if not (isinstance(fitted, Result) and is_guessed) or data.from_first:
        return given
    may_have_one = data.noise is None and data.events.count_by_cascade(data.events.last == 0).max(initial=0) <= 1
    if may_have_one and not data.continuous and has_one_source(fitted):
        return "one"
    chance = learned_source_chance(fitted)
    return given if chance is None else chance


@torch.no_grad()
def own_effects(model: Process, one: Dataset, hidden_sources: HiddenSources, count: int) -> np.ndarray:
    """Evenly spaced quantiles of the effect of one cascade, given its records. They are 0 if it has none."""
    if not (spread := cascade_spread(model)):
        return np.zeros(count)

    def log_likelihood(effects: torch.Tensor) -> torch.Tensor:
        return conditioned(model, one, float(effects)).log_prob(as_cascades(one), hidden_sources=hidden_sources)

    with warnings.catch_warnings(action="ignore", category=FitWarning):  # the tool itself will say
        peak, width = locate(log_likelihood, 1, spread)
    deviates = special.ndtri((np.arange(count) + 0.5) / count)
    return float(peak) + float(width) * deviates / (deviates.std() or 1.0)
