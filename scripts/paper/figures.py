"""Draw the results of one experiment."""

from __future__ import annotations

import json
import math
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from paper.grids import HIDDEN

STYLES = {  # label, colour, marker
    "constant": ("constant 0.5", "#666666", ""),
    "mle": ("MLE", "#0072b2", "o"),
    "mle-naive": ("naive MLE", "#0072b2", "o"),
    "hts": ("HTS", "#009e73", "^"),
    "dmp": ("DMP", "#d55e00", "s"),
    "dmp-naive": ("naive DMP", "#e69f00", "v"),
    "dmp-star": ("DMP*", "#e69f00", "v"),
    "dmp-star-ml": ("DMP*+ML", "#cc79a7", "D"),
    "dmp-pairs": ("DMP with pairs (J')", "#0072b2", "o"),
}
AXIS = {"cascades": "cascades M", "hidden": "hidden nodes H"}
PRESENT = 0.01  # a learned coupling above this counts as an edge


def draw(experiment: str, table: pd.DataFrame, out: Path) -> None:
    """Write `experiment.png`, and for the fully connected start `topology.csv`."""
    figure = FIGURES[experiment](table)
    legend = {line.get_label(): line for axes in figure.axes for line in axes.get_legend_handles_labels()[0]}
    if experiment == "noise":
        legend["DMP allowing for the noise"] = legend.pop("DMP")
    figure.legend(legend.values(), legend.keys(), loc="outside upper center", ncols=len(legend), frameon=False)
    figure.savefig(out / f"{experiment}.png", dpi=80)
    if experiment == "structure":
        topology(table).to_csv(out / "topology.csv", index=False, float_format="%.4g")


def _panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(3.6 * columns, 2.8 * rows + 0.4), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _errors(axes: Axes, table: pd.DataFrame, x: str, title: str) -> None:
    """The mean and the range over seeds. A point that any seed lacks is left out, lest easy seeds flatter it."""
    for method, (label, colour, marker) in STYLES.items():
        errors = table[table.method == method].pivot(index=x, columns="seed", values="error").dropna()
        if len(errors):
            line = {"marker": marker} if marker else {"linestyle": "--", "marker": "_"}
            axes.plot(errors.index, errors.mean(axis=1), color=colour, label=label, markersize=4, **line)
            axes.fill_between(errors.index, errors.min(axis=1), errors.max(axis=1), color=colour, alpha=0.12, lw=0)
    axes.set(title=title, xlabel=AXIS[x], ylabel="mean error")
    axes.grid(alpha=0.25)
    if x == "hidden":
        axes.set(xticks=table.hidden.unique(), ylim=(0, 0.55))
        return
    axes.set(xscale="log", yscale="log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _details(table: pd.DataFrame, method: str) -> dict[str, np.ndarray]:
    """Those of the first seed with the most cascades."""
    row = table[table.method == method].sort_values(["cascades", "seed"], ascending=[False, True]).iloc[0]
    return {name: np.array(value) for name, value in json.loads(row.details).items()}


def _against_cascades(table: pd.DataFrame, scattered: tuple[str, str]) -> Figure:
    figure, panels = _panels(table.network.nunique(), 3)
    for row, (name, part) in zip(panels, table.groupby("network", sort=False), strict=True):
        _errors(row[0], part, "cascades", name)
        for axes, method in zip(row[1:], scattered, strict=True):
            found, (label, colour, _) = _details(part, method), STYLES[method]
            axes.plot([0, 1], [0, 1], color="black", lw=0.6)
            axes.axhline(0.5, color=STYLES["constant"][1], linestyle="--")
            axes.scatter(found["truth"], found["learned"], s=10, color=colour)
            axes.set(title=f"{label}, M = {part.cascades.max():,}", xlabel="true coupling", ylabel="learned")
    return figure


def _hidden(table: pd.DataFrame) -> Figure:
    sizes = [size for size in (1000, 10_000) if (table.cascades == size).any()] or [table.cascades.min()]
    names = [name for name in HIDDEN if (table.network == name).any()]
    figure, panels = _panels(len(names), len(sizes) + 1)
    for row, name in zip(panels, names, strict=True):
        part = table[table.network == name]
        for axes, size in zip(row[:-1], sizes, strict=True):
            _errors(axes, part[part.cascades == size], "hidden", f"{name}, M = {size:,}")
        count = part.hidden[part.cascades.idxmax()]
        _errors(row[-1], part[part.hidden == count], "cascades", f"{name}, H = {count}")
    return figure


def _snapshots(table: pd.DataFrame) -> Figure:
    figure, panels = _panels(table.network.nunique(), table.spacing.nunique())
    for axes, ((name, spacing), part) in zip(
        panels.flat, table.groupby(["network", "spacing"], sort=False), strict=True
    ):
        _errors(axes, part, "cascades", f"{name}, spacing {spacing}")
        axes.set_ylim(0.8 * table.error.min(), 1.2 * table.error.max())
    return figure


def _correlations(table: pd.DataFrame) -> Figure:
    figure, panels = _panels(1, table.network.nunique())
    for axes, (name, part) in zip(panels.flat, table.groupby("network", sort=False), strict=True):
        _errors(axes, part, "hidden", f"{name}, M = {part.cascades.max():,}")
    return figure


def _networks(table: pd.DataFrame) -> dict[str, nx.DiGraph]:
    """The true network of the first seed, and the ones learned for it."""
    dmp, networks = _details(table, "dmp"), {}
    couplings = {"true": dmp["truth"], "DMP": dmp["learned"], "MLE": _details(table, "mle")["learned"]}
    for name, alpha in couplings.items():
        kept = alpha > (0 if name == "true" else PRESENT)
        networks[name] = nx.empty_graph(np.unique(dmp["edges"]).tolist(), nx.DiGraph)
        networks[name].add_weighted_edges_from(zip(*dmp["edges"][kept].T.tolist(), alpha[kept], strict=True))
    return networks


def topology(table: pd.DataFrame) -> pd.DataFrame:
    """The paper's table, with how many of each network's directed edges are true."""
    networks, rows = _networks(table), []
    for name, graph in networks.items():
        lengths = [length for _, row in nx.shortest_path_length(graph) for length in row.values() if length]
        rows.append(
            {
                "network": name,
                "average degree": graph.size() / len(graph),
                "average weighted degree": graph.size("weight") / len(graph),
                "density": nx.density(graph),
                "diameter": max(lengths),
                "shortest paths": len(lengths),
                "average path length": np.mean(lengths),
                "edges": graph.size(),
                "true edges": len(set(graph.edges) & set(networks["true"].edges)),
            }
        )
    return pd.DataFrame(rows)


def _structure(table: pd.DataFrame) -> Figure:
    figure, panels = _panels(2, 3)
    networks, dmp = _networks(table), _details(table, "dmp")
    places = nx.circular_layout(list(nx.dfs_preorder_nodes(networks["true"])))
    for axes, (name, graph) in zip(panels[0], networks.items(), strict=True):
        widths = [0.3 + 2.5 * weight for *_, weight in graph.edges(data="weight")]
        colours = ["#333333" if edge in networks["true"].edges else "#d55e00" for edge in graph.edges]
        style = {"node_size": 170, "node_color": "#dddddd", "font_size": 8, "connectionstyle": "arc3,rad=0.15"}
        nx.draw_networkx(graph, places, ax=axes, width=widths, edge_color=colours, **style)
        axes.set_title(name if name == "true" else f"{name}, false edges in orange")
        axes.set_axis_off()
    marginals, couplings, errors = panels[1]
    marginals.axline((0, 0), slope=1, color="black", lw=0.6)
    marginals.scatter(dmp["empirical"][:, :-1], dmp["predicted"][:, :-1], s=10, color=STYLES["dmp"][1])
    marginals.set(xlabel="empirical marginal", ylabel="DMP marginal")
    couplings.axhline(0.5, color=STYLES["constant"][1], linestyle="--", label=STYLES["constant"][0])
    for method in ("dmp", "mle"):
        label, colour, marker = STYLES[method]
        couplings.scatter(dmp["truth"], _details(table, method)["learned"], 10, colour, marker=marker, label=label)
    couplings.set(xlabel="true coupling", ylabel="learned")
    means = table.groupby("method", sort=False).error.mean()
    labels, colours, _ = zip(*(STYLES[method] for method in means.index), strict=True)
    errors.bar_label(errors.bar(labels, means, color=colours), fmt="%.2g")
    errors.set(ylabel="mean error over all pairs", ylim=(0, 0.55))
    return figure


def _cycles(table: pd.DataFrame) -> Figure:
    figure, ((steps, errors),) = _panels(1, 2)
    rings = table.assign(
        length=table.network.str.removeprefix("ring-").astype(int),
        exact=[json.loads(details)["exact_steps"] for details in table.details],
    ).groupby("length")
    exact, lengths = rings.exact.min(), list(rings.groups)
    steps.plot(lengths, lengths, "--", color=STYLES["constant"][1], label="the cycle's length")
    steps.plot(lengths, [math.ceil(length / 2) for length in lengths], color="black", label="half, rounded up")
    steps.plot(lengths, exact, "s", color=STYLES["dmp"][1], label="measured")
    steps.set(xlabel="length of the ring", ylabel="largest exact T'", xticks=lengths)
    errors.plot(lengths, rings.error.max(), "s", color=STYLES["dmp"][1])
    errors.set(xlabel="length of the ring", ylabel="largest error, T' = length", xticks=lengths, ylim=(0, None))
    return figure


FIGURES = {
    "complete": lambda table: _against_cascades(table, ("dmp", "mle")),
    "hidden": _hidden,
    "noise": lambda table: _against_cascades(table, ("dmp-naive", "mle-naive")),
    "jitter": lambda table: _against_cascades(table, ("dmp-naive", "mle-naive")),
    "snapshots": _snapshots,
    "correlations": _correlations,
    "structure": _structure,
    "cycles": _cycles,
}
