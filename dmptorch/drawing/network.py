"""A network, with each coupling as the width of its edge and the standard error as the colour."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgba
from matplotlib.lines import Line2D
from matplotlib.path import Path

from dmptorch.data.errors import InputError, numeric, some
from dmptorch.drawing import canvas, layout
from dmptorch.drawing.canvas import BLUE, GREY, INK, SMALL

MAX_EDGES = 200

_ERRORS = LinearSegmentedColormap.from_list("errors", ["#0b3a82", "#3f8fd2", "#f0a04b"])
_LARGE_ERROR = 0.25  # of the top coupling: the colours reach at least so far, so that a precise fit looks precise
_THINNEST, _WIDEST = 0.4, 4.5  # points
_CROWD = 50  # edges, beyond which lines and nodes get thinner
_BEND = 0.13  # of an edge's length, which keeps its two directions apart
_ARC_POINTS, _ARROW_AT = 13, 8
_LABEL_LETTERS = 18
_ALL_LABELLED, _FEW_LABELS = 80, 25  # beyond so many nodes labels would hide the edges, so only the hubs get one
_DASHES = (0, (3, 2))
_FIXED = "#8a4fb8"  # unlike any colour of an error


def draw_network(
    edges: pd.DataFrame,
    ax: Axes | None = None,
    *,
    hidden: Collection[Hashable] = (),
    positions: Mapping[Any, Any] | None = None,
    labels: bool = True,
    max_edges: int = MAX_EDGES,
    step: int = 1,
) -> Axes:
    """Args:
    edges: in order of priority, with the columns of `Result.to_frame` and `undirected`.
    """
    remarks = []
    if "step" in edges:
        remarks.append(f"The couplings are those of step {step} of {edges['step'].max()}.")
        edges = edges[edges["step"] == step]
    if len(edges) > max_edges:
        remarks.append(f"Only the {max_edges:,} strongest of {len(edges):,} edges are drawn, with their nodes.")
        remarks += ["Two tied directions count as one edge."] * bool(edges["undirected"].any())
    edges = edges.head(max_edges).iloc[::-1]  # the strongest lie on top
    pairs = list(zip(edges["source"], edges["target"], strict=True))
    degree = Counter(node for pair in pairs for node in pair)
    place = layout.place(pairs[::-1]) if positions is None else _checked(positions, degree)
    ax = canvas.axes_or_new(ax, 8.0, 5.4)
    scale = min(1.0, (_CROWD / len(edges)) ** 0.35)
    keys = _edges(ax, edges, _arcs(pairs, place), scale)
    is_hidden = np.array([node in hidden for node in place])
    x, y = np.array(list(place.values())).T
    fill = np.where(is_hidden, "white", INK)
    ax.scatter(x, y, s=60 * scale**2, c=fill, edgecolors=INK, linewidths=scale, zorder=3, gid="nodes")
    if is_hidden.any():
        keys.append(Line2D([], [], ls="", marker="o", mfc="white", color=INK, label="hidden node"))
    ax.margins(0.08)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    corner: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    ax.legend(handles=keys, title="coupling", frameon=False, fontsize=SMALL, title_fontsize=SMALL, **corner)
    named = [node for node, _ in degree.most_common(None if len(degree) <= _ALL_LABELLED else _FEW_LABELS)]
    if labels and (unnamed := len(place) - _name_nodes(ax, named, place, pairs)):
        remarks.append(f"{unnamed:,} of {len(place):,} nodes have no room for a label.")
    if edges["stderr"].isna().all():
        remarks.append("This fit has no error bars.")
    canvas.footnote(ax, remarks)
    return ax


def _checked(positions: Mapping[Any, Any], nodes: Collection[Hashable]) -> dict[Hashable, np.ndarray]:
    if not isinstance(positions, Mapping):
        raise InputError(f"positions is a {type(positions).__name__}; give a dictionary from each node to its (x, y)")
    if missing := [node for node in nodes if node not in positions]:
        raise InputError(f"positions lacks the nodes {some(missing)}; give each node its (x, y)")
    place = {node: numeric(f"positions[{node!r}]", positions[node]).astype(float) for node in nodes}
    for node, point in place.items():
        if point.shape != (2,) or not np.isfinite(point).all():
            raise InputError(f"positions[{node!r}] is {point.tolist()!r:.60}; give two finite numbers, (x, y)")
    return place


def _arcs(pairs: list[tuple[Hashable, Hashable]], place: dict[Hashable, np.ndarray]) -> np.ndarray:
    """`[edges, points, 2]`. An edge bends if its reverse is drawn too."""
    start, stop = (np.array([place[pair[end]] for pair in pairs]) for end in (0, 1))
    drawn = set(pairs)
    bend = _BEND * np.array([pair[::-1] in drawn for pair in pairs])
    sideways = (stop - start)[:, ::-1] * [1, -1] * bend[:, None]
    along = np.linspace(0, 1, _ARC_POINTS)[:, None]
    return start[:, None] + along * (stop - start)[:, None] + 2 * along * (1 - along) * sideways[:, None]


def _edges(ax: Axes, edges: pd.DataFrame, arcs: np.ndarray, scale: float) -> list[Line2D]:
    """Draw them, and return their keys for the legend."""
    alpha, stderr = edges["alpha"].to_numpy(float), edges["stderr"].to_numpy(float)
    is_known = edges["identifiable"].to_numpy(bool)
    top = alpha[is_known].max(initial=0) or 1.0

    def width(coupling: Any) -> Any:
        return _THINNEST + scale * (_WIDEST - _THINNEST) * coupling / top

    colours = np.tile(to_rgba(BLUE), (len(edges), 1))
    if (has_error := is_known & np.isfinite(stderr)).any():
        errors = ScalarMappable(Normalize(0, max(stderr[has_error].max(), _LARGE_ERROR * top)), _ERRORS)
        colours[has_error] = errors.to_rgba(stderr[has_error])
        canvas.colour_bar(ax, errors, "standard error")
    colours[~is_known] = to_rgba(GREY)
    is_fixed = is_known & (stderr == 0)
    colours[is_fixed] = to_rgba(_FIXED)
    widths = np.where(is_known, width(alpha), scale)
    styles: Any = ["solid" if known else _DASHES for known in is_known]
    ax.add_collection(LineCollection(list(arcs), colors=colours, linewidths=widths, linestyles=styles, gid="edges"))
    has_arrow = ~edges["undirected"].to_numpy(bool)
    _arrowheads(ax, arcs[has_arrow], 5 * scale + 2 * widths[has_arrow], colours[has_arrow])
    shown = [top] if np.ptp(alpha) == 0 else [top, top / 2, top / 10]
    levels = [float(f"{level:.2g}") for level in shown] if is_known.any() else []
    keys = [Line2D([], [], color=INK, lw=width(level), solid_capstyle="butt", label=f"{level:g}") for level in levels]
    if not is_known.all():
        keys.append(Line2D([], [], color=GREY, lw=1, ls=_DASHES, label="not identifiable"))
    if is_fixed.any():
        keys.append(Line2D([], [], color=_FIXED, lw=2, label="held fixed"))
    return keys


def _arrowheads(ax: Axes, arcs: np.ndarray, lengths: np.ndarray, colours: np.ndarray) -> None:
    """Part of the way along each edge, since at a hub they would cover each other."""
    if not len(arcs):
        return
    heading = np.exp(1j * np.arctan2(*(arcs[:, _ARROW_AT + 1] - arcs[:, _ARROW_AT - 1]).T[::-1]))
    corners = heading[:, None] * np.array([0.6, -0.4 + 0.38j, -0.4 - 0.38j, 0.6])
    x, y = arcs[:, _ARROW_AT].T
    heads = ax.scatter(x, y, s=lengths**2, c=colours, linewidths=0, zorder=2, gid="arrowheads")
    heads.set_paths([Path(np.column_stack([each.real, each.imag]), closed=True) for each in corners])


def _name_nodes(
    ax: Axes, nodes: list[Hashable], place: dict[Hashable, np.ndarray], pairs: list[tuple[Hashable, Hashable]]
) -> int:
    """Label the `nodes` in turn, where no earlier label is in the way, and count the labels.

    A label goes above or below its node, if it can on the side with fewer edges.
    """
    upwards = dict.fromkeys(place, 0.0)
    for source, target in pairs:
        slope = np.sin(np.arctan2(*(place[target] - place[source])[::-1]))
        upwards[source] += slope
        upwards[target] -= slope
    extent = np.ptp(list(place.values()), axis=0).clip(min=1e-12)
    to_points = 0.85 * (canvas.size_in_points(ax) / extent).min()  # the margins take the rest
    backing = {"boxstyle": "round,pad=0.1", "facecolor": "white", "alpha": 0.75, "linewidth": 0}
    taken = np.zeros((0, 3))  # the centre of each label, and half its width
    for node in nodes:
        x, y = to_points * place[node]
        text = canvas.shortened(node, _LABEL_LETTERS)
        half = canvas.text_width(text, SMALL) / 2 + 1
        for rise in (SMALL + 2, -SMALL - 3)[:: -1 if upwards[node] > 0 else 1]:
            if not ((abs(taken[:, 0] - x) < taken[:, 2] + half) & (abs(taken[:, 1] - y - rise) < SMALL + 1)).any():
                taken = np.vstack([taken, [x, y + rise, half]])
                style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": SMALL, "color": INK}
                style |= {"bbox": backing, "parse_math": False, "zorder": 4}
                ax.annotate(text, tuple(place[node]), (0, rise), textcoords="offset points", **style)
                break
    return len(taken)
