"""One fit on a known graph, from the choice of a method to the result."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import ConvergenceWarning, FitWarning, InputError, Unsuited, whole
from dmptorch.data.graph import topology_of
from dmptorch.data.labelled import by_edge
from dmptorch.data.sources import HiddenSources
from dmptorch.data.waiting import silence, waiting
from dmptorch.fitting import auto
from dmptorch.fitting.auto import Choice
from dmptorch.fitting.blocks.stated import check_priors, fingerprint
from dmptorch.fitting.bootstrap import groups_to_resample, resample
from dmptorch.fitting.em import EM
from dmptorch.fitting.method import Method, iterate, settings_of
from dmptorch.fitting.monitoring import Validation, finish_board, open_board
from dmptorch.fitting.paper.dmp import DMP, matches_recoveries
from dmptorch.fitting.paper.mle import MLE
from dmptorch.fitting.parameters import informed
from dmptorch.fitting.preparation import continuing, explain, identity, keeping_nodes, prepare, with_sources
from dmptorch.fitting.problem import Findings, Problem
from dmptorch.fitting.result import Interrupted, Result, uncertainty_of
from dmptorch.fitting.schedule import iterate_em
from dmptorch.fitting.selection import (
    cautions_about_durations,
    cautions_about_empty_cascades,
    cautions_about_time,
    refuse_a_cascade_for_each_group,
    remark_on_thresholds,
)
from dmptorch.fitting.start import start_from_data
from dmptorch.fitting.streaming import fit_parts
from dmptorch.inference.engines.base import recording_gradients
from dmptorch.io.archive import digest
from dmptorch.io.atomic import PathLike
from dmptorch.kernels.jit import one_blas_thread
from dmptorch.models import state
from dmptorch.models.base import check_step, predictors, scheme_of
from dmptorch.models.couplings import per_item
from dmptorch.models.process import Process
from dmptorch.runtime.checkpoints import Best, Checkpoint, checkpoint_at
from dmptorch.runtime.loop import Callback, Outcome, train
from dmptorch.runtime.ranks import ALONE, current_team
from dmptorch.runtime.watch import progress_bar

_FEWEST_RESAMPLES = 5  # whose spread is itself uncertain by a third
_CALLER = 5  # the stack level of the code that called `fit`


@dataclass(frozen=True)
class Options:
    """The keywords of `fit`."""

    truth: Any = None
    freeze: Any = None
    distributed: bool = True
    seed: int = 0
    log_dir: PathLike | None = None
    hidden_sources: HiddenSources = None
    bootstrap: int = 0
    progress: bool | None = None
    checkpoint: PathLike | None = None
    checkpoint_every: float = 60.0
    resume: bool = False
    validation: Cascades | None = None
    priors: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.priors is not None:
            check_priors(self.priors)
        held = self.validation
        if held is not None and not (isinstance(held, Cascades) and len(held)):
            raise InputError(f"validation is {held!r:.60}; give held-out cascades, as from cascades.split(0.2)")


def fit_couplings(
    model: Process | Result, cascades: Cascades | Iterable[Cascades], method: str | Method, options: Options
) -> Result:
    named = auto.named(method)
    team = current_team() if options.distributed else ALONE
    if whole("bootstrap", options.bootstrap):
        whole("bootstrap", options.bootstrap, _FEWEST_RESAMPLES)
    earlier, first = (model, model.model) if isinstance(model, Result) else (None, model)
    in_parts = (
        isinstance(cascades, Iterable) and not isinstance(cascades, Cascades | str) and not hasattr(cascades, "shape")
    )
    if (in_parts or earlier is not None) and (options.bootstrap or not isinstance(named, EM | None)):
        raise Unsuited(
            "only em can update a fit or take cascades in parts, and it needs no bootstrap; use the method 'auto'"
        )
    if options.priors and not isinstance(named, EM | None):
        raise Unsuited("priors need the method 'em'; use 'auto', or leave them out")
    if options.priors and (in_parts or earlier is not None or options.bootstrap):
        raise Unsuited("priors hold for one fit of all the cascades, without parts, updates or a bootstrap; make that")
    file = checkpoint_at(options.checkpoint, options.checkpoint_every, options.resume, team)
    is_quiet = options.progress is False or team.rank > 0

    def one(part: Any, before: Result | None, number: int = 0) -> Result:
        with recording_gradients(), one_blas_thread(), silence(is_quiet), ExitStack() as preparing:
            preparing.enter_context(waiting("preparing the fit"))
            findings = Findings()
            start = keeping_nodes(first, part, team, findings) if before is None else before.model
            problem = prepare(start, part, options.freeze, options.hidden_sources, options.seed, team, findings)
            problem = replace(problem, priors=dict(options.priors or {}))
            if before is not None:
                check_step(before.model, problem.data)
                problem = continuing(problem, uncertainty_of(before))
            explain(problem, findings, automatic=named is None)
            refuse_a_cascade_for_each_group(problem)
            picked = named or (EM() if number or before is not None else None)
            saved = file.open() if picked is None and file is not None and scheme_of(start).moves_on else None
            if saved is not None and "method_for_recovery" in saved:
                picked = auto.named(saved["method_for_recovery"])
            choice = auto.choose(problem, findings) if picked is None else Choice(picked, problem)
            folder = options.log_dir
            own = replace(options, log_dir=Path(folder, f"part-{number}") if folder is not None and number else folder)
            preparing.close()
            return _run(choice, findings, own, None if number else file, before)

    if not in_parts:
        return one(cascades, earlier)
    settings = {"method": named and settings_of(named), "seed": options.seed, "hidden_sources": options.hidden_sources}
    mark = "" if file is None else digest(*state.weights(first), options.freeze, settings, team.size)
    return fit_parts(cascades, one, earlier, mark, file, team)  # type: ignore[arg-type]


def _run(
    choice: Choice, findings: Findings, options: Options, checkpoint: Checkpoint | None, before: Result | None
) -> Result:
    method = choice.method
    problem = with_sources(choice.problem, findings, method.name)
    if not isinstance(method, EM | MLE) and (reason := problem.why_not_pooled):
        raise Unsuited(f"{method.name} cannot run, as {reason}; use the method 'em'")
    model = problem.model
    _refuse_unsuited(method, problem, options)
    uses_recoveries = isinstance(method, EM | MLE) or (model.recovery is not None and not model.continuous)
    uses_recoveries |= isinstance(method, DMP) and matches_recoveries(model)
    if problem.data.recoveries is not None and scheme_of(model).moves_on and not uses_recoveries:
        findings.cautions.append(f"{method.name} does not use the seen recoveries of {type(model).__name__}; 'em' does")
    speaks = problem.team.rank == 0
    truth = _checked(options.truth, model)
    validation = None if options.validation is None else Validation(model, options.validation, options.hidden_sources)
    outcome = Outcome()
    callbacks: list[Callback] = []
    if checkpoint is not None:
        settings = settings_of(method)
        del settings["max_iterations"]  # a fit that ran out of them may be given more
        for name in ("starts", "draws"):  # unless set, they stay out of the identity that checkpoints hold
            if settings.get(name) is None:
                settings.pop(name, None)
        if isinstance(options.hidden_sources, str):
            settings["hidden_sources"] = options.hidden_sources
        if problem.priors:
            settings["priors"] = fingerprint(problem.priors)
        resumed, save = checkpoint.follow(identity(problem, settings), outcome)
        problem = replace(problem, resumed=resumed)
        callbacks.append(save)
        if resumed is not None:
            findings.notes.append(f"resumed after iteration {len(outcome.history) - 1}")
    if before is None:
        findings.notes += start_from_data(problem)
    findings.cautions += cautions_about_time(problem)
    start = problem.with_own_model() if options.bootstrap else None
    best = Best(model)
    callbacks.insert(0, best)
    if isinstance(method, EM):
        steps = iterate_em(method, problem, findings, choice.plan)
    else:
        steps = iterate(method, problem, findings)
    with ExitStack() as stack:
        callbacks.append(stack.enter_context(progress_bar(method.name, options.progress if speaks else False)))
        board = None
        if options.log_dir is not None and speaks:
            board = stack.enter_context(closing(open_board(options.log_dir, problem, truth, validation)))
            callbacks.append(board)
        try:
            train(steps, callbacks, outcome)
            best.keep()
            findings.cautions += cautions_about_empty_cascades(problem) + cautions_about_durations(problem)
            remark_on_thresholds(problem, findings)
            if start is not None:
                identifiable = _identifiable(problem, findings, before)
                findings.uncertainty = resample(method, start, model, identifiable, int(options.bootstrap), findings)
            if validation is not None:
                validation.conclude(findings)
        except KeyboardInterrupt as stop:
            best.restore()
            if not best.has_steps:  # the history of a checkpoint does not belong to the starting values
                outcome.history.clear()
            outcome.failure = "it was interrupted"
            raise Interrupted(_result(method, problem, findings, outcome, before)) from stop
        result = _result(method, problem, findings, outcome, before)
        if board is not None:
            finish_board(board, result, outcome, method, problem, validation)
    if speaks:
        for caution in findings.cautions:
            warnings.warn(caution, FitWarning, stacklevel=_CALLER)
        if not result.converged:
            warnings.warn(result.notes[-1], ConvergenceWarning, stacklevel=_CALLER)
    return result


def _refuse_unsuited(method: Method, problem: Problem, options: Options) -> None:
    regressions = predictors(problem.model).values()
    is_plain = not any(
        each.varying or each.by_cascade or each.by_step or each.design.link == "identity" for each in regressions
    )
    if not (is_plain or isinstance(method, EM)):
        raise Unsuited(
            f"{method.name} cannot fit random effects, covariates of cascades or steps, or the identity link; "
            "use the method 'em'"
        )
    if options.bootstrap:
        groups_to_resample(problem)


def _checked(truth: Any, model: Process) -> Tensor | None:
    if truth is None:
        return None
    values = per_item(
        "truth",
        by_edge("truth", truth, topology_of(model.graph)),
        model.graph.num_edges,
        "edge",
        rates=True,
        by_step=True,
    )
    if values.shape != model.alpha.shape:
        raise InputError(f"truth has shape {list(values.shape)}; give that of alpha, {list(model.alpha.shape)}")
    return values


def _identifiable(problem: Problem, findings: Findings, before: Result | None) -> np.ndarray:
    identifiable = informed(problem)
    if findings.determined is not None:
        identifiable &= findings.determined
    return identifiable if before is None else identifiable | before.identifiable.numpy()


def _result(method: Method, problem: Problem, findings: Findings, outcome: Outcome, before: Result | None) -> Result:
    failure = [] if outcome.failure is None else [f"{method.name} did not converge: {outcome.failure}"]
    return Result(
        model=problem.model,
        identifiable=torch.from_numpy(_identifiable(problem, findings, before)),
        method=method.name,
        converged=outcome.failure is None,
        history=torch.tensor(outcome.history, dtype=torch.float64).view(-1, 2),
        seconds=outcome.seconds,
        notes=(*findings.notes, *findings.cautions, *failure),
        _uncertainty=findings.uncertainty,
        _has_one_source=findings.has_one_source,
    )
