#!/usr/bin/env python3
"""Draw the README's figure: cascades go in, and couplings come out.

python scripts/readme_figure.py [docs/figures/overview.png]
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import dmptorch as dt

POSITIONS = {"A": (0, 1), "B": (1, 1.9), "C": (1, 0.1), "D": (2.1, 1), "E": (3.2, 1.9), "F": (3.2, 0.1)}
COUPLINGS = {
    ("A", "B"): 0.7,
    ("A", "C"): 0.15,
    ("B", "C"): 0.3,
    ("B", "D"): 0.5,
    ("C", "D"): 0.1,
    ("D", "E"): 0.6,
    ("D", "F"): 0.25,
    ("E", "F"): 0.05,
}
HIDDEN = ["D"]
CASCADES, HORIZON, SHOWN = 300, 8, 6
PATH = Path(__file__).resolve().parents[1] / "docs" / "figures" / "overview.png"


def draw_times(ax: Axes, seen: dt.Cascades, times: np.ndarray) -> None:
    """The first cascades as a table, with a column for each node."""
    is_hidden = np.isin(seen.labels, seen.hidden)
    shades = np.ma.masked_where(is_hidden | (times == HORIZON), times)
    ax.pcolormesh(shades, cmap="Blues_r", vmin=-HORIZON, vmax=HORIZON + 1, edgecolors="white", linewidth=1.5)
    for (row, column), time in np.ndenumerate(times):
        text = "?" if is_hidden[column] else "-" if time == HORIZON else str(time)
        ax.text(column + 0.5, row + 0.5, text, ha="center", va="center")
    ax.set_xticks(np.arange(seen.num_nodes) + 0.5, seen.labels)
    ax.set_yticks(np.arange(len(times)) + 0.5, [f"cascade {row + 1}" for row in range(len(times))], fontsize=9)
    ax.invert_yaxis()
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
    ax.spines[:].set_visible(False)
    ax.set_xlabel(f"{len(times)} of {len(seen)} cascades\n?  never observed     -  not reached", fontsize=9)


def main(path: Path = PATH) -> None:
    graph = dt.Graph.from_edges(list(COUPLINGS))
    truth = [COUPLINGS[min(edge), max(edge)] for edge in graph.edges]
    sources = np.isin(graph.labels, HIDDEN, invert=True) / (graph.num_nodes - len(HIDDEN))
    whole = dt.simulate(dt.SI(graph, truth), 2 * CASCADES, HORIZON, initial=sources, seed=0)
    whole = whole[np.flatnonzero((whole.to_times() == 0).any(dim=1))[:CASCADES]]
    seen = whole.hide(HIDDEN)
    result = dt.fit(dt.SI(graph, tied=True), seen, hidden_sources=False)

    figure = Figure(figsize=(10.5, 3.1), dpi=110, layout="constrained")
    given, learned = figure.subfigures(1, 2, width_ratios=[1, 2.25], wspace=0.06)
    given.suptitle("In: a network, and activation times", fontweight="bold", fontsize=11)
    draw_times(given.subplots(), seen, whole.to_times()[:SHOWN].numpy())
    learned.suptitle("Out: each edge's chance of transmitting in one step", fontweight="bold", fontsize=11)
    left, right = learned.subplots(1, 2, width_ratios=[1.15, 1])
    dt.plot.network(result, ax=left, hidden=seen.hidden, positions=POSITIONS)
    dt.plot.coefficients(result, ax=right)
    edges = [tuple(sorted(label.get_text().split(" ↔ "))) for label in right.get_yticklabels()]
    right.plot([COUPLINGS[edge] for edge in edges], range(len(edges)), "x", color="#d2741b", label="true", zorder=4)
    right.legend(frameon=False, fontsize=8, loc="lower right")
    figure.savefig(path)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
