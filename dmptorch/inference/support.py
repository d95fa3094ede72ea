"""What the graph can explain, and which edges the data speak of."""

from __future__ import annotations

import numpy as np

from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import InputError
from dmptorch.data.sources import Sources
from dmptorch.data.summary import Summary
from dmptorch.data.topology import Topology
from dmptorch.inference.automaton import Automaton, Extras
from dmptorch.inference.dynamics import Structure
from dmptorch.kernels import reach
from dmptorch.kernels.jit import in_threads, shares

_TESTS_NAMED = 4  # in a message about a contradiction
_HIDDEN_HOPS = 3  # through which `activity` passes; it only sets the scale of a step


def unexplained(topology: Topology, structure: Structure, data: Dataset, sources: Sources) -> np.ndarray:
    """The events that nothing can have caused: no neighbour, visible or hidden, and no background."""
    if (
        data.observation.errs
        or structure.has_background
        or structure.scheme.starts_unprompted
        or data.stays is not None
    ):
        return np.zeros(0, dtype=np.int64)
    events = data.events
    hidden = ~data.visible
    tick = float(not data.continuous)
    unprompted = np.full(topology.num_nodes, np.inf)
    if sources.hidden > 0 or data.tests is not None:  # saves exploring from every hidden node in every cascade
        unprompted[topology.target[hidden[topology.source]]] = tick
    rules = reach.Rules(hidden, unprompted, tick)
    window = Automaton.of(structure, Extras()).reach
    # An event whose interval includes time 0 may be a source.
    may_be_sources = sources.visible > 0 and not events.is_exact
    earliest = events._replace(last=np.where(events.first == 0, 0, events.last)) if may_be_sources else events
    marks = np.zeros(len(events.node), dtype=bool)

    def work(share: tuple[int, int]) -> None:
        scratch = reach.blank(topology.num_nodes)
        reach.find_unexplained(topology.wiring, earliest, events.last, share, rules, window, scratch, marks)

    list(in_threads(work, shares(len(data), len(events.node) / max(len(data), 1))))
    return np.flatnonzero(marks if data.imports is None else marks & ~np.isin(events.keys, data.imports.keys))


def faint_background(horizon: float) -> float:
    """A rate from which to learn one: it strikes a node in one cascade of a hundred."""
    return 0.01 / horizon


def cannot_explain(data: Dataset, events: np.ndarray) -> InputError:
    """The error for events of zero probability, which names the earliest of the first cascade that has any."""
    table = data.events
    cascade = int(np.searchsorted(table.ptr, events[0], side="right")) - 1
    own = events[events < table.ptr[cascade + 1]]
    event = own[table.last[own].argmin()]
    others = f" (nor {len(events) - 1} more)" if len(events) > 1 else ""
    return InputError(
        f"the graph cannot explain node {data.labels.names[table.node[event]]!r} at time {table.last[event]} in "
        f"cascade {data.name(cascade)!r}{others}: no neighbour can have activated it; add the missing edge, "
        "declare the hidden nodes, or allow a background rate (background=, --background)"
    )


def contradiction(data: Dataset, cascade: int, node: int, step: int) -> InputError:
    """The error for one of `Posterior.contradictions`."""
    where = f"node {data.labels.names[node]!r} in cascade {data.name(cascade)!r}"
    if step < 0:
        return InputError(
            f"the model allows {where} no course that agrees with what was seen of it and its neighbours; correct "
            "that, or allow a background, tests that err or other durations. With contacts, check where each cascade "
            "starts (starting_at)"
        )
    results = ""
    if (tests := data.tests) is not None:
        rows = np.flatnonzero((tests.cascade == cascade) & (tests.node == node) & (tests.time <= step))
        rows = rows[np.argsort(tests.time[rows], kind="stable")][-_TESTS_NAMED:]
        results = ", ".join(f"{tests.result[row]} at time {tests.time[row]}" for row in rows)
    return InputError(
        f"what was seen of {where} contradicts itself under this model, which allows it no course through time {step}"
        f"{f' (it is {results})' * bool(results)}; correct that, or allow tests that err, other durations or a process "
        "with reinfection"
    )


def activity(topology: Topology, visible: np.ndarray, summary: Summary) -> np.ndarray:
    """`[N]`, roughly in how many cascades each node is active. A hidden node counts as its senders do."""
    active = summary.activations.astype(float)
    senders = np.bincount(topology.target, minlength=topology.num_nodes).clip(min=1)
    for _ in range(0 if visible.all() else _HIDDEN_HOPS):
        around = np.bincount(topology.target, active[topology.source], topology.num_nodes) / senders
        active = np.where(visible, active, around)
    return active


def dead_ends(topology: Topology, visible: np.ndarray) -> np.ndarray:
    """`[E]`, the edges whose transmissions no visible node can ever show, such as those into a hidden leaf."""
    return ~_closure(topology, visible[topology.target], topology.source, topology.target)


def unexposed(topology: Topology, visible: np.ndarray, summary: Summary, hidden_can_start: bool) -> np.ndarray:
    """`[E]`, the edges whose sender is never active in time to try them, unless through their own receiver."""
    active = (summary.early_activations > 0) | (~visible & hidden_can_start)
    passes_on = ~visible[topology.source]
    return ~_closure(topology, active[topology.source], topology.target, topology.source, passes_on)


def _closure(
    topology: Topology, marked: np.ndarray, near: np.ndarray, far: np.ndarray, allowed: np.ndarray | bool = True
) -> np.ndarray:
    """Mark each edge whose `far` end is the `near` end of a marked edge other than its reverse, until none is left."""
    reverse = topology.reverse
    while True:
        onward = np.bincount(near[marked], minlength=topology.num_nodes)[far] - (marked[reverse] & (reverse >= 0))
        grown = marked | ((onward > 0) & allowed)
        if (grown == marked).all():
            return marked
        marked = grown


def into_hidden_leaves(topology: Topology, hidden: np.ndarray) -> np.ndarray:
    """`[E]`, the edges that the paper's error measure leaves out."""
    return np.isin(topology.target, hidden[np.diff(topology.wiring.ptr)[hidden] == 1])
