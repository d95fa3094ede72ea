"""A transmission tree along the time axis, with a row for each case."""

from __future__ import annotations

from collections.abc import Sequence

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D

from dmptorch.drawing import canvas
from dmptorch.drawing.canvas import BLUE, GREY, INK, ORANGE, SMALL

MAX_NODES = 250

_CHANCES = LinearSegmentedColormap.from_list("chances", ["#f0a04b", "#3f8fd2", "#0b3a82"])
_LEAST_FONT = 5.5  # points
_LABEL_LETTERS = 24


def draw_tree(
    cases: pd.DataFrame, ax: Axes | None = None, *, max_nodes: int = MAX_NODES, remarks: Sequence[str] = ()
) -> Axes:
    """Args:
    cases: indexed by the nodes' positions, with `node`, `time` and `parent`, the position of an earlier case or -1.
        If those are uncertain, also the `chance` of that parent, and the `earliest` and `latest` time. A case
        `is_unlinked` if it has an infector that cannot be its parent.
    """
    remarks = list(remarks)
    if cases.empty:
        ax = canvas.axes_or_new(ax, 7.5, 1.5)
        ax.set_axis_off()
        canvas.footnote(ax, ["This cascade has no case to draw.", *remarks])
        return ax
    if len(cases) > max_nodes:
        remarks.append(f"Only the earliest {max_nodes:,} of {len(cases):,} cases are drawn.")
    cases = cases.sort_values("time", kind="stable").head(max_nodes)
    cases = cases.loc[list(nx.dfs_preorder_nodes(nx.DiGraph(zip(cases["parent"], cases.index, strict=True)), -1))[1:]]
    ax = canvas.axes_or_new(ax, 7.5, float(np.clip(1.4 + 0.17 * len(cases), 3.2, 9)))
    time, row = cases["time"].to_numpy(float), np.arange(len(cases))
    parent = cases.index.get_indexer(cases["parent"])
    child = np.flatnonzero(parent >= 0)
    pitch = canvas.size_in_points(ax)[1] / len(cases)
    width, dot = float(np.clip(pitch / 2.5, 0.6, 1.8)), float(np.clip(pitch * 1.1, 2, 6))
    corner = np.column_stack([time[parent[child]], child])
    ax.vlines(corner[:, 0], parent[child], child, color=GREY, linewidth=0.7, zorder=1)
    links = LineCollection(list(np.stack([corner, np.column_stack([time, row])[child]], axis=1)), linewidths=width)
    links.set(gid="links")
    if "chance" in cases:
        links.set(array=cases["chance"].to_numpy(float)[child], cmap=_CHANCES, norm=Normalize(0, 1))
        canvas.colour_bar(ax, links, "chance of this infector")
    else:
        links.set_color(BLUE)
    ax.add_collection(links)
    keys = []
    is_unlinked = cases["is_unlinked"].to_numpy(bool) if "is_unlinked" in cases else np.zeros(len(cases), dtype=bool)
    kinds = [((parent < 0) & ~is_unlinked, "s", ORANGE, "no infector"), (parent >= 0, "o", INK, "case")]
    kinds += [(is_unlinked, "D", GREY, "infector\nnot drawn")] * bool(is_unlinked.any())
    for is_own, marker, colour, name in kinds:
        keys += ax.plot(time[is_own], row[is_own], marker, color=colour, ms=dot, mew=0, zorder=3, label=name)
    if "earliest" in cases and (is_open := (cases["earliest"] < cases["latest"]).to_numpy()).any():
        ends = (cases[column].to_numpy(float)[is_open] for column in ("earliest", "latest"))
        ax.hlines(row[is_open], *ends, color="#dfe4ec", linewidth=1.3 * dot, zorder=0, gid="times")
        keys.append(Line2D([], [], color="#dfe4ec", linewidth=6, label="95% interval\nof the time"))
    if pitch >= _LEAST_FONT:
        names = [canvas.shortened(node, _LABEL_LETTERS) for node in cases["node"]]
        ax.set_yticks(row, names, fontsize=min(pitch, SMALL), parse_math=False)
    else:
        ax.set_yticks([])
        remarks.append(f"The {len(cases):,} cases have no room for labels.")
    ax.autoscale_view()
    if np.ptp(ax.get_xlim()) < 1:
        ax.set_xlim(time[0] - 0.5, time[0] + 1.5)
    ax.set_ylim(len(cases) + 0.01 * len(cases) - 0.3, -0.7 - 0.01 * len(cases))
    ax.set_xlabel("step")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.legend(handles=keys, frameon=False, fontsize=SMALL, markerscale=6 / dot, loc="upper left", bbox_to_anchor=(1, 1))
    canvas.footnote(ax, remarks)
    return ax
