"""A network that changes: office contacts (SocioPatterns; Génois et al. 2015), with simulated cascades.

python scripts/examples/contacts.py tij_InVS.dat
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import dmptorch as dt


def main(path: Path, num_cascades: int = 20_000) -> tuple[float, float]:
    table = pd.read_csv(path, sep=r"\s+", names=["time", "i", "j"])
    pairs = pd.MultiIndex.from_arrays([table[["i", "j"]].min(axis=1), table[["i", "j"]].max(axis=1)])
    edge, distinct = pairs.factorize()
    contacts = pd.crosstab(edge, table["time"] // 86_400).to_numpy()  # [pairs, working days], in 20-second contacts
    graph, contacts = dt.Graph.from_edges(distinct.tolist()), np.vstack([contacts, contacts])

    truth = np.tile(np.random.default_rng(0).uniform(0, 0.1, len(distinct)), 2)  # the chance in one contact
    world = dt.SI(graph, truth, contacts=contacts)
    hidden = list(graph.labels[::10])
    visible = [label not in hidden for label in graph.labels]
    seen = dt.simulate(world, num_cascades, contacts.shape[1] + 1, sources="one", initial=visible).hide(hidden)

    result = dt.fit(dt.SI(graph, 0.05, tied=True, contacts=contacts), seen)
    return dt.mean_error(graph, truth.mean(), truth), dt.mean_error(graph, result.alpha, truth)


if __name__ == "__main__":
    print("mean error {:.4f} by the best constant, {:.4f} by the fit".format(*main(Path(sys.argv[1]))))
