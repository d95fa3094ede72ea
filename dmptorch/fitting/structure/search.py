"""Learning which edges exist."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from dmptorch.data.cascades import Cascades, dataset_of
from dmptorch.data.errors import ConvergenceWarning, InputError, Unsuited, real, some, whole
from dmptorch.data.graph import Graph, topology_of
from dmptorch.fitting import auto
from dmptorch.fitting.method import Method
from dmptorch.fitting.preparation import identity, prepare
from dmptorch.fitting.result import Interrupted, Result
from dmptorch.fitting.run import Options, fit_couplings
from dmptorch.fitting.structure.screening import screen
from dmptorch.fitting.structure.spike_slab import Sampler
from dmptorch.inference import support
from dmptorch.inference.engines.base import recording_gradients
from dmptorch.io.atomic import PathLike
from dmptorch.models.base import add_background, structure_of
from dmptorch.models.dynamics.continuous import ContinuousSI
from dmptorch.models.dynamics.ic import IC
from dmptorch.models.dynamics.si import SI
from dmptorch.models.process import Process
from dmptorch.runtime.checkpoints import checkpoint_at
from dmptorch.runtime.loop import Outcome, State, Step, Steps, train
from dmptorch.runtime.ranks import ALONE
from dmptorch.runtime.watch import progress_bar

_SWEEPS_PER_DRAW = 5  # of the unknown times
_DISAGREEMENT = 0.25  # between the two halves of the chain, as a share of the edges
_FEWEST_EDGES = 8  # that this share is taken of, so that two doubtful edges of a small graph are no failure


@recording_gradients()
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
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    resume: bool = False,
    **options: Any,
) -> Result:
    """Find which edges exist, and then `fit` their couplings.

    1. **Screen.** A pair is a candidate if the first node came before the second in some cascade, or for `IC` in the
    step before. An event looks at its latest 300 predecessors. Beyond 600,000 pairs, each receiver keeps its best
    `600_000 / N` senders, and at least 20.
    2. **Search.** A Gibbs sampler runs under a spike-and-slab prior. It learns the slab, the share of pairs that are
    edges, and each node's background. It redraws unknown times every five sweeps. An edge's confidence is the share of
    the sweeps after burn-in in which it exists.
    3. **Refit.** `fit` runs on the kept edges, with a background if they leave some activation without a cause.

    Args:
        cascades: what was seen.
        process: `SI`, `IC` or `ContinuousSI`.
        known: edges that are sure to exist. A hidden node has only those given here or among the candidates.
        candidates: the edges that may exist, in place of the screening.
        tied: whether edges are undirected, with one coupling.
        threshold: the confidence from which an edge is kept.
        sweeps: of the Gibbs sampler, at least 12. The first third is burn-in.
        method: for the final fit.
        seed: for the sampler.
        checkpoint: as in `fit`, for the search.
        checkpoint_every: as in `fit`.
        resume: as in `fit`.
        **options: for the final fit. `truth` and `freeze` need the whole graph, and are refused.

    Returns:
        The fit. Its `graph` holds the kept edges, and its `confidence` the posterior probability of each.

    Warns:
        ConvergenceWarning: if the last two thirds of the search disagree on over a quarter of the edges.

    Raises:
        InputError: if no edge reaches the threshold.

    Examples:
        >>> sorted(dt.learn_edges(cascades, tied=True).graph.edges)
        [('a', 'b'), ('b', 'a'), ('b', 'c'), ('c', 'b')]
    """
    if not isinstance(cascades, Cascades) or process not in (SI, IC, ContinuousSI):
        raise Unsuited("edges are learned from dt.Cascades, for the class dt.SI, dt.IC or dt.ContinuousSI; give those")
    auto.named(method)
    final = Options(seed=seed, distributed=False, **options)
    threshold = real("threshold", threshold, 0, 1, strict=True)
    sweeps = whole("sweeps", sweeps, 12)
    graph, certain, cascades, num_pairs = _candidates(cascades, process, known, candidates, bool(tied))
    model: Process = process(graph, tied=bool(tied), background=np.full(graph.num_nodes, 0.01))
    problem = prepare(model, cascades, None, final.hidden_sources, seed)
    problem.require_times_alone("learning the edges")
    file = checkpoint_at(checkpoint, checkpoint_every, resume, ALONE)
    outcome = Outcome()
    resumed = None
    callbacks = []
    if file is not None:
        resumed, save = file.follow(identity(problem, certain, num_pairs, sweeps), outcome)
        callbacks.append(save)
    search = _Search(Sampler(model, problem.evidence, certain, num_pairs, seed), sweeps // 3)
    notes = [] if resumed is None else [f"resumed the search after sweep {len(outcome.history)}"]

    def on_edges(kept: np.ndarray, alpha: Any = 0.5) -> Process:
        return process(Graph(graph.edge_index[:, kept], labels=graph.labels), alpha, tied=bool(tied))

    def found(result: Result, kept: np.ndarray) -> Result:
        return replace(
            result,
            confidence=torch.from_numpy(np.where(certain, 1, search.confidence)[kept]),
            notes=(*notes, *result.notes),
            converged=result.converged and outcome.failure is None,
            seconds=result.seconds + outcome.seconds,
        )

    try:
        with progress_bar("edges", final.progress) as bar:
            train(search.steps(resumed), [bar, *callbacks], outcome)
    except KeyboardInterrupt as stop:
        kept = np.flatnonzero(search.sampler.present & (certain | (search.confidence >= threshold)))
        model = on_edges(kept, search.sampler.values[kept])
        raise Interrupted(found(_unfinished(model, outcome), kept)) from stop
    confidence = search.confidence
    if not len(kept := np.flatnonzero(certain | (confidence >= threshold))):
        raise InputError(
            f"no edge reaches the confidence {threshold} (the best has {confidence.max():.2f}); "
            "give more cascades, or lower the threshold"
        )
    model = on_edges(kept)
    wrong = ((1 - confidence) * ~certain)[kept].sum()
    notes.append(f"kept {len(kept):,} of {graph.num_edges:,} candidate edges, of which about {wrong:.1f} are false")
    if strays := len(support.unexplained(topology_of(model.graph), structure_of(model), problem.data, problem.sources)):
        add_background(model, np.full(graph.num_nodes, support.faint_background(cascades.horizon)))
        notes.append(f"a background rate explains the {strays:,} activations that no kept edge can")
    if len(lonely := np.setdiff1d(problem.data.hidden, graph.edge_index.numpy())):
        notes.append(f"the hidden nodes {some(problem.data.labels.take(lonely))} have no known edge, and were left out")
    if outcome.failure is not None:
        notes.append(f"the search for edges did not converge: {outcome.failure}")
        warnings.warn(notes[-1], ConvergenceWarning, stacklevel=3)
    try:
        return found(fit_couplings(model, cascades, method, final), kept)
    except Interrupted as stop:
        raise Interrupted(found(stop.result, kept)) from stop


def _unfinished(model: Process, outcome: Outcome) -> Result:
    return Result(
        model=model,
        identifiable=torch.ones(model.graph.num_edges, dtype=torch.bool),
        method="edge search",
        converged=False,
        history=torch.tensor(outcome.history, dtype=torch.float64).view(-1, 2),
        seconds=0.0,
        notes=("the search for edges was interrupted, so the couplings are its last draw",),
        _uncertainty=None,
    )


def _candidates(
    cascades: Cascades, process: type[Process], known: Graph | None, listed: Graph | None, tied: bool
) -> tuple[Graph, np.ndarray, Cascades, int]:
    """The graph of all possible edges, the mask of the known ones, the aligned cascades and `Sampler`'s `num_pairs`."""
    given = [graph for graph in (known, listed) if graph is not None]
    if not all(isinstance(graph, Graph) for graph in given):
        raise InputError("known and candidates must be graphs; make them with dt.Graph.from_edges")
    nodes = Graph([], labels=(given[0] if given else cascades).labels)
    named = [] if dataset_of(cascades).naming == "positions" else [cascades.labels]
    if given and not named and nodes.num_nodes != cascades.num_nodes:
        nodes = Graph([], labels=cascades.labels)  # the graphs name some of the columns by number
    for labels in (*(graph.labels for graph in given), *named):
        nodes = nodes.with_nodes(labels)
    cascades = cascades.align(nodes)
    count = nodes.num_nodes

    def keys(index: np.ndarray) -> np.ndarray:
        index = np.hstack([index, index[::-1]]) if tied else index
        return index[0] * count + index[1]

    sure, maybe = (
        keys(
            np.zeros((2, 0), dtype=np.int64)
            if g is None
            else topology_of(nodes).labels.find(g.labels)[g.edge_index.numpy()]
        )
        for g in (known, listed)
    )
    if listed is None:
        maybe = keys(screen(dataset_of(cascades), 1 if process is IC else np.inf))
    if not len(every := np.union1d(sure, maybe)):
        raise InputError(
            "no node ever activates after another, so no edge can be learned; check the times and the step"
        )
    graph = Graph(np.stack(np.divmod(every, count)), labels=nodes.labels)
    senders = len(np.unique(dataset_of(cascades).events.node))
    return graph, np.isin(every, sure), cascades.align(graph), 0 if listed is not None else senders * (count - 1)


class _Search:
    """Three thirds of sweeps. The first is burn-in, and the other two must agree."""

    def __init__(self, sampler: Sampler, third: int) -> None:
        self.sampler = sampler
        self.third = third
        self.done = 0
        self.counts = np.zeros((3, len(sampler.owner)), dtype=np.int64)  # how often each edge existed

    @property
    def confidence(self) -> np.ndarray:
        if self.done > self.third:
            return (self.counts[1:].sum(axis=0) / (self.done - self.third)).clip(max=1)
        return (self.counts[0] / max(self.done, 1)).clip(max=1)

    def steps(self, resumed: State | None) -> Steps:
        sampler = self.sampler
        period = 0 if sampler.evidence.data.is_complete else _SWEEPS_PER_DRAW
        if resumed is not None:
            self.done, self.counts = resumed["done"], resumed["counts"].numpy()
            sampler.load(resumed)
        while self.done < 3 * self.third:
            if self.done and period and self.done % period == 0:
                sampler.redraw_times()
            value = sampler.sweep()
            self.counts[self.done // self.third] += sampler.present
            self.done += 1
            yield Step(-value, 0.0, None if period and self.done % period else self._state)
        flipped = (np.abs(self.counts[1] - self.counts[2]) > self.third / 2).sum() / max(
            self.confidence.sum(), _FEWEST_EDGES
        )
        return f"{flipped:.0%} of the edges come and go too slowly; raise sweeps" if flipped > _DISAGREEMENT else None

    def _state(self) -> State:
        return self.sampler.state() | {"done": self.done, "counts": torch.from_numpy(self.counts)}
