"""The one entry point to every method."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import ConvergenceWarning, FitWarning, InputError, Unsuited, whole
from dmptorch.data.team import ALONE, current_team
from dmptorch.estimators import auto
from dmptorch.estimators.bootstrap import resample
from dmptorch.estimators.em import EM
from dmptorch.estimators.method import Method
from dmptorch.estimators.posing import check_step, explain, pose
from dmptorch.estimators.problem import Problem
from dmptorch.estimators.result import Interrupted, Result
from dmptorch.estimators.streaming import fit_parts
from dmptorch.inference import support
from dmptorch.io.archive import digest
from dmptorch.io.atomic import PathLike
from dmptorch.models.couplings import per_item
from dmptorch.models.process import Process
from dmptorch.training.checkpoints import Best, Checkpoint, checkpoint_at
from dmptorch.training.figures import marginals_figure
from dmptorch.training.loop import Callback, Outcome, train
from dmptorch.training.watch import Board, progress_bar


def fit(
    model: Process | type[Process] | Result,
    cascades: Cascades | Iterable[Cascades],
    method: str | Method = "auto",
    *,
    seed: int = 0,
    log_dir: PathLike | None = None,
    truth: Any = None,
    freeze: Any = None,
    hidden_sources: bool | float | None = None,
    bootstrap: int = 0,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    resume: bool = False,
    distributed: bool = True,
) -> Result:
    """Learn a model's couplings from cascades. The model passed in gives the start, and is left untouched.

    Args:
        model: or a process's class, such as `dt.SI`, to learn the edges too, as `learn_edges` does. Or an earlier
            `Result`, which the new cascades then update.
        cascades: or several parts, such as those of `read_chunks`, each of which updates the fit in turn.
        method: a name, or options such as `dt.DMP(horizon=4)`.
        seed: for the methods that sample.
        log_dir: a folder for TensorBoard.
        truth: the true `[E]` couplings, against which TensorBoard then shows the error.
        freeze: edges that keep their starting value: an `[E]` mask, edge numbers, or `(source, target)` pairs.
        hidden_sources: whether hidden nodes can be sources, or each one's chance of it. By default they cannot
            if every cascade has exactly one visible source, and otherwise are sources as often as visible nodes.
        bootstrap: take error bars from this many refits on resampled cascades. `em` and `mle` have their own.
        progress: whether to show a progress bar; by default, on a terminal.
        checkpoint: a file for the fit's progress, replaced every `checkpoint_every` seconds.
        resume: whether to go on from that file, if it exists. The answer is that of an unbroken fit.
        distributed: whether to share the work among the ranks of torch.distributed, if that is initialised. All
            ranks must then call `fit`, each with its own cascades or all with the same.

    Warns:
        ConvergenceWarning: if the method stops short of its convergence test.

    Raises:
        Interrupted: on Ctrl-C. It is a `KeyboardInterrupt` whose `result` is the best so far.
    """
    chosen, team = auto.named(method), current_team() if distributed else ALONE
    if isinstance(model, type):
        from dmptorch.estimators.structure import learn_edges

        if truth is not None or freeze is not None or not isinstance(cascades, Cascades):
            raise InputError("truth, freeze and cascades in parts all need a graph; give one, or leave them out")
        options: dict[str, Any] = {"seed": seed, "log_dir": log_dir, "bootstrap": bootstrap, "progress": progress}
        options |= {"checkpoint": checkpoint, "checkpoint_every": checkpoint_every, "resume": resume}
        return learn_edges(cascades, model, method=method, hidden_sources=hidden_sources, **options)
    if whole("bootstrap", bootstrap):
        whole("bootstrap", bootstrap, 5)
    earlier, first = (model, model.model) if isinstance(model, Result) else (None, model)
    in_parts = (
        isinstance(cascades, Iterable) and not isinstance(cascades, Cascades | str) and not hasattr(cascades, "shape")
    )
    if (in_parts or earlier is not None) and (bootstrap or not isinstance(chosen, EM | None)):
        raise Unsuited(
            "only em can update a fit or take cascades in parts, and it needs no bootstrap; use the method 'auto'"
        )
    file = checkpoint_at(checkpoint, checkpoint_every, resume, team)

    def one(part: Any, before: Result | None, number: int = 0) -> Result:
        problem = pose(first if before is None else before.model, part, freeze, hidden_sources, seed, team)
        if before is not None:
            check_step(before.model, part)
            problem.continue_from(before._uncertainty, before.identifiable.numpy())
        explain(problem, automatic=chosen is None)
        picked = chosen or (EM() if number or before is not None else None)
        if picked is None:
            picked, problem = auto.choose(problem)
        folder = Path(log_dir, f"part-{number}") if log_dir is not None and number else log_dir
        return _run(picked, problem, _checked(truth, first), folder, int(bootstrap), progress, None if number else file)

    if not in_parts:
        return one(cascades, earlier)
    options = {"method": chosen and chosen._settings(), "seed": seed, "hidden_sources": hidden_sources}
    identity = "" if file is None else digest(*first.state_dict().values(), freeze, options, team.size)
    return fit_parts(cascades, one, earlier, identity, file, team)  # type: ignore[arg-type]


def _run(
    method: Method,
    problem: Problem,
    truth: Tensor | None,
    log_dir: PathLike | None,
    bootstrap: int,
    progress: bool | None,
    checkpoint: Checkpoint | None,
) -> Result:
    problem.allow_lead(method.name)
    start, outcome, best = problem.fresh() if bootstrap else None, Outcome(), Best(problem.model)
    callbacks: list[Callback] = [best]
    if checkpoint is not None:
        settings = method._settings()
        del settings["max_iterations"]  # a fit that ran out of them may be given more
        problem.resumed, save = checkpoint.follow(problem.identity(settings), outcome)
        callbacks.append(save)
        if problem.resumed is not None:
            problem.notes.append(f"resumed after iteration {len(outcome.history) - 1}")
    with ExitStack() as stack:
        stack.enter_context(torch.enable_grad())
        steps, board = method._steps(problem), None
        callbacks.append(stack.enter_context(progress_bar(method.name, False if problem.team.rank else progress)))
        if log_dir is not None and not problem.team.rank:
            scored = torch.from_numpy(~support.into_hidden_leaves(problem.model.graph, problem.cascades._hidden))
            callbacks.append(board := stack.enter_context(closing(Board(log_dir, problem.model, truth, scored))))
        try:
            train(steps, callbacks, outcome)
            best.keep()
            if start is not None:
                problem.uncertainty = resample(method, start, problem, bootstrap)
        except KeyboardInterrupt as stop:
            best.restore()
            outcome.failure = "it was interrupted"
            raise Interrupted(_result(method, problem, outcome)) from stop
        if board is not None:
            own = replace(problem.cascades, _team=ALONE)
            figure = partial(marginals_figure, problem.model, own, problem.sources, problem.seed)
            board.finish(outcome, method._settings() | _settings(problem), figure if len(own) else None)
    result = _result(method, problem, outcome)
    if not problem.team.rank:
        for caution in problem.cautions:
            warnings.warn(caution, FitWarning, stacklevel=4)
        if not result.converged:
            warnings.warn(result.notes[-1], ConvergenceWarning, stacklevel=4)
    return result


def _checked(truth: Any, model: Process) -> Tensor | None:
    if truth is None:
        return None
    values = per_item("truth", truth, model.graph.num_edges, "edge", rates=True, by_step=True)
    if values.shape != model.alpha.shape:
        raise InputError(f"truth has shape {list(values.shape)}; give that of alpha, {list(model.alpha.shape)}")
    return values


def _result(method: Method, problem: Problem, outcome: Outcome) -> Result:
    failure = [] if outcome.failure is None else [f"{method.name} did not converge: {outcome.failure}"]
    return Result(
        model=problem.model,
        identifiable=torch.from_numpy(problem.informed),
        method=method.name,
        converged=outcome.failure is None,
        history=torch.tensor(outcome.history, dtype=torch.float64).view(-1, 2),
        seconds=outcome.seconds,
        notes=(*problem.notes, *problem.cautions, *failure),
        _uncertainty=problem.uncertainty,
    )


def _settings(problem: Problem) -> dict[str, Any]:
    graph, cascades = problem.model.graph, problem.cascades
    return {
        "model": type(problem.model).__name__,
        "nodes": graph.num_nodes,
        "edges": graph.num_edges,
        "cascades": problem.num_cascades,
        "ranks": problem.team.size,
        "hidden": len(cascades._hidden),
        "data_horizon": cascades.horizon,
        "seed": problem.seed,
    }
