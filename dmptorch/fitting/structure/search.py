"""Learning which edges exist."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import ConvergenceWarning, InputError, Unsuited, real, some, whole
from dmptorch.data.graph import Graph, topology_of
from dmptorch.fitting import auto
from dmptorch.fitting.method import Method
from dmptorch.fitting.preparation import identity, prepare
from dmptorch.fitting.problem import Problem
from dmptorch.fitting.result import Interrupted, Result
from dmptorch.fitting.run import Options, fit_couplings
from dmptorch.fitting.structure.candidates import Candidates, candidates_of, nodes_of
from dmptorch.fitting.structure.chains import Chains
from dmptorch.fitting.structure.spike_slab import Maker, Sampler
from dmptorch.inference import support
from dmptorch.inference.engines.base import recording_gradients
from dmptorch.inference.evidence import Evidence, settle_lead
from dmptorch.io.atomic import PathLike
from dmptorch.models.base import add_background, dynamics_of, scheme_of, structure_of
from dmptorch.models.dynamics.si import SI
from dmptorch.models.process import Process
from dmptorch.runtime.checkpoints import checkpoint_at
from dmptorch.runtime.loop import Outcome, train
from dmptorch.runtime.ranks import ALONE
from dmptorch.runtime.watch import progress_bar

_FROM_OUTSIDE = 5.0  # infections, from which the final fit has a background


@recording_gradients()
def learn_edges(
    cascades: Cascades,
    process: Maker = SI,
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
    `600_000 / N` senders, and at least 20. A hidden node is paired with all that may infect, and so is every node under
    reinfection, reports or onsets. Those pairs may be two million.
    2. **Search.** A Gibbs sampler runs under a spike-and-slab prior. It learns the slab, the share of pairs that are
    edges, each node's background and the process's other chances. An edge's confidence is the share of the sweeps after
    burn-in in which it exists. Where anything was not seen, three chains from their own starts draw the histories and
    the edges in turn. During burn-in, a hidden node is tried between any nodes that follow each other more slowly than
    a direct edge would allow.
    3. **Refit.** `fit` runs on the kept edges, with a background if the search found one.

    Args:
        cascades: what was seen.
        process: a class such as `SI`, `IC`, `SIR`, `SIS` or `ContinuousSI`. Give further arguments as in
            `functools.partial(dt.Compartments, transitions=...)`. It must have one kind of infection, with one chance
            for all the tries of an edge.
        known: edges that are sure to exist.
        candidates: the edges that may exist, in place of the screening.
        tied: whether edges are undirected, with one coupling.
        threshold: the confidence from which an edge is kept.
        sweeps: of the Gibbs sampler, at least 12. A third is burn-in, or two thirds with three chains.
        method: for the final fit.
        seed: for the sampler.
        checkpoint: as in `fit`, for the search.
        checkpoint_every: as in `fit`.
        resume: as in `fit`.
        **options: for the final fit. `truth` and `freeze` need the whole graph, and are refused.

    Returns:
        The fit. Its `graph` holds the kept edges, and its `confidence` the posterior probability of each.

    Warns:
        ConvergenceWarning: if the chains, or the halves of one, disagree on over a quarter of the edges.

    Raises:
        InputError: if no edge reaches the threshold.

    Examples:
        >>> sorted(dt.learn_edges(cascades, tied=True).graph.edges)
        [('a', 'b'), ('b', 'a'), ('b', 'c'), ('c', 'b')]
    """
    if not isinstance(cascades, Cascades):
        raise Unsuited(f"the cascades are a {type(cascades).__name__}; edges are learned from dt.Cascades")
    auto.named(method)
    final = Options(seed=seed, distributed=False, **options)
    threshold = real("threshold", threshold, 0, 1, strict=True)
    sweeps = whole("sweeps", sweeps, 12)
    nodes = nodes_of(cascades, known, candidates)
    possible = candidates_of(cascades, nodes, known, candidates, bool(tied), _longest_delay(process, nodes))
    graph, certain = possible.graph, possible.certain
    cascades = possible.cascades
    model = process(graph, 0.5, tied=bool(tied), background=np.full(graph.num_nodes, 0.01))
    problem = prepare(model, cascades, None, final.hidden_sources, seed)
    evidence = _evidence(problem)
    file = checkpoint_at(checkpoint, checkpoint_every, resume, ALONE)
    outcome = Outcome()
    resumed = None
    callbacks = []
    if file is not None:
        resumed, save = file.follow(identity(problem, certain, possible.num_pairs, sweeps), outcome)
        callbacks.append(save)
    search = Chains(Sampler(process, problem.model, evidence, possible, seed), sweeps // 3)
    notes = [] if resumed is None else [f"resumed the search after sweep {len(outcome.history)}"]

    def on_edges(kept: np.ndarray, alpha: Any = 0.5) -> Process:
        return search.sampler.on_edges(kept, alpha, tied=bool(tied))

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
    strays = len(support.unexplained(topology_of(model.graph), structure_of(model), problem.data, problem.sources))
    if strays or search.sampler.from_outside >= _FROM_OUTSIDE:
        add_background(model, np.full(graph.num_nodes, support.faint_background(cascades.horizon)))
        reason = f"no kept edge explains {strays:,} activations" if strays else "the search found one"
        notes.append(f"the fit has a background rate, as {reason}")
    notes += _notes_on_hidden_nodes(possible, kept)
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


def _longest_delay(process: Maker, nodes: Graph) -> float | None:
    """From a node's activation to one that it causes; `None` under reinfection. It refuses what has no search."""
    if isinstance(process, Process) or not callable(process):
        raise Unsuited(
            f"process is a {type(process).__name__}; give a class such as dt.SI, or a functools.partial of one"
        )
    model = process(Graph([[0], [1]], labels=nodes.labels), 0.25)
    scheme, hazard = scheme_of(model), dynamics_of(model).hazard.detach()
    is_plain = torch.isclose(hazard, hazard.new_tensor(0.25)) | (hazard == 0)
    has_profile = hasattr(model, "profile") or hazard.shape[1] > 1 or model.calendar is not None
    if scheme.reacts or has_profile or not is_plain.all() or (model.continuous and scheme.moves_on):
        raise Unsuited(
            f"edges are learned if each try of an edge has one chance, and there is one kind of infection, which is "
            f"not so under {type(model).__name__}; find them under dt.SI or dt.SIR, and then fit this process on them"
        )
    if scheme.returns:
        return None
    return np.inf if scheme.moves_on or hazard[..., -1].any() else hazard.shape[2] - 1


def _evidence(problem: Problem) -> Evidence:
    evidence, moves_on = problem.evidence, scheme_of(problem.model).moves_on
    if problem.data.is_selected:
        raise Unsuited("the search for edges cannot allow for how these groups were enrolled; fit on their graph")
    if problem.model.continuous or not (evidence.by_components or moves_on):
        problem.require_times_alone("learning the edges")
        return evidence
    sources, _ = settle_lead(evidence.sources, structure_of(problem.model), problem.data, True)
    return replace(evidence, sources=sources, by_components=True)


def _notes_on_hidden_nodes(possible: Candidates, kept: np.ndarray) -> list[str]:
    labels, linked = topology_of(possible.graph).labels, possible.graph.edge_index.numpy()[:, kept]
    notes = []
    if len(lonely := np.setdiff1d(possible.unseen, linked)):
        notes.append(f"the data show no edge of the hidden nodes {some(labels.take(lonely))}")
    if len(possible.alike) > 1 and np.isin(possible.alike, linked).any():
        notes.append(
            f"the data cannot tell the hidden nodes {some(labels.take(possible.alike))} apart, so their names may be "
            "exchanged; a known edge of each would fix them"
        )
    return notes
