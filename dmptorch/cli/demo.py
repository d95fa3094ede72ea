"""`dmptorch demo`."""

from __future__ import annotations

import time
from argparse import Namespace
from pathlib import Path

import networkx as nx
import numpy as np

import dmptorch as dt
from dmptorch.cli.compare import show
from dmptorch.cli.main import say
from dmptorch.kernels.random import key

_CASCADES = 10_000


def run(options: Namespace) -> None:
    rng, graph = np.random.default_rng(key(options.seed)), dt.Graph.from_networkx(nx.florentine_families_graph())
    truth = rng.random(graph.num_edges)
    hidden = [graph.labels[node] for node in rng.choice(graph.num_nodes, round(graph.num_nodes / 4), replace=False)]
    say(
        f"Simulating {_CASCADES:,} cascades on the marriages of {graph.num_nodes} Florentine families (Padgett), "
        f"and hiding {', '.join(hidden)}.\nThe first run also compiles the kernels."
    )
    seen = dt.simulate(dt.SI(graph, truth), _CASCADES, seed=options.seed).hide(hidden)
    log_dir = Path(options.log_dir, time.strftime("%Y%m%d-%H%M%S"))
    show(dt.compare(dt.SI(graph), seen, truth=truth, log_dir=log_dir, seed=options.seed))
    say(f"To watch the fits: tensorboard --logdir {options.log_dir}")
