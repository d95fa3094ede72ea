"""The independent cascade: against SLICER's problems, and against cynetdiff's simulator."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import networkx as nx
import numpy as np
import torch

import dmptorch as dt
from benchmarks.methods import timed
from benchmarks.problems import Problem
from benchmarks.timing import best_times


def independent_cascade(data: Path | None) -> Iterator[str]:
    """IC with tied couplings on a 3-regular graph of 100 nodes, 10,000 cascades, horizon 5."""
    if data is None:
        raise SystemExit("give the folder of public data with --data")
    for hidden in (0, 25, 50):
        stored = np.load(data / "slicer" / f"hidden-{hidden}.npz")
        graph = dt.Graph.from_edges(stored["edges"].tolist())
        problem = Problem(
            graph, np.tile(stored["alpha"], 2), dt.Cascades.from_times(stored["times"], 5).hide(stored["hidden"])
        )
        for method in ("dmp-likelihood", "auto"):
            timed(problem, method, dt.IC(graph, tied=True))
            yield f"{hidden} hidden, {method}: {timed(problem, method, dt.IC(graph, tied=True))}"


def simulator(_: Path | None) -> Iterator[str]:
    """IC from one source on a 3-regular graph of 1,000 nodes, one thread. Both sides return the times."""
    from cynetdiff.utils import networkx_to_ic_model

    torch.set_num_threads(1)
    shape = nx.DiGraph(nx.random_regular_graph(3, 1000, seed=0))
    for chance, steps, count in ((0.5, 5, 50_000), (0.8, 1000, 2000)):
        peer, model = (
            networkx_to_ic_model(shape, activation_prob=chance)[0],
            dt.IC(dt.Graph.from_networkx(shape), chance),
        )

        def theirs(peer=peer, steps=steps, count=count, keep=True) -> None:
            for number in range(count):
                peer.set_seeds([number % 1000])
                if not keep and steps > 5:
                    peer.advance_until_completion()
                    continue
                for _ in range(steps):
                    if keep and not list(peer.get_newly_activated_nodes()):
                        break
                    peer.advance_model()

        def ours(model=model, steps=steps, count=count) -> None:
            dt.simulate(model, count, steps + 1, sources="one")

        with_times, without, own = (
            t / count * 1e6 for t in best_times(theirs, lambda run=theirs: run(keep=False), ours)
        )
        peers = f"cynetdiff {with_times:.2f} us a cascade ({without:.2f} without times)"
        yield f"p={chance}, {steps} steps: {peers}, ours {own:.2f}"


BENCHMARKS = {"ic": independent_cascade, "simulator": simulator}
