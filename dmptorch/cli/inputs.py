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
from dmptorch.analysis.fitted import model_of
from dmptorch.cli import cascade_flags, graph_flags, outbreak_flags, regression_flags, states, transitions
from dmptorch.cli.speaking import say, say_once
from dmptorch.data.cascades import dataset_of
from dmptorch.data.graph import topology_of
from dmptorch.data.sources import HiddenSources
from dmptorch.data.unknown_nodes import isolated_nodes
from dmptorch.fitting.preparation import ONSETS_NOTE, REPORTS_NOTE
from dmptorch.inference.support import faint_background
from dmptorch.io.atomic import check_writable
from dmptorch.io.graphs import read_couplings, read_nodes
from dmptorch.models.base import detection_rows
from dmptorch.models.process import Process
from dmptorch.models.storage import PROCESSES, process_name
from dmptorch.runtime.ranks import current_team

_INPUTS: tuple[str, ...] = (
    "cascades",
    "graph",
    "hidden",
    "truth",
    "fit",
    "train",
    "candidates",
    "targets",
    "tests",
    "contacts",
)
_INPUTS += ("nodes", "edges", "cascade_covariates", "step_covariates", "stays", "states", "transitions")
_INPUTS += ("coordinates", "cut")
_OUTPUTS: tuple[str, ...] = ("out", "save", "hidden_out", "truth_out", "report", "calibration_out", "checkpoint")
_OUTPUTS += ("tests_out", "total_out", "states_out", "histories_out", "coefficients_out", "prevalence_out")
_OWN_OPTIONS = {
    "recovery": ("sir", "continuous-sir", "sis", "sirs"),
    "waning": ("sirs",),
    "transitions": ("compartments",),
    "profile": ("delayed-si",),
    "latent": ("seir",),
    "infectious": ("seir",),
    "thresholds": ("threshold",),
    "stifling": ("rumour",),
}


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
    for name, models in _OWN_OPTIONS.items():
        if (value := getattr(options, name)) is not None:
            if name in more:
                raise dt.InputError(f"--{name}-formula takes the place of --{name}; leave that out")
            if options.model not in models:
                raise dt.InputError(f"--{name} is an option of --model {models[0]}; add that, or leave it out")
            is_number = isinstance(value, list) and len(value) == 1 and (name == "profile" or value != [1])
            more[name] = value[0] if is_number else value
    if "recovery" in more and options.model not in _OWN_OPTIONS["recovery"]:
        raise dt.InputError("--recovery-formula is an option of --model sir; add that, or leave it out")
    if options.model == "compartments":
        if options.transitions is None:
            raise dt.InputError("--model compartments has no states of its own; declare them with --transitions FILE")
        more |= transitions.read(options.transitions)
    contacts = outbreak_flags.contacts(options)
    say_once(options, (*network.notes, *(() if contacts is None else contacts.notes)))
    return process(options)(network, alpha, contacts=contacts, **more)


def graph(options: Namespace) -> dt.Graph:
    if options.coordinates is not None:
        if options.graph or options.contacts or getattr(options, "groups", None):
            raise dt.InputError("--coordinates makes the network; leave out --graph, --contacts and --groups")
        return dt.Graph.from_coordinates(regression_flags.by_label(options, "coordinates", "nodes"), options.within)
    if options.within is not None:
        raise dt.InputError("--within is an option of --coordinates; add that, or leave it out")
    if getattr(options, "groups", None) is not None:
        if options.graph or options.contacts:
            raise dt.InputError("--groups makes the network; leave out --graph and --contacts")
        return cascade_flags.households(options.cascades, options, process(options).continuous).graph
    if options.graph is not None:
        return graph_flags.read(options.graph, options)
    if getattr(options, "edges", None) is not None and not options.contacts:
        return regression_flags.graph(options)
    if (contacts := outbreak_flags.contacts(options)) is None:
        raise dt.InputError("there is no network; give --graph, or --contacts")
    return contacts.graph


def fitted(options: Namespace) -> Process:
    """The model in a saved fit or in a table of couplings."""
    return model_of(fit_or_model(options))


def fit_or_model(options: Namespace) -> Process | dt.Result:
    """A saved fit, with any `--contacts` in place of its own, or the model in a table of couplings."""
    given = [name for name in _OWN_OPTIONS if getattr(options, name) is not None]
    if options.fit.endswith((".pt", ".pth")) or (zipfile.is_zipfile(options.fit) and not options.fit.endswith(".xlsx")):
        result = dt.load(options.fit)
        model = result.model
        if options.model not in (None, process_name(model)) or given:
            raise dt.InputError(
                f"{options.fit} holds a whole {process_name(model)} model; leave out --model and its options"
            )
        if isinstance(getattr(options, "cascades", None), str) and not outbreak_flags.reporting(options):
            for note in (note for note in result.notes if note.startswith(REPORTS_NOTE)):
                say(f"warning: in this fit {note}, but here they are taken as exact; add --reporting and --delay")
        if isinstance(getattr(options, "cascades", None), str) and options.onsets is None:
            for note in (note for note in result.notes if note.startswith(ONSETS_NOTE)):
                say(f"warning: in this fit {note}, but here they are taken as activations; add --onsets")
        outbreak_flags.adopt_learned_accuracy(options, detection_rows(model))
        if (contacts := outbreak_flags.contacts(options)) is not None:
            if model.calendar is None:
                raise dt.InputError(f"{options.fit} was not fitted to contacts; leave out --contacts")
            model.calendar = contacts.align(model.graph)
            say_once(options, contacts.notes)
        return result
    for name, models in _OWN_OPTIONS.items():
        if options.model in models and name not in given:
            raise dt.InputError(f"a table of couplings does not hold the {name}; give --{name}, or a saved fit")
    return build(options, *read_couplings(options.fit, rates=process(options).continuous))


def require_fit(options: Namespace, fitted: Process | dt.Result) -> None:
    if options.report and not isinstance(fitted, dt.Result):
        raise dt.InputError("--report is the page of a fit; give a saved fit in place of the table, or leave it out")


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
    if path is not None and (flags := outbreak_flags.tables_given(options)):
        raise dt.InputError(f"{flags[0]} belongs to the held-out cascades alone; leave out --train")
    return observed(options, _read(path or options.cascades, options, model.continuous), model.graph)


def _read(path: str | None, options: Namespace, continuous: bool) -> dt.Cascades:
    if options.states is not None and (last := states.last_step(outbreak_flags.states(options))) is not None:
        options.horizon = options.horizon or last + 1  # states go on changing after the last activation
    return outbreak_flags.tested_only(options) if path is None else cascade_flags.read(path, options, continuous)


def observed(options: Namespace, seen: dt.Cascades, network: dt.Graph) -> dt.Cascades:
    if options.states is not None:
        seen = states.with_states(
            seen, outbreak_flags.states(options), outbreak_flags.on_clock(options, "states")["in_steps"]
        )
    seen = seen.align(network, drop_unknown=options.unknown_nodes == "drop")
    seen = seen if options.cascades is None else seen.hide(hidden(options))
    seen = outbreak_flags.with_observations(options, seen)
    say_once(options, network.notes)
    for note in seen.notes:
        say(note)
    say(f"{network.num_edges:,} edges; {seen}" if network.num_edges else seen)
    if options.noise:
        seen = seen.assume_noise(dt.PoissonNoise(options.noise))
    return seen.snapshots(options.snapshots) if options.snapshots else seen


def training(options: Namespace, formula: int = 0) -> tuple[Process | dt.Result, Iterator[dt.Cascades], dict[str, Any]]:
    """The model or the fit to update, the cascades in one or several parts, and the keywords for `fit`.

    The model has that one of the formulas.
    """
    earlier = dt.load(options.fit) if getattr(options, "fit", None) else None
    if earlier is not None and (
        options.graph
        or options.contacts
        or options.model
        or options.transitions
        or options.tied
        or options.background
        or regression_flags.given(options)
        or options.unknown_nodes == "add"
    ):
        raise dt.InputError("--update takes the graph and the model from the saved fit; leave out the flags for those")
    network, continuous = (
        (graph(options), process(options).continuous) if earlier is None else (earlier.graph, earlier.model.continuous)
    )
    path = options.cascades and options.cascades.replace("{rank}", str(current_team().rank))
    if getattr(options, "chunk_rows", None) is None:
        parts = iter([_read(path, options, continuous)])
    elif (flags := outbreak_flags.tables_given(options)) or path is None:
        raise dt.InputError(f"--chunk-rows reads CASCADES alone; leave it out to use {(flags or ['--tests'])[0]}")
    else:
        parts = cascade_flags.read_parts(path, options, continuous)
    first = next(parts)
    if options.unknown_nodes == "add":
        network = network.with_nodes(first.labels)
    elif options.unknown_nodes is None and earlier is None:
        own = isolated_nodes(dataset_of(first), topology_of(network).labels)
        network = network.with_nodes([name for names in current_team().gather(own) for name in names])
    rate = faint_background(first.horizon)
    background = {None: None, "shared": rate, "per-node": np.full(network.num_nodes, rate)}[options.background]
    model = earlier or build(
        options, network, **regression_flags.arguments(options, network, first, background, formula)
    )
    seen = (observed(options, part, network) for part in chain([first], parts))
    return model, seen, {"seed": options.seed, "hidden_sources": hidden_sources(options)}


def origin(options: Namespace) -> Process | dt.Result:
    """The fit or the model of `--couplings`, or else that of `--graph` and `--alpha`."""
    if not options.fit:
        return build(options, graph(options), 0.5 if options.alpha is None else options.alpha, tied=options.tied)
    if options.alpha is not None or options.tied:
        raise dt.InputError("--couplings sets the couplings; leave out --alpha and --tied")
    return fit_or_model(options)


def without_graph(options: Namespace) -> tuple[dt.Cascades, dict[str, Any]]:
    """The cascades, and the keywords for `learn_edges`."""
    if options.truth or options.background:
        raise dt.InputError("--truth and --background need the whole network; leave them out, or give only --graph")
    seen = _read(options.cascades, options, process(options).continuous)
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
