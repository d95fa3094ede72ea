"""The one entry point to every method."""

from __future__ import annotations

import os
import warnings
from contextlib import ExitStack, closing
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import ConvergenceWarning, FitWarning, InputError, some, whole
from dmptorch.data.graph import Graph
from dmptorch.data.statistics import source_probabilities
from dmptorch.estimators import auto
from dmptorch.estimators.bootstrap import fresh, resample
from dmptorch.estimators.method import Method, Problem
from dmptorch.estimators.result import Result
from dmptorch.inference import support
from dmptorch.models.couplings import Bounded, per_item
from dmptorch.models.process import Process
from dmptorch.training.figures import marginals_figure
from dmptorch.training.loop import Callback, train
from dmptorch.training.watch import Board, progress_bar


def fit(
    model: Process | type[Process],
    cascades: Cascades,
    method: str | Method = "auto",
    *,
    seed: int = 0,
    log_dir: str | os.PathLike[str] | None = None,
    truth: Any = None,
    freeze: Any = None,
    hidden_sources: bool | float | None = None,
    bootstrap: int = 0,
    progress: bool | None = None,
) -> Result:
    """Learn a model's couplings from cascades. The model passed in gives the start, and is left untouched.

    Args:
        model: or a process's class, such as `dt.SI`, to learn the edges too, as `learn_edges` does.
        method: a name, or options such as `dt.DMP(horizon=4)`.
        seed: for the methods that sample.
        log_dir: a folder for TensorBoard.
        truth: the true `[E]` couplings, against which TensorBoard then shows the error.
        freeze: edges that keep their starting value: an `[E]` mask, edge numbers, or `(source, target)` pairs.
        hidden_sources: whether hidden nodes can be sources, or each one's chance of it. By default they cannot
            if every cascade has exactly one visible source, and otherwise are sources as often as visible nodes.
        bootstrap: take error bars from this many refits on resampled cascades. `em` and `mle` have their own.
        progress: whether to show a progress bar; by default, on a terminal.

    Warns:
        ConvergenceWarning: if the method stops short of its convergence test.
    """
    if isinstance(model, type):
        from dmptorch.estimators.structure import learn_edges

        if truth is not None or freeze is not None:
            raise InputError("truth and freeze follow a graph's edges, and there is no graph yet; leave them out")
        options: dict[str, Any] = {"seed": seed, "log_dir": log_dir, "bootstrap": bootstrap, "progress": progress}
        return learn_edges(cascades, model, method=method, hidden_sources=hidden_sources, **options)
    chosen = auto.named(method)
    problem = pose(model, cascades, freeze, hidden_sources, seed)
    if truth is not None:
        truth = per_item("truth", truth, model.graph.num_edges, "edge", rates=True, by_step=True)
        if truth.shape != model.alpha.shape:
            raise InputError(f"truth has shape {list(truth.shape)}; give that of alpha, {list(model.alpha.shape)}")
    _explain(problem, automatic=chosen is None)
    if chosen is None:
        chosen, reason = auto.choose(problem)
        problem.notes.append(f"auto chose {chosen.name}: {reason}")
    if problem.sources.lead:
        problem.notes.append(
            f"a cascade may have begun among the hidden nodes up to {problem.sources.lead} steps before its first event"
            + ("" if chosen.name == "em" else f", but {chosen.name} takes all sources to be at time 0")
        )
        problem.sources = problem.sources._replace(lead=problem.sources.lead * (chosen.name == "em"))
    start = fresh(problem) if whole("bootstrap", bootstrap) and whole("bootstrap", bootstrap, 5) else None
    with ExitStack() as stack:
        stack.enter_context(torch.enable_grad())
        steps = chosen._steps(problem)
        callbacks: list[Callback] = [stack.enter_context(progress_bar(chosen.name, progress))]
        if log_dir is not None:
            scored = torch.from_numpy(~support.into_hidden_leaves(model.graph, problem.cascades._hidden))
            board = stack.enter_context(closing(Board(log_dir, problem.model, truth, scored)))
            callbacks.append(board)
        outcome = train(steps, callbacks)
        if start is not None:
            problem.uncertainty = resample(chosen, start, problem, int(bootstrap))
        if log_dir is not None:
            settings = chosen._settings() | _settings(problem)
            board.finish(
                outcome, settings, lambda: marginals_figure(problem.model, problem.cascades, problem.sources, seed)
            )
    for caution in problem.cautions:
        warnings.warn(caution, FitWarning, stacklevel=2)
    if outcome.failure is not None:
        problem.cautions.append(f"{chosen.name} did not converge: {outcome.failure}")
        warnings.warn(problem.cautions[-1], ConvergenceWarning, stacklevel=2)
    return Result(
        model=problem.model,
        identifiable=torch.from_numpy(problem.informed),
        method=chosen.name,
        converged=outcome.failure is None,
        history=torch.tensor(outcome.history, dtype=torch.float64),
        seconds=outcome.seconds,
        notes=(*problem.notes, *problem.cautions),
        _uncertainty=problem.uncertainty,
    )


def aligned(model: Process, cascades: Cascades) -> Cascades:
    """The cascades over the model's nodes, once both are known to be of the right kind."""
    if not isinstance(model, Process):
        raise InputError(f"the model is a {type(model).__name__}; give a process, such as dt.SI(graph)")
    if not isinstance(cascades, Cascades):
        raise InputError(f"the cascades are a {type(cascades).__name__}; use dt.Cascades.from_times or from_frame")
    if not len(cascades):
        raise InputError("there are no cascades; give at least one")
    if cascades.continuous != model.continuous:
        kinds = ("whole steps", "continuous time")
        raise InputError(
            f"the cascades are in {kinds[cascades.continuous]} but {type(model).__name__} runs in "
            f"{kinds[model.continuous]}; read them with continuous={model.continuous}"
        )
    return cascades.align(model.graph)


def pose(model: Process, cascades: Cascades, freeze: Any, hidden_sources: bool | float | None, seed: int) -> Problem:
    cascades = aligned(model, cascades)
    if not model.graph.num_edges:
        raise InputError("the graph has no edges, so there is no coupling to learn; check how it was made")
    if not cascades.num_events:
        raise InputError(
            f"no visible node activates in any of the {len(cascades)} cascades; check the horizon and the hidden nodes"
        )
    sources = source_probabilities(cascades, hidden_sources)
    problem = fresh(Problem(model, cascades, sources, _edge_mask(model.graph, freeze), whole("seed", seed)))
    if problem.frozen.any() and not isinstance(model.couplings, Bounded):
        raise InputError(
            "a module computes these couplings together, so single edges cannot be frozen; leave out freeze"
        )
    if cascades.recoveries is not None and model.recovery is None:
        problem.notes.append(f"{type(model).__name__} has no recovery, so the seen recoveries were not used")
    problem.model.eval()  # dropout would make the objective differ from one evaluation to the next
    problem.leave_bounds()
    return problem


def _explain(problem: Problem, automatic: bool) -> None:
    """Point out silent nodes, and refuse events that have no cause or give them a background."""
    model, cascades = problem.model, problem.cascades
    silent = np.flatnonzero((np.bincount(cascades._events.node, minlength=cascades.num_nodes) == 0) & cascades._visible)
    if len(silent):
        problem.notes.append(
            f"{len(silent):,} nodes never activate ({some(cascades._labels.take(silent[:6]))}); they count as watched "
            "and inactive, so hide them if they were not watched"
        )
    if model.outside is not None or not len(strays := support.unexplained(model, cascades, problem.sources)):
        return
    if not automatic:
        raise support.cannot_explain(cascades, strays)
    rate = len(strays) / (float(cascades._events.end.sum()) * cascades.num_nodes)
    model._add_background(np.full(cascades.num_nodes, rate))
    later = int((cascades._events.first > 0).sum())
    problem.notes.append(
        f"auto added a background rate for each node, since {len(strays):,} of {later:,} activations "
        f"({len(strays) / max(later, 1):.0%}) have no possible cause in the graph"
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


def _settings(problem: Problem) -> dict[str, Any]:
    graph, cascades = problem.model.graph, problem.cascades
    return {
        "model": type(problem.model).__name__,
        "nodes": graph.num_nodes,
        "edges": graph.num_edges,
        "cascades": len(cascades),
        "hidden": len(cascades._hidden),
        "data_horizon": cascades.horizon,
        "seed": problem.seed,
    }
