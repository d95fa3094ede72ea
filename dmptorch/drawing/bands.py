"""Estimates over time, each with its interval as a band."""

from __future__ import annotations

import pandas as pd
from matplotlib.axes import Axes

from dmptorch.drawing import canvas
from dmptorch.drawing.canvas import BLUE, GREY, ORANGE, SMALL

_MOSTLY = 0.8  # of a period's onward infections, below which its number leans on the forecast


def draw_scenario(table: pd.DataFrame, ax: Axes | None = None, *, level: float) -> Axes:
    """From `Scenario.to_frame`."""
    ax = canvas.axes_or_new(ax, 7.0, 3.6)
    for name, label, colour in (("actual", "without the change", BLUE), ("changed", "with it", ORANGE)):
        rows = table[table["cases"] == name]
        _band(ax, rows["step"], rows, colour, label)
    ax.set(xlabel="step", ylabel="cases so far", ylim=(0, None))
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.legend(frameon=False, fontsize=SMALL, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    averted = table.iloc[-1]
    remark = f"Averted: {averted['estimate']:,.1f} cases, from {averted['lower']:,.0f} to {averted['upper']:,.0f}."
    canvas.footnote(ax, [remark, f"The bands are {100 * level:g}% intervals. Unseen cases count too."])
    return ax


def draw_reproduction(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """From `reproduction` with cascades."""
    ax = canvas.axes_or_new(ax, 7.0, 3.6)
    time = table["date"] if "date" in table else table.index.to_series()
    ax.axhline(1, color=GREY, linewidth=0.8)
    _band(ax, time, table, BLUE, None)
    is_open = table["watched"] < _MOSTLY
    for mask, face in ((~is_open, BLUE), (is_open, "white")):
        ax.plot(time[mask], table["estimate"][mask], "o", color=BLUE, markerfacecolor=face, markersize=4)
    ax.set(xlabel="start of the period of infection", ylabel="reproduction number", ylim=(0, None))
    remark = f"At hollow points, over {1 - _MOSTLY:.0%} of the onward infections are forecast."
    canvas.footnote(ax, [remark] * bool(is_open.any()))
    return ax


def _band(ax: Axes, time: pd.Series, rows: pd.DataFrame, colour: str, label: str | None) -> None:
    ax.fill_between(time, rows["lower"], rows["upper"], color=colour, alpha=0.2, linewidth=0)
    ax.plot(time, rows["estimate"], color=colour, label=label)
