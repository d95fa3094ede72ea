"""Which of a model's parameters a fit moves, and on what scale."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dmptorch.fitting.descent import PRECISE, MakeOptimizer, descend
from dmptorch.fitting.problem import Problem
from dmptorch.fitting.variables import Objective, Variables
from dmptorch.inference import support
from dmptorch.inference.engines.base import Engine
from dmptorch.inference.likelihood import total_log_likelihood
from dmptorch.inference.plan import Plan
from dmptorch.models.base import dynamics_of
from dmptorch.models.couplings import Bounded
from dmptorch.models.regression.predictor import Predictor
from dmptorch.runtime.loop import Steps

_MARGIN = 1e-3  # from a bound, where an angle's gradient is still a sixteenth of its largest
_STEPS = 10  # that a continuous horizon is likened to: those of the default horizon


def unit_rate(problem: Problem) -> float:
    """What stands for the rate 1 in a start or a bound, so that the unit of time does not matter. For chances, 1."""
    return _STEPS / problem.data.horizon if problem.model.continuous else 1.0


def free_entries(problem: Problem, module: Bounded) -> Tensor:
    """The mask of the entries of `module.raw` that the fit may move."""
    free = torch.full(module.raw.shape, module.raw.requires_grad)
    if module is problem.model.couplings:
        free[module.sum_over_groups(problem.frozen.double()) > 0] = False
    return free


def leave_bounds(problem: Problem) -> None:
    """Move free values off 0 and 1, where the gradient of their parameter vanishes whatever the data."""
    for module in problem.model.modules():
        if isinstance(module, Bounded):
            values = module.values().detach().cpu()
            lowest = _MARGIN * unit_rate(problem)
            inside = values.where(values > 0, lowest).where((values < 1) | module.rates, 1 - _MARGIN)
            module.assign(inside, free_entries(problem, module) & (inside != values))


def activity(problem: Problem) -> np.ndarray:
    """`[N]`, roughly in how many cascades each node is active."""
    return support.activity(problem.topology, problem.observed, problem.summary)


def exposure(problem: Problem) -> Tensor:
    """`[E]`, roughly in how many cascades each edge is tried."""
    return torch.from_numpy(activity(problem)[problem.topology.source])


def informed(problem: Problem) -> np.ndarray:
    """`[E]`, the edges that the data can say anything about."""
    topology, visible = problem.topology, problem.data.visible
    if isinstance(problem.model.couplings, Predictor):  # the other edges tell of each
        return np.ones(topology.num_edges, dtype=bool)
    hidden_can_start = problem.sources.hidden > 0 or problem.model.outside is not None
    always_recorded = visible & (problem.data.reports is None and problem.data.onset_state is None)
    mute = support.dead_ends(topology, problem.observed)
    mute |= support.unexposed(topology, always_recorded, problem.summary, hidden_can_start)
    couplings = problem.model.couplings
    return couplings.with_tied(torch.from_numpy(~mute)).numpy() if isinstance(couplings, Bounded) else ~mute


def free_variables(
    problem: Problem,
    precision: float | None = None,
    prior: float = 0.0,
    without: Sequence[Tensor] = (),
    summed: bool = True,
) -> Variables:
    """The free parameters. By default the objective is a log-likelihood, whose curvature counts trials.

    Args:
        precision: the curvature along every entry, if the objective is not a likelihood.
        prior: trials to add to each entry's.
        summed: whether each rank holds only its cascades' terms of the objective, and not all of it.
    """
    bounded = {module.raw: module for module in problem.model.modules() if isinstance(module, Bounded)}
    parameters = [p for p in problem.model.parameters() if p.requires_grad and not any(p is each for each in without)]
    free, curvature = [], []
    for parameter in parameters:
        module = bounded.get(parameter)
        free.append(torch.ones(parameter.shape) if module is None else free_entries(problem, module))
        each = precision or prior + _trials(problem, module)
        if module is not None and (precision or module is not problem.model.outside):
            each = each / unit_rate(problem)
        curvature.append(torch.ones(parameter.shape, dtype=torch.float64) * each)
    return Variables(parameters, free, curvature, problem.team.sum if summed and problem.team.size > 1 else None)


def _trials(problem: Problem, module: Bounded | None) -> Tensor | float:
    model = problem.model
    if module is None:
        return 1.0 + problem.summary.num_events
    if module is model.couplings:
        return 1 + module.sum_over_groups(exposure(problem)).view(-1, *[1] * (module.raw.ndim - 1))
    if any(module is each for name, each in model.named_children() if name == "recoveries"):
        return 1 + module.sum_over_groups(torch.from_numpy(activity(problem)))
    if module is model.outside:
        at_risk = problem.summary.num_cascades * float(problem.data.horizon)
        return module.sum_over_groups(torch.full((model.graph.num_nodes,), at_risk))
    return 1.0 + problem.summary.num_events


def negative_log_likelihood(problem: Problem, inference: Plan | Engine) -> Objective:
    """Of this rank's cascades, as a function of the model's parameters."""
    structure = inference.setting.structure
    return lambda: [-total_log_likelihood(inference.infer, structure, dynamics_of(problem.model).cells)]


def maximise(
    problem: Problem, engine: Engine, optimizer: MakeOptimizer | None = None, edges: Tensor | None = None
) -> Steps:
    """Maximise one engine's likelihood. With a mask of `edges`, only their couplings move."""
    couplings = problem.model.couplings
    if edges is not None and isinstance(couplings, Bounded):
        problem = replace(problem, frozen=problem.frozen | ~couplings.with_tied(edges))
    return descend(negative_log_likelihood(problem, engine), free_variables(problem), PRECISE, optimizer)
