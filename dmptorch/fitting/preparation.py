"""From what the user gave to a checked `Problem`."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.cascades import Cascades, dataset_of
from dmptorch.data.contacts import calendar_of
from dmptorch.data.dataset import Dataset
from dmptorch.data.enrolment import ANY_CASE
from dmptorch.data.errors import InputError, Unsuited, some, whole
from dmptorch.data.graph import Graph, topology_of
from dmptorch.data.sources import HiddenSources, Sources, choose_sources
from dmptorch.data.summary import Summary
from dmptorch.data.unknown_nodes import isolated_nodes
from dmptorch.fitting.parameters import leave_bounds
from dmptorch.fitting.problem import Findings, Law, Problem
from dmptorch.fitting.sources import describe_given, has_unseen_starts
from dmptorch.fitting.uncertainty import Uncertainty
from dmptorch.inference import support
from dmptorch.inference.components.results import learned_rows
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.engines.trials import uncaused_events
from dmptorch.inference.evidence import settle_lead
from dmptorch.io.archive import digest
from dmptorch.models import state
from dmptorch.models.base import add_background, add_detection, aligned, predictors, scheme_of, structure_of
from dmptorch.models.couplings import Bounded
from dmptorch.models.occasions import check_occasions
from dmptorch.models.process import Process
from dmptorch.models.restriction import with_isolated
from dmptorch.models.storage import pack_declaration
from dmptorch.runtime.ranks import ALONE, Team
from dmptorch.runtime.sharing import own_share, summarise, whole_of

REPORTS_NOTE = "the times were taken as reports"
ONSETS_NOTE = "the times were taken as onsets of the state"


def keeping_nodes(model: Process, cascades: Cascades, team: Team, findings: Findings) -> Process:
    """The model with the nodes that only the cascades name, unless those look like a mistake."""
    if not isinstance(model, Process) or not model.graph.num_edges:
        return model  # which `prepare` refuses
    own = isolated_nodes(dataset_of(cascades), topology_of(model.graph).labels)
    if not (names := [name for each in team.gather(own) for name in each]):
        return model
    model = with_isolated(model, names)
    findings.notes.append(model.graph.notes[-1])
    return model


def prepare(
    model: Process,
    cascades: Cascades,
    freeze: Any,
    hidden_sources: HiddenSources,
    seed: int,
    team: Team = ALONE,
    findings: Findings | None = None,
) -> Problem:
    data = aligned(model, cascades)
    if not model.graph.num_edges:
        raise InputError("the graph has no edges, so there is no coupling to learn; check how it was made")
    data = own_share(topology_of(model.graph), data, team)
    if not (given := int(team.sum(float(len(data))))):
        raise InputError("there are no cascades; give at least one")
    if data.never_began.any():
        begun = data.take(np.flatnonzero(~data.never_began))
        data = begun if data.origins is not None else replace(begun, origins=None)
    summary = summarise(data, team)
    if not summary.num_events:
        raise InputError(
            "no visible node activates in any cascade, by its time or by a test; check the horizon and the hidden nodes"
        )
    frozen = _edge_mask(model.graph, freeze)
    if frozen.any() and not isinstance(model.couplings, Bounded):
        raise InputError(
            "a module computes these couplings together, so single edges cannot be frozen; leave out freeze"
        )
    for name, parameter in model.named_parameters():
        if parameter.element_size() < 4:
            raise InputError(
                f"the parameter {name!r} is {parameter.dtype}, too coarse for the steps of a fit; "
                "fit model.float() or model.double()"
            )
    sources, law = _sources(data, hidden_sources, whole_of(data, summary, team), team, model.outside is not None)
    own = copy.deepcopy(model).eval()  # dropout would make the objective differ from one evaluation to the next
    if team.size > 1:  # a coupling network may have drawn other weights on each rank
        own.load_state_dict(team.gather(None if team.rank else model.state_dict())[0])
    add_detection(own, [row for rows in team.gather(learned_rows(data, scheme_of(own))) for row in rows])
    own.step_length = data.step and data.step.length
    problem = Problem(own, data, summary, sources, frozen, whole("seed", seed), team, law=law)
    if (empty := given - summary.num_cascades) and findings is not None:
        findings.notes.append(f"{empty:,} cascades have no event, and so no time 0 to count from; they were left out")
    placed = check_occasions(model, data)
    if findings is not None:
        findings.notes += placed
    leave_bounds(problem)
    return problem


def _sources(
    data: Dataset, hidden_sources: HiddenSources, summary: Summary, team: Team, has_background: bool
) -> tuple[Sources, Law]:
    """The independent sources from which a fit starts, and what it does about their law."""
    if not (isinstance(hidden_sources, str) and hidden_sources == "one"):
        is_learned = hidden_sources is None or isinstance(hidden_sources, str)
        return choose_sources(data, hidden_sources, summary, has_background), "learned" if is_learned else "given"
    seen = data.events.count_by_cascade(data.events.last == 0) * (data.noise is None and not data.from_first)
    seen *= not data.has_unseen_introductions
    several = [(data.name(number), int(seen[number])) for number in np.flatnonzero(seen > 1)[:1]]
    for name, count in (found for own in team.gather(several) for found in own):
        raise InputError(f"hidden_sources is 'one', but cascade {name!r} has {count} seen sources; give 'learned'")
    return choose_sources(data, summary.not_one_source > 0 or data.noise is not None, summary), "one"


def continuing(problem: Problem, earlier: Uncertainty | None) -> Problem:
    """The problem of updating a fit, given what that knew."""
    learned = {name for name, parameter in problem.model.named_parameters() if parameter.requires_grad}
    if earlier is None or problem.model.recovery is not None or learned - {"couplings.raw", "outside.raw"}:
        raise Unsuited(
            "a fit can be updated if it has error bars and learned nothing but couplings and a background; "
            "fit all the cascades together, starting from result.model"
        )
    was_frozen = np.isinf(earlier.trials).reshape(len(problem.frozen), -1).any(axis=1)
    return replace(problem, earlier=earlier, frozen=problem.frozen | torch.from_numpy(was_frozen))


def explain(problem: Problem, findings: Findings, automatic: bool) -> None:
    """Point out unused recoveries and silent nodes, and refuse events that have no cause or give them a background."""
    model, data = problem.model, problem.data
    if data.recoveries is not None and not scheme_of(model).moves_on:
        findings.notes.append(f"{type(model).__name__} has no recovery, so the seen recoveries were not used")
    if data.reports is not None:
        chance = "a learned chance" if data.reports.chance is None else f"the chance {data.reports.chance:g}"
        findings.notes.append(f"{REPORTS_NOTE}, with {chance} and the delays {some(data.reports.delay, 10)}")
    if data.onset_state is not None:
        findings.notes.append(f"{ONSETS_NOTE} {data.onset_state!r}")
    if data.is_selected:
        through = "any of its cases" if data.enrolment == ANY_CASE else "its first record"
        findings.notes.append(f"the likelihood of each group is given that it was enrolled through {through}")
    records_all = data.reports is None and data.onset_state is None
    silent = np.flatnonzero((problem.summary.activations == 0) & data.visible)
    if len(silent) and problem.earlier is None and records_all and not problem.topology.is_households:
        findings.notes.append(
            f"{len(silent):,} nodes never activate ({some(data.labels.take(silent[:6]))}); they count as watched "
            "and inactive, so hide them if they were not watched"
        )
    structure = structure_of(model)
    own = support.unexplained(problem.topology, structure, data, problem.sources)
    if structure.scheme.moves_on and not structure.has_background and not problem.evidence.by_components:
        own = uncaused_events(Setting(problem.topology, structure, problem.evidence))
    errors = problem.team.gather(support.cannot_explain(data, own) if len(own) else None)
    if not any(errors):
        return
    if not automatic:
        raise next(filter(None, errors))
    strays, later = problem.team.sum(np.array([len(own), (data.events.first > 0).sum()], dtype=float))
    rate = strays / (problem.summary.watched_time * data.num_nodes)
    is_shared = bool(predictors(model)) or (problem.topology.is_households and problem.summary.num_cascades == 1)
    add_background(model, rate if is_shared else np.full(data.num_nodes, rate))
    findings.notes.append(
        f"auto added a background rate for {'all nodes' if is_shared else 'each node'}, since {strays:,.0f} of "
        f"{later:,.0f} activations ({strays / max(later, 1):.0%}) have no possible cause in the graph"
    )


def with_sources(problem: Problem, findings: Findings, method: str) -> Problem:
    """Say how sources are treated. Only `em` allows for an unknown start, or learns their law."""
    sources, notes = settle_lead(
        problem.sources, structure_of(problem.model), problem.data, problem.evidence.by_components
    )
    if sources.lead and method != "em":
        sources = sources._replace(lead=0)
        notes = [f"{notes[0]}, but {method} takes all sources to be at time 0"]
    problem = replace(problem, sources=sources)
    if method != "em":
        if problem.law == "one" and has_unseen_starts(problem):
            raise Unsuited(f"{method} cannot hold each cascade to one unseen source; use the method 'em'")
        notes += describe_given(problem)
    findings.notes += notes
    return problem


def identity(problem: Problem, *options: Any) -> str:
    """A hash of all that decides a fit's course, before it begins.

    A checkpoint holds it, so it must stay the same from release to release. That is why it spells a built-in class as
    the first one did, and has the data's rate of sources in place of `Sources.visible`, which follows from the rest.
    """
    model, data = problem.model, problem.data
    rate = choose_sources(data, True, whole_of(data, problem.summary, problem.team)).visible
    timing = () if model.calendar is None else (*calendar_of(model.calendar), *(data.starts or ()))
    content = digest(*data.content, *timing, data.hidden, data.noise, problem.sources._replace(visible=rate))
    kind = np.frombuffer(repr(type(model)).replace("dmptorch.models.dynamics", "dmptorch.models").encode(), np.uint8)
    start = kind, model.graph.edge_index, *state.weights(model), problem.frozen
    declared = () if (declaration := pack_declaration(model)) is None else (declaration,)
    return digest(*start, *declared, problem.team.gather(content), problem.seed, *options)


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
