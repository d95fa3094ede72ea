"""Whether policies spread across the borders of US states, once their popularity and the year are allowed for.

python scripts/examples/state_policies.py data/spid
"""

import sys
from pathlib import Path

import networkx as nx

import dmptorch as dt

folder = Path(sys.argv[1])
adoptions = dt.read_cascades(folder / "adoptions.csv", horizon=40)
borders = dt.read_graph(folder / "borders.csv").with_nodes(adoptions.labels)


def rewired(seed):
    """A map on which every state has as many neighbours as it really has."""
    shuffled = nx.double_edge_swap(nx.Graph(borders.edges), nswap=2000, max_tries=10**6, seed=seed)
    return dt.Graph.from_networkx(shuffled).with_nodes(adoptions.labels)


def model(graph, *varying):
    background = dt.Regression(steps=range(1600, 2020), varying=varying)
    return dt.SI(graph, tied="all", background=background)


for varying in ((), ("cascade", "step")):
    for name, graph in {"borders": borders, "rewired": rewired(0)}.items():
        alpha = 1000 * dt.fit(model(graph, *varying), adoptions).coefficients().loc["alpha"]
        print(
            f"{', '.join(varying) or 'none':20} {name}: {alpha.estimate:.2f} ({alpha.lower:.2f} to {alpha.upper:.2f})"
        )
