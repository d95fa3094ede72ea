"""From command-line options to the library's objects."""

from __future__ import annotations

import os
import zipfile
from argparse import Namespace
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

import dmptorch as dt
from dmptorch.cli import cascade_flags, graph_flags
from dmptorch.cli.main import say
from dmptorch.data.sources import HiddenSources
from dmptorch.inference.support import faint_background
from dmptorch.io.atomic import check_writable
from dmptorch.io.graphs import read_couplings, read_nodes
from dmptorch.models.process import Process
from dmptorch.models.storage import PROCESSES, process_name
from dmptorch.runtime.ranks import current_team

_INPUTS = ("cascades", "graph", "hidden", "truth", "fit", "train", "candidates", "targets")
_OUTPUTS = ("out", "save", "hidden_out", "truth_out", "report", "calibration_out", "checkpoint")


def check_outputs(options: Namespace) -> None:
    """Refuse, before any work, an output that cannot be written or would replace another file of this run."""
    if current_team().rank:
        return
    taken = {os.path.realpath(path) for name in _INPUTS if isinstance(path := getattr(options, name, None), str)}
    for name in _OUTPUTS:
        if (path := getattr(options, name, None)) is not None:
            check_writable(path)
            updates = name == "save" and path == getattr(options, "fit", None)  # the old fit is whole until then
            if os.path.realpath(path) in taken and not updates:
                raise dt.InputError(f"--{name.replace('_', '-')} {path} is another file of this run; choose a new name")
            taken.add(os.path.realpath(path))


def process(options: Namespace) -> type[Process]:
    return PROCESSES[options.model or "si"]


def build(options: Namespace, network: dt.Graph, alpha: Any = 0.5, **more: Any) -> Process:
    """The chosen process, with those of its own options that were given."""
    for name, model in (("recovery", "sir"), ("profile", "delayed-si")):
        if (value := getattr(options, name)) is not None:
            if options.model != model:
                raise dt.InputError(f"--{name} is an option of --model {model}; add that, or leave it out")
            more[name] = value[0] if isinstance(value, list) and len(value) == 1 else value
    return process(options)(network, alpha, **more)


def graph(options: Namespace) -> dt.Graph:
    return graph_flags.read(options.graph, options)


def fitted(options: Namespace) -> Process:
    """The model in a saved fit or in a table of couplings."""
    if options.fit.endswith((".pt", ".pth")) or (zipfile.is_zipfile(options.fit) and not options.fit.endswith(".xlsx")):
        model = dt.load(options.fit).model
        if options.model not in (None, process_name(model)) or options.recovery is not None or options.profile:
            raise dt.InputError(
                f"{options.fit} holds a whole {process_name(model)} model; leave out --model and its options"
            )
        return model
    needs = {"sir": "recovery", "delayed-si": "profile"}.get(options.model)
    if needs and getattr(options, needs) is None:
        raise dt.InputError(f"a table of couplings does not hold the {needs}; give --{needs}, or a saved fit")
    return build(options, *read_couplings(options.fit, rates=process(options).continuous))


def truth(options: Namespace, model: Process) -> np.ndarray | None:
    """The true couplings, in the model's edge order."""
    if options.truth is None:
        return None
    listed, values = read_couplings(options.truth, rates=model.continuous)
    try:
        return values[listed.edge_ids(model.graph.edges)]
    except dt.InputError as error:
        raise dt.InputError(f"{options.truth} must list every directed edge, but {error}") from error


def hidden(options: Namespace) -> list[str]:
    return [] if options.hidden is None else read_nodes(options.hidden)


def cascades(options: Namespace, model: Process, path: str | None = None) -> dt.Cascades:
    """Cascades for a model that is already fitted."""
    if options.unknown_nodes == "add":
        raise dt.InputError("a fitted model cannot take new nodes; use --unknown-nodes drop")
    return observed(options, cascade_flags.read(path or options.cascades, options, model.continuous), model.graph)


def observed(options: Namespace, seen: dt.Cascades, network: dt.Graph) -> dt.Cascades:
    seen = seen.align(network, drop_unknown=options.unknown_nodes == "drop").hide(hidden(options))
    for note in (*network.notes, *seen.notes):
        say(note)
    say(f"{network.num_edges:,} edges; {seen}" if network.num_edges else seen)
    if options.noise:
        seen = seen.assume_noise(dt.PoissonNoise(options.noise))
    return seen.snapshots(options.snapshots) if options.snapshots else seen


def training(options: Namespace) -> tuple[Process | dt.Result, Iterator[dt.Cascades], dict[str, Any]]:
    """The model or the fit to update, the cascades in one or several parts, and the keywords for `fit`."""
    earlier = dt.load(options.fit) if getattr(options, "fit", None) else None
    if earlier is not None and (
        options.graph or options.model or options.tied or options.background or options.unknown_nodes == "add"
    ):
        raise dt.InputError("--update takes the graph and the model from the saved fit; leave out the flags for those")
    network, continuous = (
        (graph(options), process(options).continuous) if earlier is None else (earlier.graph, earlier.model.continuous)
    )
    path = options.cascades.replace("{rank}", str(current_team().rank))
    if getattr(options, "chunk_rows", None) is None:
        parts = iter([cascade_flags.read(path, options, continuous)])
    else:
        parts = cascade_flags.read_parts(path, options, continuous)
    first = next(parts)
    network = network.with_nodes(first.labels) if options.unknown_nodes == "add" else network
    rate = faint_background(first.horizon)
    background = {None: None, "shared": rate, "per-node": np.full(network.num_nodes, rate)}[options.background]
    model = earlier or build(options, network, tied=options.tied, background=background)
    seen = (observed(options, part, network) for part in chain([first], parts))
    return model, seen, {"seed": options.seed, "hidden_sources": hidden_sources(options)}


def origin(options: Namespace) -> Process:
    """The model of `--couplings`, or else that of `--graph` and `--alpha`."""
    if not options.fit:
        return build(options, graph(options), 0.5 if options.alpha is None else options.alpha, tied=options.tied)
    if options.alpha is not None or options.tied:
        raise dt.InputError("--couplings sets the couplings; leave out --alpha and --tied")
    return fitted(options)


def without_graph(options: Namespace) -> tuple[dt.Cascades, dict[str, Any]]:
    """The cascades, and the keywords for `learn_edges`."""
    if options.truth or options.background:
        raise dt.InputError("--truth and --background need the whole network; leave them out, or give only --graph")
    seen = cascade_flags.read(options.cascades, options, process(options).continuous)
    known, candidates = (
        None if path is None else graph_flags.read(path, options) for path in (options.graph, options.candidates)
    )
    nodes = dt.Graph([], labels=seen.labels).with_nodes(hidden(options))
    nodes.notes = tuple(note for given in (known, candidates) if given is not None for note in given.notes)
    keywords = {
        "known": known,
        "candidates": candidates,
        "tied": options.tied,
        "hidden_sources": hidden_sources(options),
    }
    given = {"threshold": options.threshold, "sweeps": options.edge_sweeps}
    return observed(options, seen, nodes), keywords | {
        name: value for name, value in given.items() if value is not None
    }


def hidden_sources(options: Namespace) -> HiddenSources:
    text = options.hidden_sources
    named: dict[str | None, HiddenSources] = {None: None, "yes": True, "no": False, "one": "one", "learned": "learned"}
    try:
        return named[text] if text in named else float(text)
    except ValueError:
        raise dt.InputError(f"--hidden-sources is {text!r}; give yes, no, one, learned or a probability") from None
