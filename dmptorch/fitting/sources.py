"""The law of the sources that were not seen: whether a fit learns it, whether it holds, and what it was."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from scipy import special

from dmptorch.data.errors import some
from dmptorch.fitting.prior import Prior
from dmptorch.fitting.problem import Problem
from dmptorch.kernels.mixtures import SHAPES
from dmptorch.models.couplings import Bounded

_MOST_NODES = 20_000  # that each get a chance of their own; beyond, a node is a source too rarely to tell it
_FEWEST_CASCADES = {True: 5, False: 100}  # for a chance of each node's own, with a prior on them and without
_CONTRADICTION = 3.0  # standard deviations
_NEARLY_ALL = 0.999  # of the errors in noisy times
_WELL_KNOWN = 50  # seen sources
_ALIKE = 1e-3  # the p-value above which the visible nodes are taken to have one chance
_DEPARTURES = (6.0, 3.0), (4.0, 1.25)  # standard deviations and a factor, for one node and for all together
_STANDS_OUT = 3.0  # times the mean chance, from which a note names a node
_ONE = 0.02  # the departure from exactly one source in a cascade that is taken for noise


def has_unseen_starts(problem: Problem) -> bool:
    """Whether some node may have been a source, without that being seen."""
    data, sources = problem.data, problem.sources
    may_hide_start = problem.summary.unseen_starts > 0 or data.noise is not None
    may_hide_start |= data.reports is not None and problem.summary.sourceless > 0
    may_hide_start |= data.onset_state is not None
    if data.continuous:
        may_hide_start = not problem.summary.is_exact and not problem.summary.seen_sources
    return not sources.lead and (
        (sources.hidden > 0 and len(data.hidden) > 0) or (sources.visible > 0 and may_hide_start)
    )


def with_source_chances(problem: Problem, has_prior: bool = True) -> Problem:
    """With `source_chances` to learn, if the law is left to the data and matters."""
    if problem.law == "given" or not has_unseen_starts(problem):
        return problem
    nodes = problem.topology.num_nodes
    if nodes > _MOST_NODES and problem.summary.seen_sources and problem.law == "learned":
        return problem  # the nodes that were seen already tell the one chance that could be learned
    by_node = nodes <= _MOST_NODES and problem.summary.num_cascades >= _FEWEST_CASCADES[has_prior]
    values = torch.full((nodes,), min(problem.sources.visible, 0.5), dtype=torch.float64)
    return replace(problem, source_chances=Bounded(values, None if by_node else torch.zeros(nodes, dtype=torch.long)))


def common_chance(problem: Problem) -> Prior | None:
    """A narrow prior at the chance that all visible nodes were seen to have, if they have one and it is well known."""
    if problem.source_chances is None or problem.law != "learned" or not problem.evidence.sees_sources:
        return None
    events = problem.data.events
    counts = np.bincount(events.node[events.last == 0], minlength=problem.topology.num_nodes).astype(float)
    counts = problem.team.sum(counts)[problem.data.visible]
    mean = counts.mean()
    statistic = np.square(counts - mean).sum() / mean
    if counts.sum() < _WELL_KNOWN or len(counts) < 2 or special.chdtrc(len(counts) - 1, statistic) < _ALIKE:
        return None
    chance = min(mean / problem.summary.num_cascades, 0.5)
    return Prior(chance, SHAPES[1] / chance)


def departs(chance: float, successes: np.ndarray, trials: np.ndarray) -> bool:
    """Whether some nodes' counts as sources are clearly and largely not those of `chance`, one by one or together."""
    each = np.stack([successes, trials * chance])
    for counts, (deviations, factor) in zip((each, each.sum(axis=1)), _DEPARTURES, strict=True):
        seen, expected = counts + 0.5
        is_clear = 2 * np.abs(np.sqrt(seen) - np.sqrt(expected)) > deviations
        if np.any(is_clear & (np.abs(np.log(seen / expected)) > np.log(factor))):
            return True
    return False


def contradicts_independence(problem: Problem) -> bool:
    """Whether too few or too many cascades lack a visible source, if nodes are sources each by its own chance.

    That is so where every cascade has one source, or where the cascades without any were never recorded.
    """
    if problem.source_chances is None or problem.data.stays is not None:  # those who enter do so each by itself
        return False
    evidence, noise = problem.evidence, problem.data.noise
    shows_sources = problem.summary.seen_sources and problem.data.onset_state is None
    if problem.data.is_indirect and not shows_sources:  # nothing shows which cascades lack a source
        return False
    events = problem.data.events if problem.data.reports or noise else evidence.true_events(evidence.records.events)
    latest = 0 if noise is None else np.ceil(special.pdtrik(_NEARLY_ALL, noise.mean))  # at which a source is recorded
    found = problem.team.sum(float((events.count_by_cascade(events.first <= latest) == 0).sum()))
    escapes = 1 - problem.source_chances().detach().numpy()
    most = float(escapes[problem.data.visible].prod())
    # Where time 0 was not seen, an early activation may pass for a source. Only a cascade without any is sure to count.
    is_blurred = problem.summary.unseen_starts > 0 or noise is not None
    least = float(escapes.prod()) if is_blurred else most
    cascades = problem.summary.num_cascades
    nearest = float(np.clip(found / cascades, least, most))
    return abs(found - cascades * nearest) > _CONTRADICTION * (cascades * nearest * (1 - nearest) + 1) ** 0.5


def describe_given(problem: Problem) -> list[str]:
    """The note on a law that was not learned, if it matters."""
    sources = problem.sources
    if has_unseen_starts(problem):
        nodes = "a node" if sources.hidden > 0 else "a visible node"
        chance = max(sources.hidden, sources.visible)
        return [f"sources: {nodes} not seen at time 0 is one with the chance {chance:.3g}, independently of the others"]
    if len(problem.data.hidden) and not sources.lead and problem.law != "given":
        seen = "all were seen" if problem.data.sources_were_seen else "every cascade has exactly one seen source"
        return [f"sources: {seen}, so no hidden node was taken to be one"]
    return []


def is_one_each(extra: float | None = None, sourceless: float = 0.0) -> bool:
    """Whether a learned law gives each cascade exactly one source. The arguments are as in `describe_learned`."""
    return extra is not None and max(extra, sourceless) < _ONE


def describe_learned(problem: Problem, extra: float | None = None, sourceless: float = 0.0) -> str:
    """The note on a learned law.

    Args:
        extra: the mean number of sources after a cascade's first, if sources were not taken to be independent.
        sourceless: the share of cascades without any.
    """
    assert problem.source_chances is not None
    chances = problem.source_chances().detach().numpy()
    if extra is None:
        number = f"independent, {chances.sum():.3g} in a cascade on average"
    elif is_one_each(extra, sourceless):
        number = "one in each cascade"
    else:
        number = f"none in {sourceless:.0%} of the cascades, and {1 + extra:.3g} on average in the others"
    leading = np.argsort(-chances, kind="stable")[:6]
    leading = leading[chances[leading] > min(_STANDS_OUT * chances.mean(), 0.6 * chances.sum())]
    if problem.source_chances.is_shared:
        place = "all nodes have one chance"
    elif len(leading):
        share = chances[leading].sum() / chances.sum()
        place = f"{share:.0%} of them are at {some(problem.topology.labels.take(leading))}"
    else:
        place = f"the nodes' chances run from {chances.min():.2g} to {chances.max():.2g}"
    return f"sources, as learned: {number}; {place}"
