"""What a likelihood cannot tell: how the cascades were chosen or timed, and whether a model's range suffices."""

from __future__ import annotations

import numpy as np

from dmptorch.data.cascades import dataset_of
from dmptorch.data.errors import InputError
from dmptorch.data.observations.rows import keys_of
from dmptorch.fitting.problem import Findings, Problem
from dmptorch.models.base import calendar_cautions, duration_laws, structure_of
from dmptorch.models.couplings import Bounded
from dmptorch.models.durations import chances_of
from dmptorch.models.dynamics.threshold import Threshold
from dmptorch.models.occasions import conditioned
from dmptorch.models.simulation import simulate

_FEWEST_GROUPS = 3  # from which one cascade in each is taken to be by design
_SIMULATED = 400  # cascades, which tell a share that matters
_CUT_OFF = 0.02  # the chance of a learned duration's last step, from which the end of its range tells
_STEEPEST = 0.95  # of the range of its shape, from which the end of that range tells
_MISSED = 8.0  # empty cascades that are expected; to see none then has a chance of 3e-4
_UNTOLD = 0.28  # the standard deviation of a chance, which is 0.35 under Jeffreys' prior alone
_SHARE_THAT_MATTERS = 0.1  # of the nodes, with thresholds that the data do not tell apart


def refuse_a_cascade_for_each_group(problem: Problem) -> None:
    """All nodes are at risk in every cascade, so a learned background would be diluted by the number of groups."""
    outside = problem.model.outside
    learns_background = outside is not None and any(each.requires_grad for each in outside.parameters())
    if not learns_background or problem.data.stays is not None or not problem.topology.component.any():
        return
    events = problem.data.events
    group_of_event = problem.topology.component[events.node]
    _, first_of_pair = np.unique(keys_of(events.cascade, group_of_event), return_index=True)
    cascades = events.cascade[first_of_pair]
    some_cascade_spans_groups = problem.team.any(len(np.unique(cascades)) < len(cascades))
    groups = np.concatenate(problem.team.gather(group_of_event[first_of_pair]))
    distinct = np.unique(groups)
    if some_cascade_spans_groups or len(distinct) < max(_FEWEST_GROUPS, problem.topology.num_groups / 2):
        return
    if len(distinct) < len(groups):  # a faint background and one large group could give that too
        has_sourceless = problem.team.any(not events.count_by_cascade(events.last == 0).all())
        if has_sourceless or np.bincount(problem.topology.component).max() > problem.topology.num_nodes / 2:
            return
    raise InputError(
        f"each of the {len(groups):,} cascades lies in one separate group of the graph, but the background would count "
        "everyone as at risk in all of them; give different groups the same cascade, or use dt.read_households. If "
        "all were watched in each, leave out the background, as it never struck"
    )


def cautions_about_time(problem: Problem) -> list[str]:
    """Before a fit, from the clock of the cascades."""
    model, data = problem.model, problem.data
    found = calendar_cautions(model, data.starts, data.events.end)
    profile = getattr(model, "delays", None)
    if profile is not None and profile.raw.requires_grad and len(profile.raw) >= data.horizon + problem.evidence.lead:
        found.append(
            f"the profile has {len(profile.raw)} ages, but the horizon {data.horizon} shows only {data.horizon - 1}; "
            "the unseen ones set the scale of the others and of all couplings, so the error bars do not hold: "
            f"give profile={data.horizon - 1}"
        )
    if not data.from_first:
        return found
    if data.observation.errs or (len(data.hidden) and (problem.law != "given" or problem.sources.hidden > 0)):
        found.append(
            "time counts from each cascade's first seen event, which need not be its start; if cascades often begin "
            "unseen, the estimates are biased beyond their error bars, most of all near the nodes where they begin: "
            "give the true starts if they are known"
        )
    if structure_of(model).possible.shape[1] > 1:
        found.append(
            "time counts from each cascade's first seen event, so the contacts and the steps of alpha must count from "
            "it too; if they follow a calendar, give all cascades one start"
        )
    return found


def cautions_about_empty_cascades(problem: Problem) -> list[str]:
    """After a fit: whether the model expects cascades in which nothing is seen, and the data have none."""
    model, data = problem.model, problem.data
    events = data.events
    lacking = [events.count_by_cascade(mask) == 0 for mask in (events.last < events.event_end, events.first == 0)]
    empty, unprompted = problem.team.sum(np.sum(lacking, axis=1, dtype=float))
    if empty or not unprompted or data.from_first or data.observation.errs or model.calendar is not None:
        return []
    if model.outside is None and not (len(data.hidden) and problem.sources.hidden > 0):
        return []
    chances = problem.sources.hidden if problem.source_chances is None else problem.source_chances().detach().numpy()
    hidden_sources = problem.summary.num_cascades * (chances * ~data.visible).sum()
    is_from_hidden = model.outside is None or hidden_sources > unprompted / 2
    model = conditioned(model, data.take(np.zeros(1, dtype=np.int64)))
    sources, initial = "one" if is_from_hidden else None, float(is_from_hidden) * ~data.visible
    drawn = dataset_of(
        simulate(model, _SIMULATED, data.horizon, sources=sources, initial=initial, seed=problem.seed)
    ).events
    expected = unprompted * np.mean(drawn.count_by_cascade(data.visible[drawn.node]) == 0)
    if expected < _MISSED:
        return []
    return [
        f"no cascade is empty, but the fit expects about {expected:,.0f} in which no visible node activates; if those "
        "were left out, the background and the couplings out of hidden nodes are too high: include them"
    ]


def cautions_about_causes(problem: Problem, uncaused: float) -> list[str]:
    """After a fit, given `Posterior.uncaused`."""
    remedy = "give it a background rate"
    if problem.model.calendar is not None:
        remedy = f"check where each cascade starts among the contacts (starting_at), or {remedy}"
    return [f"nothing in the model can have caused about {uncaused:,.0f} activations; {remedy}"] * bool(uncaused > 0.5)


def cautions_about_durations(problem: Problem) -> list[str]:
    """After a fit: whether a learned duration would be longer or more regular than its range allows."""
    found = []
    for law in duration_laws(problem.model).values():
        if law.raw is not None and law.raw.requires_grad and (last := float(chances_of(law().detach())[-1])) > _CUT_OFF:
            period = law.title
            found.append(
                f"{last:.0%} of the learned {period} periods reach the longest allowed, {len(law())} steps; start from "
                f"a larger mean for {period}, or fix the law if the data cannot tell it"
            )
        if law.raw is not None and law.raw.requires_grad and law.raw[1].tanh() > _STEEPEST:
            found.append(
                f"the {law.title} periods vary as little as a learned law allows, or less, so their mean and sd are "
                f"known only roughly; give {law.title} as a list of chances"
            )
    return found


def remark_on_thresholds(problem: Problem, findings: Findings) -> None:
    """After a fit: what the shares of the thresholds do not show."""
    model, uncertainty = problem.model, findings.uncertainty
    if not isinstance(model, Threshold) or not model.reaction.raw.requires_grad:
        return
    if isinstance(model.couplings, Bounded) and len(model.couplings.raw) < model.graph.num_edges:
        findings.notes.append(
            "couplings that are tied but really differ look like higher thresholds; untie them before you rule out "
            "simple contagion"
        )
    draws = None if uncertainty is None else uncertainty.draws.get("reaction")
    is_untold = np.arange(model.reaction.raw.numel()) >= np.bincount(problem.topology.target).max()
    if draws is not None and len(draws) > 1:
        is_untold |= draws.std(axis=0) > _UNTOLD
    level = int(is_untold.argmax()) + 1
    if is_untold.any() and model.thresholds.detach()[level - 1 :].sum() > _SHARE_THAT_MATTERS:
        findings.cautions.append(
            f"too few nodes were reached by {level} neighbours to tell the thresholds from {level} up apart, so the "
            f"prior sets their shares and only their sum is learned; give thresholds={level}"
        )
