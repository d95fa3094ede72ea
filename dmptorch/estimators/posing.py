"""From what the user gave to a checked `Problem`."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import InputError, some, whole
from dmptorch.data.graph import Graph
from dmptorch.data.statistics import source_probabilities
from dmptorch.data.team import ALONE, Team
from dmptorch.estimators.problem import Problem
from dmptorch.inference import support
from dmptorch.models.couplings import Bounded
from dmptorch.models.process import Process
from dmptorch.training.sharing import own_share


def aligned(model: Process, cascades: Cascades, team: Team = ALONE) -> Cascades:
    """The cascades over the model's nodes, once both are known to be of the right kind."""
    if not isinstance(model, Process):
        raise InputError(f"the model is a {type(model).__name__}; give a process, such as dt.SI(graph)")
    if not isinstance(cascades, Cascades):
        raise InputError(f"the cascades are a {type(cascades).__name__}; use dt.Cascades.from_times or from_frame")
    if not team.any(len(cascades) > 0):
        raise InputError("there are no cascades; give at least one")
    if cascades.continuous != model.continuous:
        kinds = ("whole steps", "continuous time")
        raise InputError(
            f"the cascades are in {kinds[cascades.continuous]} but {type(model).__name__} runs in "
            f"{kinds[model.continuous]}; read them with continuous={model.continuous}"
        )
    return cascades.align(model.graph)


def check_step(model: Process, cascades: Cascades) -> None:
    """A fitted coupling is a chance in one step, so a reader must not choose another length by itself."""
    step = cascades._step
    if step is not None and step.guessed and model._step not in (None, step.length):
        raise InputError(
            f"the model was fitted with a step of {model._step}, but {step.length} was chosen for these cascades; "
            f"read them with --step {model._step}, or with --step {step.length} if their times are in other units"
        )


def pose(
    model: Process, cascades: Cascades, freeze: Any, hidden_sources: bool | float | None, seed: int, team: Team = ALONE
) -> Problem:
    cascades = own_share(model.graph, aligned(model, cascades, team), team)
    if not model.graph.num_edges:
        raise InputError("the graph has no edges, so there is no coupling to learn; check how it was made")
    if not team.any(cascades.num_events > 0):
        raise InputError("no visible node activates in any cascade; check the horizon and the hidden nodes")
    sources = source_probabilities(cascades, hidden_sources)
    problem = Problem(model, cascades, sources, _edge_mask(model.graph, freeze), whole("seed", seed)).fresh()
    if team.size > 1:  # a coupling network may have drawn other weights on each rank
        problem.model.load_state_dict(team.gather(None if team.rank else model.state_dict())[0])
    problem.model._step = cascades._step and cascades._step.length
    if problem.frozen.any() and not isinstance(model.couplings, Bounded):
        raise InputError(
            "a module computes these couplings together, so single edges cannot be frozen; leave out freeze"
        )
    if cascades.recoveries is not None and model.recovery is None:
        problem.notes.append(f"{type(model).__name__} has no recovery, so the seen recoveries were not used")
    problem.model.eval()  # dropout would make the objective differ from one evaluation to the next
    problem.leave_bounds()
    problem.take_stock()
    return problem


def explain(problem: Problem, automatic: bool) -> None:
    """Point out silent nodes, and refuse events that have no cause or give them a background."""
    model, cascades, team = problem.model, problem.cascades, problem.team
    counts = team.sum(np.bincount(cascades._events.node, minlength=cascades.num_nodes))
    silent = np.flatnonzero((counts == 0) & cascades._visible)
    if len(silent) and problem.earlier is None:
        problem.notes.append(
            f"{len(silent):,} nodes never activate ({some(cascades._labels.take(silent[:6]))}); they count as watched "
            "and inactive, so hide them if they were not watched"
        )
    if model.outside is not None:
        return
    own = support.unexplained(model, cascades, problem.sources)
    errors = team.gather(support.cannot_explain(cascades, own) if len(own) else None)
    if not any(errors):
        return
    if not automatic:
        raise next(filter(None, errors))
    events = cascades._events
    strays, later, watched = team.sum(np.array([len(own), (events.first > 0).sum(), events.end.sum()], dtype=float))
    model._add_background(np.full(cascades.num_nodes, strays / (watched * cascades.num_nodes)))
    problem.take_stock()
    problem.notes.append(
        f"auto added a background rate for each node, since {strays:,.0f} of {later:,.0f} activations "
        f"({strays / max(later, 1):.0%}) have no possible cause in the graph"
    )


def _edge_mask(graph: Graph, edges: Any) -> Tensor:
    mask = torch.zeros(graph.num_edges, dtype=torch.bool)
    chosen = [] if edges is None else edges.tolist() if hasattr(edges, "tolist") else edges
    if not isinstance(chosen, list | tuple | set | range):
        raise InputError(f"freeze is {edges!r}; give a mask, or a list of edge numbers or (source, target) pairs")
    chosen = list(chosen)
    if all(isinstance(item, tuple | list) and len(item) == 2 for item in chosen):
        return mask.index_fill(0, graph.edge_ids(chosen), True)
    if not all(isinstance(item, bool | np.bool_) for item in chosen):
        numbers = [whole("an edge number in freeze", item, 0, graph.num_edges - 1) for item in chosen]
        return mask.index_fill(0, torch.tensor(numbers), True)
    if len(chosen) != graph.num_edges:
        raise InputError(f"freeze is a mask of {len(chosen)}; give one entry for each of the {graph.num_edges} edges")
    return torch.tensor(chosen)
