"""What the graph can explain, and which edges the data speak of."""

from __future__ import annotations

import numpy as np

from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import InputError
from dmptorch.data.graph import Graph
from dmptorch.data.statistics import Sources
from dmptorch.kernels import reach
from dmptorch.kernels.jit import in_threads, shares
from dmptorch.models.process import Process


def rules(graph: Graph, cascades: Cascades, sources: Sources, background: bool) -> reach.Rules:
    hidden, tick = ~cascades._visible, float(not cascades.continuous)
    may_start = np.where(hidden, sources.hidden, sources.visible) > 0
    return reach.Rules(hidden, np.where(may_start, 0, tick if background else np.inf), tick)


def unexplained(model: Process, cascades: Cascades, sources: Sources) -> np.ndarray:
    """The events that no neighbour, visible or hidden, can have caused."""
    graph, events = model.graph, cascades._events
    if cascades.noise is not None:
        return np.zeros(0, dtype=np.int64)
    hidden, _, tick = rules(graph, cascades, sources, False)
    unprompted = np.full(graph.num_nodes, np.inf)
    if sources.hidden > 0:  # saves exploring from every hidden node in every cascade
        unprompted[graph._target[hidden[graph._source]]] = tick
    ages = np.asarray(model._possible().any(axis=(0, 1)))
    window = np.inf if ages[-1] else float(np.flatnonzero(ages).max(initial=-1) + 1)
    marks = np.zeros(len(events.node), dtype=bool)
    # An event whose interval includes time 0 may be a source.
    certain = events._replace(last=np.where(events.first == 0, 0, events.last)) if sources.visible > 0 else events

    def work(share: tuple[int, int]) -> None:
        chosen = reach.Rules(hidden, unprompted, tick)
        reach.find_unexplained(
            graph._wiring, certain, events.last, share, chosen, window, reach.blank(graph.num_nodes), marks
        )

    for _ in in_threads(work, shares(len(cascades), len(events.node) / max(len(cascades), 1))):
        pass
    return np.flatnonzero(marks)


def faint_background(cascades: Cascades) -> float:
    """A rate from which to learn one: it strikes a node in one cascade of a hundred."""
    return 0.01 / max(cascades.horizon, 1)


def cannot_explain(cascades: Cascades, events: np.ndarray) -> InputError:
    """The error for events of zero probability, which names the earliest of the first cascade that has any."""
    table = cascades._events
    cascade = int(np.searchsorted(table.ptr, events[0], side="right")) - 1
    own = events[events < table.ptr[cascade + 1]]
    event = own[table.last[own].argmin()]
    others = f" (nor {len(events) - 1} more)" if len(events) > 1 else ""
    return InputError(
        f"the graph cannot explain node {cascades.labels[table.node[event]]!r} at time {table.last[event]} in "
        f"cascade {cascades._name(cascade)!r}{others}: no neighbour can have activated it; add the missing edge, "
        "declare the hidden nodes, or allow a background rate (background=, --background)"
    )


def activity(graph: Graph, cascades: Cascades) -> np.ndarray:
    """`[N]`, roughly in how many cascades each node is active. A hidden node counts as its senders do."""
    active = cascades._team.sum(np.bincount(cascades._events.node, minlength=graph.num_nodes)).astype(float)
    hidden = ~cascades._visible
    neighbours = np.bincount(graph._target, minlength=graph.num_nodes).clip(min=1)
    for _ in range(3 if hidden.any() else 0):
        active[hidden] = (np.bincount(graph._target, active[graph._source], graph.num_nodes) / neighbours)[hidden]
    return active


def dead_ends(graph: Graph, cascades: Cascades) -> np.ndarray:
    """`[E]`, the edges whose transmissions no visible node can ever show, such as those into a hidden leaf."""
    source, target, reverse = graph._source, graph._target, graph._reverse
    return ~_closure(cascades._visible[target], source, target, reverse, graph.num_nodes)


def unexposed(graph: Graph, cascades: Cascades, sources: Sources, background: bool) -> np.ndarray:
    """`[E]`, the edges whose sender is never active in time to try them, unless through their own receiver."""
    events = cascades._events
    active = ~cascades._visible & (sources.hidden > 0 or background)
    active[events.node[events.first + (not cascades.continuous) < events.event_end]] = True
    active, passes_on = cascades._team.any(active), ~cascades._visible[graph._source]
    return ~_closure(active[graph._source], graph._target, graph._source, graph._reverse, graph.num_nodes, passes_on)


def _closure(
    marked: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    reverse: np.ndarray,
    nodes: int,
    allowed: np.ndarray | bool = True,
) -> np.ndarray:
    """Mark each edge whose `far` end is the `near` end of a marked edge other than its reverse, until none is left."""
    while True:
        onward = np.bincount(near[marked], minlength=nodes)[far] - (marked[reverse] & (reverse >= 0))
        grown = marked | ((onward > 0) & allowed)
        if (grown == marked).all():
            return marked
        marked = grown


def into_hidden_leaves(graph: Graph, hidden: np.ndarray) -> np.ndarray:
    """`[E]`, the edges that the paper's error measure leaves out."""
    return np.isin(graph._target, hidden[np.diff(graph._wiring.ptr)[hidden] == 1])
