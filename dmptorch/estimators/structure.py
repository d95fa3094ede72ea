"""Learning which edges exist."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import ConvergenceWarning, InputError, Unsuited, real, some, whole
from dmptorch.data.graph import Graph
from dmptorch.estimators import auto
from dmptorch.estimators.fit import fit
from dmptorch.estimators.method import Method
from dmptorch.estimators.posing import pose
from dmptorch.estimators.result import Result
from dmptorch.inference import support
from dmptorch.inference.screening import screen
from dmptorch.inference.spike_slab import Sampler
from dmptorch.models.continuous import ContinuousSI
from dmptorch.models.ic import IC
from dmptorch.models.process import Process
from dmptorch.models.si import SI
from dmptorch.training.loop import Step, Steps, train
from dmptorch.training.watch import progress_bar

_SWEEPS_PER_DRAW = 5  # of the unknown times
_DISAGREEMENT = 0.25  # between the two halves of the chain, as a share of the edges


def learn_edges(
    cascades: Cascades,
    process: type[Process] = SI,
    *,
    known: Graph | None = None,
    candidates: Graph | None = None,
    tied: bool = False,
    threshold: float = 0.5,
    sweeps: int = 180,
    method: str | Method = "auto",
    seed: int = 0,
    **options: Any,
) -> Result:
    """Find the edges under a spike-and-slab prior that is learned from the data, and then `fit` their couplings.

    `result.graph` holds the kept edges, and `result.confidence` the posterior probability of each.

    Args:
        process: `SI`, `IC` or `ContinuousSI`.
        known: edges that are sure to exist. A hidden node has only those given here or among the candidates.
        candidates: the edges that may exist; by default, the pairs that the order of events allows.
        tied: whether edges are undirected, with one coupling.
        threshold: the confidence from which an edge is kept.
        sweeps: of the Gibbs sampler, of which the first third is burn-in.
        method, options: for the final `fit`.
    """
    if not isinstance(cascades, Cascades) or process not in (SI, IC, ContinuousSI):
        raise Unsuited("edges are learned from dt.Cascades, for the class dt.SI, dt.IC or dt.ContinuousSI; give those")
    auto.named(method)
    threshold, sweeps = real("threshold", threshold, 0, 1, strict=True), whole("sweeps", sweeps, 12)
    graph, certain, cascades, num_pairs = _candidates(cascades, process, known, candidates, bool(tied))
    model = process(graph, tied=bool(tied), background=np.full(graph.num_nodes, 0.01))
    problem = pose(model, cascades, None, options.get("hidden_sources"), seed)
    problem.need_local_likelihood("learning the edges")
    sampler, halves = (
        Sampler(model, cascades, problem.sources, certain, num_pairs, seed),
        np.zeros((2, graph.num_edges)),
    )
    with progress_bar("edges", options.get("progress")) as bar:
        outcome = train(_chain(sampler, sweeps, halves), [bar])
    confidence = halves.mean(axis=0)
    kept = np.flatnonzero(certain | (confidence >= threshold))
    if not len(kept):
        raise InputError(
            f"no edge reaches the confidence {threshold} (the best has {confidence.max():.2f}); "
            "give more cascades, or lower the threshold"
        )
    model = process(Graph(graph.edge_index[:, kept], labels=graph.labels), tied=bool(tied))
    wrong = ((1 - confidence.clip(max=1)) * ~certain)[kept].sum()
    notes = [f"kept {len(kept):,} of {graph.num_edges:,} candidate edges, of which about {wrong:.1f} are false"]
    if strays := len(support.unexplained(model, cascades, problem.sources)):
        model._add_background(np.full(graph.num_nodes, 0.01 / max(cascades.horizon, 1)))
        notes.append(f"a background rate explains the {strays:,} activations that no kept edge can")
    if len(lonely := np.setdiff1d(cascades._hidden, graph.edge_index.numpy())):
        notes.append(f"the hidden nodes {some(graph._labels.take(lonely))} have no known edge, and were left out")
    result = fit(model, cascades, method, seed=seed, distributed=False, **options)
    if outcome.failure is not None:
        notes.append(f"the search for edges did not converge: {outcome.failure}")
        warnings.warn(notes[-1], ConvergenceWarning, stacklevel=2)
    return replace(
        result,
        confidence=torch.from_numpy(np.where(certain, 1, confidence)[kept]),
        notes=(*notes, *result.notes),
        converged=result.converged and outcome.failure is None,
        seconds=result.seconds + outcome.seconds,
    )


def _candidates(
    cascades: Cascades, process: type[Process], known: Graph | None, listed: Graph | None, tied: bool
) -> tuple[Graph, np.ndarray, Cascades, int]:
    """The graph of all possible edges, the mask of the known ones, the aligned cascades and `Sampler`'s `num_pairs`."""
    given = [graph for graph in (known, listed) if graph is not None]
    if not all(isinstance(graph, Graph) for graph in given):
        raise InputError("known and candidates must be graphs; make them with dt.Graph.from_edges")
    nodes = Graph([], labels=(given[0] if given else cascades).labels)
    named = [] if cascades._naming == "positions" else [cascades.labels]
    if given and not named and nodes.num_nodes != cascades.num_nodes:
        nodes = Graph([], labels=cascades.labels)  # the graphs name some of the columns by number
    for labels in (*(graph.labels for graph in given), *named):
        nodes = nodes.with_nodes(labels)
    cascades, count = cascades.align(nodes), nodes.num_nodes

    def keys(index: np.ndarray) -> np.ndarray:
        index = np.hstack([index, index[::-1]]) if tied else index
        return index[0] * count + index[1]

    sure, maybe = (
        keys(np.zeros((2, 0), dtype=np.int64) if g is None else nodes._labels.find(g.labels)[g.edge_index.numpy()])
        for g in (known, listed)
    )
    if listed is None:
        maybe = keys(screen(cascades, 1 if process is IC else np.inf))
    if not len(every := np.union1d(sure, maybe)):
        raise InputError(
            "no node ever activates after another, so no edge can be learned; check the times and the step"
        )
    graph = Graph(np.stack(np.divmod(every, count)), labels=nodes.labels)
    senders = len(np.unique(cascades._events.node))
    return graph, np.isin(every, sure), cascades.align(graph), 0 if listed is not None else senders * (count - 1)


def _chain(sampler: Sampler, sweeps: int, halves: np.ndarray) -> Steps:
    """Leave in `halves` how often each edge exists in the second and in the last third of the sweeps."""
    third, is_complete = sweeps // 3, sampler.cascades._is_complete
    for number in range(3 * third):
        if number and not is_complete and number % _SWEEPS_PER_DRAW == 0:
            sampler.redraw_times()
        value = sampler.sweep()
        if number >= third:
            halves[number // third - 1] += sampler.present / third
        yield Step(-value, 0.0)
    flipped = (np.abs(halves[0] - halves[1]) > 0.5).sum() / max(halves.mean(axis=0).sum(), 8)
    return f"{flipped:.0%} of the edges come and go too slowly; raise sweeps" if flipped > _DISAGREEMENT else None
