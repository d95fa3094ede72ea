"""`dmptorch demo`."""

from __future__ import annotations

import time
from argparse import Namespace
from pathlib import Path

import networkx as nx
import numpy as np

import dmptorch as dt
from dmptorch.kernels.random import key

_CASCADES = 10_000
_SHOWN = 5  # edges


def run(options: Namespace) -> None:
    rng, graph = np.random.default_rng(key(options.seed)), dt.Graph.from_networkx(nx.florentine_families_graph())
    truth = rng.random(graph.num_edges)
    hidden = [graph.labels[node] for node in rng.choice(graph.num_nodes, round(graph.num_nodes / 4), replace=False)]
    print(
        f"News spreads among {graph.num_nodes} Florentine families along their marriages (data: Padgett).\n"
        f"We give each tie a chance of passing news on in a step, and simulate {_CASCADES:,} cascades.\n"
        f"The fit sees when each family heard, but nothing of {', '.join(hidden[:-1])} and {hidden[-1]}.\n",
        flush=True,
    )
    seen = dt.simulate(dt.SI(graph, truth), _CASCADES, seed=options.seed).hide(hidden)
    folder = Path(options.log_dir, time.strftime("%Y%m%d-%H%M%S"))
    result = dt.fit(dt.SI(graph), seen, truth=truth, log_dir=folder / "auto", seed=options.seed)
    table = result.to_frame().assign(truth=truth)
    table = table[table["identifiable"]]
    print(f"It learns the chances even of ties that it never saw at work:\n\n{'':28}true   learned  95% interval")
    for edge in table[table["source"].isin(hidden)].head(_SHOWN).itertuples():
        tie = f"{edge.source} -> {edge.target}"
        print(f"  {tie:26}{edge.truth:.3f}  {edge.alpha:.3f}    {edge.lower:.3f} to {edge.upper:.3f}")
    errors = [(table["truth"] - guess).abs().mean() for guess in (table["alpha"], 0.5)]
    covered = table["truth"].between(table["lower"], table["upper"]).sum()
    print(
        f"\nThe data tell {len(table)} of the {graph.num_edges} chances. The mean error of those is {errors[0]:.3f}, "
        f"where a constant 0.5 errs by {errors[1]:.3f},\nand {covered} of their intervals hold the truth.",
        flush=True,
    )
    dt.write_report(folder / "report.html", result, seen)
    print(f"\nOpen the report:  {folder / 'report.html'}\nWatch the fit:    tensorboard --logdir {options.log_dir}")
