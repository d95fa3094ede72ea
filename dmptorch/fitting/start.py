"""Where a fit begins, if the user has not said: at the scale that the data show."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from dmptorch.data.dataset import Dataset
from dmptorch.fitting.parameters import free_entries, unit_rate
from dmptorch.fitting.problem import Problem
from dmptorch.inference.engines.base import Setting, pressure
from dmptorch.inference.engines.counts import Counts
from dmptorch.inference.evidence import Evidence
from dmptorch.inference.posterior import Query
from dmptorch.models.base import dynamics_of, structure_of
from dmptorch.models.couplings import Bounded

_DEFAULT = 0.5  # of every process's `alpha`
_EVENTS = 100_000  # from which the scale is estimated
_ROUNDS = 8  # of EM for one number; each takes it most of the way
_FAR = 3.0  # the factor by which a start may be off. Visible times alone tell the scale no better


def start_from_data(problem: Problem) -> None:
    """Move couplings that were left at their default to one value that suits the data, unless the default does.

    A rate has a unit, so it always moves. A background that would alone give too many events is lowered too.
    """
    model = problem.model
    couplings = model.couplings
    if not isinstance(couplings, Bounded):
        return
    free = free_entries(problem, couplings)
    values = couplings.values().detach().cpu()
    if not free.any() or not torch.allclose(values[free], values.new_tensor(_DEFAULT), rtol=1e-6, atol=0):
        return
    default = _DEFAULT * unit_rate(problem) if model.continuous else np.log(1 / (1 - _DEFAULT))
    # A whole power of 2 is the same however ranks share the cascades.
    factor = 2 ** np.round(np.log2(_common_pressure(problem, default) / default))
    if model.continuous or factor < 1 / _FAR:
        couplings.assign(torch.full_like(values, _to_coupling(float(default * factor), model.continuous)), free)
    if model.outside is not None:
        summary = problem.summary
        highest = summary.num_events / (summary.watched_time * model.graph.num_nodes)
        background = model.outside.values().detach().cpu()
        too_high = free_entries(problem, model.outside) & (background > _FAR * highest)
        model.outside.assign(torch.full_like(background, min(highest, np.inf if model.continuous else 0.5)), too_high)


def _to_coupling(value: float, rates: bool) -> float:
    return value if rates else float(-np.expm1(-value))


@torch.no_grad()
def _common_pressure(problem: Problem, value: float) -> float:
    """The one `-log(1 - coupling)`, or rate, that best explains what the visible nodes did to each other."""
    model = problem.model
    data = _sharpened(problem)
    structure = replace(structure_of(model), has_background=False, recovers=False)
    setting = Setting(problem.topology, structure, Evidence(data, problem.sources._replace(lead=0), data.summary))
    counts = Counts(setting, data.visible, skip_uncaused=True)
    for _ in range(_ROUNDS):
        alpha = torch.full_like(model.alpha, _to_coupling(value, model.continuous), dtype=torch.float64)
        dynamics = structure.inside(dynamics_of(model, alpha).hazard.flatten().cpu())
        successes, failures = counts.infer(dynamics, Query()).counts
        tries = failures if model.continuous else failures + successes / 2  # a success ends its step halfway
        sums = [float(successes.sum()), float(tries @ pressure(dynamics.cells, model.continuous))]
        seen, expected = problem.team.sum(np.array(sums))
        if expected <= 0:
            break
        change = (seen + 0.5) / expected
        value *= change
        if abs(change - 1) < 0.1 or (change > 1 and not model.continuous):
            break
    return value


def _sharpened(problem: Problem) -> Dataset:
    """Some of the cascades, with each sure event at the middle of its interval, and without the others."""
    events = problem.data.events
    events = events.take(np.arange(0, len(events.end), 1 + problem.summary.num_events // _EVENTS))
    events = events.where(events.last < events.event_end)
    middle = (events.first + events.last) / 2 if problem.data.continuous else (events.first + events.last) // 2
    return replace(problem.data.with_events(events._replace(first=middle, last=middle)), noise=None)
