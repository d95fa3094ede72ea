"""Where a fit begins: at the scale that the data show."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from dmptorch.data.contacts import calendar_of
from dmptorch.data.dataset import Dataset
from dmptorch.fitting.parameters import free_entries, unit_rate
from dmptorch.fitting.problem import Problem
from dmptorch.inference.engines.base import Setting, pressure
from dmptorch.inference.engines.counts import Counts
from dmptorch.inference.evidence import Evidence
from dmptorch.inference.posterior import Query
from dmptorch.inference.scheme import SIMPLE
from dmptorch.models.base import dynamics_of, structure_of
from dmptorch.models.couplings import Bounded

_DEFAULT = 0.5  # of every process's `alpha`
_DEFAULT_RECOVERY = 0.3
_BLIND_OFFSPRING = 2.0  # of a case, where no times tell the scale
_BLIND_DURATION = 5.0  # steps, for which it is then taken to try
_EVENTS = 100_000  # from which the scale is estimated
_ROUNDS = 8  # of EM for one number; each takes it most of the way
_FAR = 3.0  # the factor by which a start may be off. Visible times alone tell the scale no better
_ASTRAY = 100.0  # and the factor from which the user's own start is overruled
_SUREST = 0.99  # that a scaled coupling may be


def start_from_data(problem: Problem) -> list[str]:
    """Bring the start to the scale of the data, and return a note on each value of the user's that this changed.

    Couplings at their default move to one value that suits the data, unless the default does. A rate has a unit, so it
    always moves. Any other start moves only if it is off by orders of magnitude, as the priors take its scale.
    """
    _start_recovery(problem)
    return [*_start_couplings(problem), *_start_background(problem)]


def _start_couplings(problem: Problem) -> list[str]:
    couplings, rates = problem.model.couplings, problem.model.continuous
    if not isinstance(couplings, Bounded) or not (free := free_entries(problem, couplings)).any():
        return []
    values = couplings.values().detach().cpu().double()
    default = _default_pressure(problem)
    # A whole power of 2 is the same however ranks share the cascades.
    wanted = default * float(2 ** np.round(np.log2(_common_pressure(problem, default) / default)))
    if torch.allclose(values[free], values.new_tensor(_DEFAULT), rtol=1e-6, atol=0):
        if rates or wanted < default / _FAR:
            couplings.assign(torch.full_like(values, _to_coupling(wanted, rates)), free)
        return []
    pressures = pressure(values, rates)
    factor = wanted / float(pressures[free].mean())
    if 1 / _ASTRAY <= factor <= _ASTRAY:
        return []
    couplings.assign(pressures * factor if rates else -torch.expm1(-pressures * factor).clamp(min=-_SUREST), free)
    return [f"the starting couplings are far from the scale of the data, so they were scaled by {factor:.2g}"]


def _start_background(problem: Problem) -> list[str]:
    outside = problem.model.outside
    if not isinstance(outside, Bounded) or not (free := free_entries(problem, outside)).any():
        return []
    highest = highest_background(problem)
    values = outside.values().detach().cpu().double()
    mean = float(values[free].mean())
    if highest / _ASTRAY**2 <= mean <= _FAR * highest:
        return []
    outside.assign(torch.full_like(values, highest if mean > highest else highest / _ASTRAY), free)
    is_astray = not highest / _ASTRAY**2 <= mean <= _ASTRAY * highest
    return [f"the starting background {mean:.2g} is far from the scale of the data, and was replaced"] * is_astray


def highest_background(problem: Problem) -> float:
    """The one that would cause every event."""
    summary = problem.summary
    highest = summary.num_events / (summary.watched_time * problem.topology.num_nodes)
    return highest if problem.model.continuous else min(highest, 0.5)


def typical_pressure(problem: Problem) -> float:
    """Of a coupling, roughly. Where the times are too vague to tell, the least that could cause the events."""
    default = _default_pressure(problem)
    least = highest_background(problem) * min(problem.topology.num_nodes / problem.topology.num_edges, 1)
    found = max(_common_pressure(problem, default), least)
    return found if problem.model.continuous else min(found, default)


def _default_pressure(problem: Problem) -> float:
    return _DEFAULT * unit_rate(problem) if problem.model.continuous else float(np.log(1 / (1 - _DEFAULT)))


def _start_recovery(problem: Problem) -> None:
    """A rate of recovery has a unit too. One at its default starts at about the inverse of the seen durations."""
    recoveries, data = getattr(problem.model, "recoveries", None), problem.data
    if not isinstance(recoveries, Bounded) or not recoveries.rates or not recoveries.raw.requires_grad:
        return
    values = recoveries.values().detach().cpu().double()
    if not torch.allclose(values, values.new_tensor(_DEFAULT_RECOVERY), rtol=1e-6, atol=0):
        return
    sums = np.zeros(2)
    if data.recoveries is not None:
        here, there = data.events.shared(data.recoveries)
        sums[:] = len(here), (data.recoveries.last[there] - data.events.first[here]).sum()
    count, duration = problem.team.sum(sums)
    recoveries.assign(torch.full_like(values, count / duration if count else _DEFAULT_RECOVERY * unit_rate(problem)))


def _to_coupling(value: float, rates: bool) -> float:
    return value if rates else float(-np.expm1(-value))


@torch.no_grad()
def _common_pressure(problem: Problem, value: float) -> float:
    """The one `-log(1 - coupling)`, or rate, that best explains what the visible nodes did to each other."""
    model = problem.model
    data = _sharpened(problem)
    structure = replace(structure_of(model), scheme=SIMPLE, sizes={}, calendar=None, background_rows=0)
    tries = (
        1.0
        if model.calendar is None
        else calendar_of(model.calendar).tries.sum() / model.calendar.num_steps / len(structure.possible)
    )
    tries = max(tries, 1 / problem.data.horizon)
    if problem.data.tests is not None and not problem.team.sum(float(np.count_nonzero(data.events.first))):
        return _BLIND_OFFSPRING * problem.topology.num_nodes / (len(structure.possible) * _BLIND_DURATION * tries)
    setting = Setting(problem.topology, structure, Evidence(data, problem.sources._replace(lead=0), data.summary))
    counts = Counts(setting, data.visible, skip_uncaused=True)
    for _ in range(_ROUNDS):
        alpha = torch.full_like(model.alpha, _to_coupling(value, model.continuous), dtype=torch.float64)
        dynamics = structure.inside(dynamics_of(model, alpha).hazard.flatten().cpu())
        successes, failures = counts.infer(dynamics, Query()).counts
        steps = failures if model.continuous else failures + successes / 2  # a success ends its step halfway
        sums = [float(successes.sum()), float(steps @ pressure(dynamics.cells, model.continuous))]
        seen, expected = problem.team.sum(np.array(sums))
        if expected <= 0:
            break
        change = (seen + 0.5) / expected
        value *= change
        if abs(change - 1) < 0.1 or (change > 1 and not model.continuous):
            break
    return value / tries


def _sharpened(problem: Problem) -> Dataset:
    """Some of the cascades, with each sure event at the middle of its interval, and without the others."""
    events = problem.data.events
    events = events.take(np.arange(0, len(events.end), 1 + problem.summary.num_events // _EVENTS))
    events = events.where(events.last < events.event_end)
    middle = (events.first + events.last) / 2 if problem.data.continuous else (events.first + events.last) // 2
    sharp = problem.data.with_events(events._replace(first=middle, last=middle))
    return replace(sharp, noise=None, reports=None, onset_state=None, enrolment=None)
