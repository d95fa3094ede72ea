"""A forest plot: estimates with their intervals, one a row."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from dmptorch.data.errors import some
from dmptorch.drawing import canvas
from dmptorch.drawing.canvas import BLUE, GREY

MAX_ROWS = 40

_RATIOS = ("hazard_ratio", "odds_ratio")
_WIDE_RANGE = 30.0  # times less than the largest estimate, one is about a point's width from 0
_REACH = 1e3  # beyond the estimates, at which a logarithmic axis cuts an interval off
_NAME_LETTERS = 40


def ratio_rows(table: pd.DataFrame) -> np.ndarray:
    """The mask of the coefficients that are logarithms of a hazard ratio or an odds ratio."""
    return table[[column for column in _RATIOS if column in table]].notna().any(axis=1).to_numpy(bool)


def draw_main_rows(table: pd.DataFrame, ax: Axes | None = None, *, level: float, max_rows: int = MAX_ROWS) -> Axes:
    """Ratios cannot share an axis with other parameters, so a table that has some shows only those."""
    is_ratio = ratio_rows(table)
    if is_ratio.all() or not is_ratio.any():
        return draw_forest(table, ax, level=level, max_rows=max_rows)
    remark = f"Not drawn, as they are not ratios: {some(table.index[~is_ratio])}."
    return draw_forest(table[is_ratio], ax, level=level, max_rows=max_rows, remarks=[remark])


def draw_forest(
    table: pd.DataFrame, ax: Axes | None = None, *, level: float, max_rows: int = MAX_ROWS, remarks: Sequence[str] = ()
) -> Axes:
    """Args:
    table: rows in the form of `Result.coefficients`. If all are ratios, those are drawn.
    """
    remarks = list(remarks)
    if len(table) > max_rows:
        remarks.append(f"Only the first {max_rows:,} of {len(table):,} rows are drawn.")
    table = table.head(max_rows)
    ax = canvas.axes_or_new(ax, 6.4, 1.1 + 0.25 * len(table) + 0.3 * len(remarks))
    values, title = table[["estimate", "lower", "upper"]].to_numpy(float).T, "estimate"
    if are_ratios := bool(ratio_rows(table).all()):
        kinds = [column for column in _RATIOS if column in table and table[column].notna().any()]
        ends = table[["ratio_lower", "ratio_upper"]].to_numpy(float).T
        values, title = np.vstack([table[kinds].max(axis=1), ends]), " or ".join(kinds).replace("_", " ")
        values = values.clip(min=np.finfo(float).tiny)
    estimate, lower, upper = values
    rows = np.arange(len(table))
    if are_ratios or _spans_decades(table):
        least, most = estimate.min() / _REACH, estimate.max() * _REACH
        for is_cut, end, marker in ((lower < least, least, "<"), (upper > most, most, ">")):
            ax.plot(np.full(is_cut.sum(), end), rows[is_cut], marker, color=BLUE, markersize=5)
        lower, upper = lower.clip(min=least), upper.clip(max=most)
        _logarithmic(ax, np.concatenate([estimate, lower, upper, [1.0] * are_ratios]))
    if are_ratios or ax.get_xscale() == "linear":
        ax.axvline(float(are_ratios), color=GREY, linewidth=1, zorder=1)
    has_bar = np.isfinite(lower) & np.isfinite(upper)
    ax.hlines(rows[has_bar], lower[has_bar], upper[has_bar], color=BLUE, linewidth=1.8, gid="intervals")
    is_known = table["identifiable"].to_numpy(bool) if "identifiable" in table else np.ones(len(rows), bool)
    ax.scatter(estimate, rows, s=30, c=np.where(is_known, BLUE, "white"), edgecolors=BLUE, zorder=3, gid="estimates")
    if not is_known.all():
        remarks.append("A hollow point is not identifiable.")
    if not has_bar.all():
        remarks.append("A point without a line has no error bars.")
    is_fixed = table["stderr"] == 0
    names = [canvas.shortened(name, _NAME_LETTERS) + " (held fixed)" * fixed for name, fixed in is_fixed.items()]
    size = float(np.clip(0.9 * canvas.size_in_points(ax)[1] / len(rows), 5, 9))
    ax.set_yticks(rows, names, parse_math=False, fontsize=size)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.set_xlabel(f"{title}, with {100 * level:g}% interval" if has_bar.any() else title)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.grid(axis="x", color="#e3e7ed")
    ax.set_axisbelow(True)
    canvas.footnote(ax, remarks)
    return ax


def _spans_decades(table: pd.DataFrame) -> bool:
    """Whether a linear axis would crowd a quarter of the rows at 0. A profile or a law keeps one, for its shape."""
    estimate = table["estimate"]
    is_shape = all(str(name).startswith(("profile[", "threshold[")) for name in table.index)
    return not is_shape and estimate.min() > 0 and estimate.max() > _WIDE_RANGE * estimate.quantile(0.25, "lower")


def _logarithmic(ax: Axes, values: np.ndarray) -> None:
    """With plain numbers as ticks, the more of them to a decade the narrower the range is."""
    ax.set_xscale("log")
    decades = np.log10(np.nanmax(values)) - np.log10(np.nanmin(values))
    if decades < 0.5:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5))
    elif decades < 2.5:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7) if decades < 1.1 else (1, 2, 5)))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
