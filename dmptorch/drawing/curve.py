"""An epidemic curve: the recorded activations over time, and what a forecast adds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import MAX_HORIZON, InputError
from dmptorch.data.observations.lab_tests import NEGATIVE, POSITIVE
from dmptorch.drawing import canvas
from dmptorch.drawing.canvas import BLUE, GREY, INK, ORANGE, PALE_BLUE, SMALL

_BINS = 30  # in continuous time, unless a forecast sets their width
_USUAL_RESULTS = (POSITIVE, NEGATIVE, "s", "e", "i", "r")
_MOST_BARS = 120  # beyond which they merge into one area


class Futures(NamedTuple):
    """Simulated totals `[steps + 1, futures]`. The first row is the present, which was watched before `end`."""

    totals: np.ndarray
    end: float


def draw_curve(
    data: Dataset,
    futures: Futures | None = None,
    ax: Axes | None = None,
    *,
    cumulative: bool = False,
    level: float = 0.95,
    first_state: str | None = None,
    expected: np.ndarray | None = None,
) -> Axes:
    """Summed over the cascades.

    Args:
        first_state: the one in which nodes begin, if it is known.
        expected: a reconstruction's activations in each step.
    """
    ax = canvas.axes_or_new(ax, 7.0, 3.6)
    edges = _bin_edges(data, futures)
    series = {"reported" if data.reports else "seen": _recorded(data, edges)}
    if data.tests is not None:
        series["first positive test"] = np.histogram(_first_positives(data, first_state), edges)[0]
    bars = [
        (name, counts.cumsum() if cumulative else counts, colour)
        for (name, counts), colour in zip(series.items(), (PALE_BLUE, BLUE), strict=False)
        if counts.any() or len(series) == 1
    ]
    draw_bars(ax, edges, bars)
    if expected is not None:
        draw_expected(ax, expected.cumsum() if cumulative else expected)
    if futures is not None:
        draw_forecast(ax, futures, data.continuous, cumulative, level)
    per = f", in bins of {edges[-1] - edges[-2]:.3g}" if data.continuous else ""
    label_axes(ax, data, "activations so far" if cumulative else f"new activations{per}")
    if (futures is not None or expected is not None or data.is_indirect) and ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize=SMALL)
    canvas.footnote(ax, _remarks(data, futures is not None, first_state))
    return ax


def draw_bars(ax: Axes, edges: np.ndarray, bars: Sequence[tuple[str, np.ndarray, str]]) -> None:
    """Stack the series, each of which has a name, its counts and a colour."""
    below = np.zeros(len(edges) - 1)
    for name, counts, colour in bars:
        ax.stairs(below + counts, edges, baseline=below, fill=True, color=colour, linewidth=0, label=name)
        below = below + counts
    if len(edges) <= _MOST_BARS:
        ax.vlines(edges[1:-1], 0, np.minimum(below[1:], below[:-1]), color="white", linewidth=0.8)


def draw_expected(ax: Axes, values: np.ndarray) -> None:
    ax.plot(values, ".-", color=INK, markersize=4, linewidth=1.2, label="reconstructed mean", zorder=3)


def label_axes(ax: Axes, data: Dataset, counted: str) -> None:
    step = "step" if data.step is None or data.step.length == "1" else f"step ({data.step.length})"
    ax.set_xlabel("time" if data.continuous else step, parse_math=False)
    ax.set_ylabel(counted)
    ax.set_ylim(0, max(ax.get_ylim()[1], 1))
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=not data.continuous, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    ax.spines[["top", "right"]].set_visible(False)


def _bin_edges(data: Dataset, futures: Futures | None) -> np.ndarray:
    """A forecast in continuous time runs in whole units from its end, and the bins then line up with those."""
    end = float(data.events.end.max())
    if not data.continuous:
        return np.arange(end + 1) - 0.5
    if futures is None:
        return np.linspace(0, end, _BINS + 1)
    if end > MAX_HORIZON:
        raise InputError(
            f"the cascades last {end:g} units of time, too many to draw in the forecast's bins of one unit; "
            "read them in a longer unit, or leave out the forecast"
        )
    return futures.end + np.arange(-np.ceil(futures.end), np.ceil(end - futures.end) + 1)


def _recorded(data: Dataset, edges: np.ndarray) -> np.ndarray:
    """The activations in each bin. One that is known only to an interval is spread evenly over that."""
    events = data.events.where(data.events.last < data.events.event_end)
    is_exact = events.first == events.last
    half_step = 0.0 if data.continuous else 0.5
    spans = np.column_stack([events.first[~is_exact] - half_step, events.last[~is_exact] + half_step])
    counts = np.histogram(events.first[is_exact], edges)[0].astype(float)
    if len(spans):
        knots, number = np.unique(spans, return_inverse=True)
        density = np.bincount(number.ravel(), ([1, -1] / np.diff(spans)).ravel()).cumsum()[:-1]
        counts += np.diff(np.interp(edges, knots, np.append(0, (density * np.diff(knots)).cumsum()))).clip(min=0)
    return counts


def _shows_activation(data: Dataset, first_state: str | None) -> np.ndarray | None:
    """The mask of such tests, or nothing if only a model could tell what their results mean."""
    assert data.tests is not None
    results = np.char.lower(data.tests.result)
    if first_state is None and not np.isin(results, _USUAL_RESULTS).all():
        return None
    return ~np.isin(results, (NEGATIVE, (first_state or "S").lower()))


def _first_positives(data: Dataset, first_state: str | None) -> np.ndarray:
    """The time of the first test that shows a node to have activated, if no time of that node was recorded."""
    tests = data.tests
    assert tests is not None
    keys = tests.keys
    recorded = data.events.keys[data.events.last < data.events.event_end]
    shows = _shows_activation(data, first_state)
    rows = np.flatnonzero((tests.result == POSITIVE if shows is None else shows) & ~np.isin(keys, recorded))
    rows = rows[np.argsort(tests.time[rows], kind="stable")]
    return tests.time[rows[np.unique(keys[rows], return_index=True)[1]]]


def draw_forecast(ax: Axes, futures: Futures, continuous: bool, cumulative: bool, level: float) -> None:
    values = futures.totals if cumulative else np.diff(futures.totals, axis=0)
    boundary = futures.end - (0.0 if continuous else 0.5)
    times = boundary + 0.5 + np.arange(len(values)) - cumulative
    lower, upper = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=1, method="inverted_cdf")
    ax.plot(times, values.mean(axis=1), ".-", color=ORANGE, markersize=4, label="forecast mean", zorder=3)
    band = f"{100 * level:g}% interval"
    edges = np.append(times - 0.5, times[-1] + 0.5)
    ax.stairs(upper, edges, baseline=lower, fill=True, color=ORANGE, alpha=0.22, linewidth=0, label=band)
    ax.axvline(boundary, color=GREY, linewidth=1, linestyle="--")


def remarks_on_sum(data: Dataset) -> list[str]:
    ends = ", which end at different times" * bool(np.ptp(data.events.end))
    return [f"The sum of {len(data):,} cascades{ends}."] * (len(data) > 1)


def _remarks(data: Dataset, has_forecast: bool, first_state: str | None) -> list[str]:
    events = data.events
    is_sure = events.last < events.event_end
    remarks = remarks_on_sum(data)
    if data.tests is not None and _shows_activation(data, first_state) is None:
        remarks.append("Tests that name a state are not counted, as only a reconstruction or a forecast explains them.")
    if spread := np.count_nonzero(is_sure & (events.first < events.last)):
        remarks.append(f"{spread:,} times are known only to an interval, and are spread evenly over it.")
    if doubtful := np.count_nonzero(~is_sure):
        remarks.append(f"{doubtful:,} records leave open whether the node activated, and are not counted.")
    if len(data.hidden) and data.tests is None:
        remarks.append(f"The bars leave out {len(data.hidden):,} hidden node{'s' * (len(data.hidden) > 1)}.")
    if has_forecast and (len(data.hidden) or data.is_indirect or doubtful):
        remarks.append("The forecast counts all activations, seen or not.")
    return remarks
