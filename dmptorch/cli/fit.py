"""`dmptorch fit`."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import dmptorch as dt
from dmptorch.analysis.validation import check_scorable
from dmptorch.cli import evaluate, inputs, regression_flags
from dmptorch.cli.delivery import deliver
from dmptorch.cli.speaking import say
from dmptorch.data.cascades import as_cascades, dataset_of
from dmptorch.data.graph import topology_of
from dmptorch.fitting.auto import PRESETS
from dmptorch.fitting.method import Method
from dmptorch.models.base import add_background, predictors
from dmptorch.runtime.ranks import current_team
from dmptorch.runtime.sharing import own_share

_SETTINGS = (
    "max_iterations",
    "tolerance",
    "correlations",
    "solver",
    "rate",
    "samples",
    "prior",
    "sweeps",
    "starts",
    "draws",
    "max_cost",
)
_FLAGS = {name: name for name in _SETTINGS} | {"horizon": "dmp_horizon"}


def run(options: Namespace) -> None:
    with _ranks():
        inputs.check_outputs(options)
        share = 0.2 if options.validation is None and options.report else options.validation
        if share and (options.chunk_rows is not None or options.fit or current_team().size > 1):
            raise dt.InputError("--validation and --report need all cascades in one process; use dmptorch evaluate")
        has_network = options.graph or options.contacts or options.groups or options.edges or options.coordinates
        learns_edges = not options.fit and (not has_network or options.partial or options.candidates)
        if learns_edges and (flags := regression_flags.given(options)):
            raise dt.InputError(f"{flags[0]} needs the whole network; give --graph, without --partial and --candidates")
        if len(options.formula or ()) > 1:
            raise dt.InputError("--formula is given more than once; give one, or use dmptorch compare")
        if options.groups and options.validation is None:
            share = None  # the groups are one cascade, and `compare` holds some of them out
        try:
            (_learn_edges if learns_edges else _fit_couplings)(options, _method(options), share)
        except dt.Interrupted as stop:
            steps = len(stop.result.history) - 1  # the first entry is that of the starting values
            outputs = (options.out, options.save, options.coefficients_out)
            if steps < 0 or (steps == 0 and any(path and os.path.isfile(path) for path in outputs)):
                say("the fit had not yet taken a step, so nothing was written")
                raise
            if options.fit and options.save == options.fit:  # half an update must not replace the fit before it
                options.save += ".interrupted"
            deliver(options, stop.result)
            raise


@contextmanager
def _ranks() -> Iterator[None]:
    """Join the other processes that torchrun started."""
    size = os.environ.get("WORLD_SIZE", "").strip()
    if size in ("", "1") or torch.distributed.is_initialized():
        yield
        return
    remedy = "start the command with torchrun, or unset WORLD_SIZE to fit in one process"
    if lacking := [name for name in ("RANK", "MASTER_ADDR", "MASTER_PORT") if not os.environ.get(name)]:
        raise dt.InputError(f"WORLD_SIZE is {size}, but the environment lacks {', '.join(lacking)}; {remedy}")
    try:
        if not 0 <= int(os.environ["RANK"]) < int(size):
            raise ValueError(f"RANK is {os.environ['RANK']}")
        torch.distributed.init_process_group("gloo")
    except ValueError as error:
        raise dt.InputError(f"WORLD_SIZE is {size}, but the ranks cannot be set up ({error}); {remedy}") from error
    except RuntimeError as error:
        raise ConnectionError(f"the {size} ranks did not meet ({error}); {remedy}") from error
    try:
        yield
    finally:
        torch.distributed.destroy_process_group()


@contextmanager
def _first_fit(options: Namespace) -> Iterator[dict[str, Any]]:
    """The keywords that a refit for validation goes without.

    Unless the user named it, the checkpoint lies beside an output until the block has ended.
    """
    files = (
        path for path in (options.save, options.out) if path and (os.path.isfile(path) or not os.path.exists(path))
    )
    path = options.checkpoint or next((f"{path}.checkpoint" for path in files), None)
    shared = ("checkpoint_every", "resume", "log_dir", "bootstrap")
    yield {"checkpoint": path} | {name: getattr(options, name) for name in shared}
    if path and not options.checkpoint and not current_team().rank:
        Path(path).unlink(missing_ok=True)


def _learn_edges(options: Namespace, method: str | Method, share: float | None) -> None:
    if options.chunk_rows is not None or current_team().size > 1:
        raise dt.InputError("edges are learned in one piece; give --graph, or leave out --chunk-rows and torchrun")
    if options.contacts:
        raise dt.InputError("--contacts gives the whole network; leave out --partial and --candidates")
    cascades, keywords = inputs.without_graph(options)
    fit: Callable[..., dt.Result] = partial(
        dt.learn_edges, process=partial(inputs.build, options), method=method, seed=options.seed, **keywords
    )
    parts = cascades.split(share) if share else None
    with _first_fit(options) as extras:
        deliver(options, result := fit(cascades, **extras))
    _validate(options, result, cascades, parts, fit)


def _fit_couplings(options: Namespace, method: str | Method, share: float | None) -> None:
    if options.threshold is not None or options.edge_sweeps is not None:
        raise dt.InputError("--threshold and --edge-sweeps are for learning edges; add --partial, or leave them out")
    start, seen, keywords = inputs.training(options)
    model = start.model if isinstance(start, dt.Result) else start
    whole = parts = None
    if options.chunk_rows is None:
        (whole,) = seen
        own = own_share(topology_of(model.graph), dataset_of(whole), current_team())  # now, so that the rest is freed
        whole = as_cascades(own, whole.notes)
        if share:
            check_scorable(model, own)
            parts = whole.split(share)
    truth = inputs.truth(options, model)
    with _first_fit(options) as extras:
        result = dt.fit(start, seen if whole is None else whole, method, truth=truth, **keywords, **extras)
        deliver(options, result)
    if truth is not None:
        say(f"mean error {dt.mean_error(result.graph, result.alpha, truth, inputs.hidden(options)):.4f}")
    if model.outside is None and result.model.outside is not None:  # the held-out cascades may be those that need it
        rate = result.model.outside().mean().item()
        add_background(model, rate if predictors(model) else np.full(model.graph.num_nodes, rate))
    if whole is not None:
        _validate(options, result, whole, parts, partial(dt.fit, model, method=method, **keywords))


def _validate(
    options: Namespace,
    result: dt.Result,
    cascades: dt.Cascades,
    parts: tuple[dt.Cascades, dt.Cascades] | None,
    fit: Callable[..., dt.Result],
) -> None:
    evaluation = None
    if parts is not None:
        train, test = parts
        sources = inputs.hidden_sources(options)
        logged = {"validation": test, "log_dir": Path(options.log_dir, "validation")} if options.log_dir else {}
        try:
            evaluation = dt.evaluate(fit(train, **logged), test, train, hidden_sources=sources, seed=options.seed)
        except dt.Interrupted:
            raise KeyboardInterrupt from None  # the finished fit is written, and must stay
        say(f"fitted to {len(train):,} cascades and scored on the other {len(test):,}, in nats a cascade:")
        say("\n".join([evaluation.scores.round(4).to_string(index=False), *evaluate.other_notes(evaluation)]))
    if options.report:
        dt.write_report(options.report, result, cascades, evaluation)


def _method(options: Namespace) -> str | Method:
    """Under `auto`, an option of `em` chooses that."""
    given = {name: value for name, flag in _FLAGS.items() if (value := getattr(options, flag)) is not None}
    preset = PRESETS.get(options.method, PRESETS["em"])
    for name in given:
        if not hasattr(preset, name):
            takers = ", ".join(method for method, other in PRESETS.items() if hasattr(other, name))
            flag = _FLAGS[name].replace("_", "-")
            raise dt.InputError(
                f"--{flag} is not an option of {options.method}; name the method with --method: {takers}"
            )
    if "prior" in given:
        given["prior"] = _prior(given["prior"])
    return replace(preset, **given) if given else options.method


def _prior(text: str) -> dt.Prior | str | None:
    if text in ("none", "learned"):
        return None if text == "none" else text
    try:
        mean, strength = map(float, text.split(","))
    except ValueError:
        raise dt.InputError(f"--prior is {text!r}; give none, or a mean and a strength such as 0.1,20") from None
    return dt.Prior(mean, strength)
