"""Two quantities that should be equal, against the diagonal."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dmptorch.drawing import canvas
from dmptorch.drawing.canvas import BLUE, GREY, ORANGE, SMALL

_POINTS = 20_000  # more would only cover each other
_TICKS = [0, 0.01, 0.1, 0.25, 0.5, 0.75, 1]
_STYLES = [(BLUE, "o"), (GREY, "s"), (ORANGE, "^"), ("#8a4fb8", "D")]


def draw_pairs(x: np.ndarray, y: np.ndarray, x_label: str, y_label: str, title: str) -> Axes:
    ax = canvas.axes_or_new(None, 4.6, 4.6)
    _diagonal(ax, 1.03 * max(x.max(initial=1e-9), y.max(initial=1e-9)))
    stride = 1 + len(x) // _POINTS
    ax.scatter(x[::stride], y[::stride], s=14, color=BLUE, alpha=0.6, linewidths=0)
    ax.set(xlabel=x_label, ylabel=y_label, title=title)
    canvas.footnote(ax, [f"Only one point in {stride} is drawn."] * (stride > 1))
    return ax


def draw_calibration(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """From rows of `Evaluation.calibration`. The axes show square roots, since most chances are small."""
    ax = canvas.axes_or_new(ax, 4.8, 5.0)
    for set_scale in (ax.set_xscale, ax.set_yscale):
        set_scale("function", functions=(lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x)))
    _diagonal(ax, 1.0)
    for number, ((name, rows), (colour, marker)) in enumerate(zip(table.groupby("model", sort=False), cycle(_STYLES))):
        area = (10 + 70 * np.sqrt(rows["count"] / table["count"].max())) * (0.55 if number else 1)
        style: dict[str, Any] = {
            "color": colour,
            "alpha": 0.7 if number else 0.95,
            "linewidths": 0,
            "zorder": 3 if number else 4,
        }
        ax.scatter(rows["predicted"], rows["observed"], area, marker=marker, label=str(name), clip_on=False, **style)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(_TICKS, [f"{tick:g}" for tick in _TICKS])
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="predicted chance of activating", ylabel="share that activated")
    ax.legend(frameon=False, fontsize=SMALL, loc="lower right")
    canvas.footnote(ax, ["Square-root axes. Larger points hold more cases."])
    return ax


def _diagonal(ax: Axes, top: float) -> None:
    ax.plot([0, top], [0, top], color=GREY, linewidth=1, zorder=1)
    ax.set_box_aspect(1)
    ax.spines[["top", "right"]].set_visible(False)
