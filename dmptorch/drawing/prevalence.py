"""The number of nodes that are infectious in each step: as seen, as reconstructed, and as forecast."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from dmptorch.data.dataset import Dataset
from dmptorch.data.observations.lab_tests import NEGATIVE, POSITIVE
from dmptorch.data.wiring import spans
from dmptorch.drawing import canvas, curve
from dmptorch.drawing.canvas import BLUE, PALE_BLUE, SMALL


def draw_prevalence(
    data: Dataset,
    infectious: Sequence[str],
    futures: curve.Futures | None = None,
    ax: Axes | None = None,
    *,
    expected: np.ndarray | None = None,
    level: float = 0.95,
) -> Axes:
    """Summed over the cascades, which are in whole steps.

    Args:
        infectious: the states that can infect, if they are known.
        futures: of the number that are infectious.
        expected: a reconstruction's number in each step.
    """
    ax = canvas.axes_or_new(ax, 7.0, 3.6)
    steps = int(data.events.end.max())
    known = _known_cells(data, infectious)
    positive = _positive_cells(data)
    positive = positive[~np.isin(_codes(positive, data), _codes(known, data))]
    series = [("seen infectious", known, PALE_BLUE), ("tested positive", positive, BLUE)]
    bars = [(name, np.bincount(cells[:, 2], minlength=steps), colour) for name, cells, colour in series if len(cells)]
    curve.draw_bars(ax, np.arange(steps + 1) - 0.5, bars)
    if expected is not None:
        curve.draw_expected(ax, expected)
    if futures is not None:
        curve.draw_forecast(ax, futures, False, True, level)
    ax.set_xlim(left=-0.5, right=max(ax.get_xlim()[1], steps - 0.5))
    curve.label_axes(ax, data, "infectious nodes")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize=SMALL, ncols=5, loc="lower center", bbox_to_anchor=(0.5, 1), columnspacing=1)
    canvas.footnote(ax, _remarks(data, infectious, has_lines=futures is not None or expected is not None))
    return ax


def is_infectious_twice(data: Dataset) -> bool:
    """Whether the recorded states show a node to become infectious again."""
    if data.spells is None:
        return False
    order = np.lexsort((data.spells.first, data.spells.keys))
    keys, is_infectious = data.spells.keys[order], np.isin(data.spells.state[order], list(data.infectious))
    goes_on = (np.diff(keys, prepend=-1) == 0) & np.roll(is_infectious, 1)
    return bool((np.diff(keys[is_infectious & ~goes_on]) == 0).any())


def _known_cells(data: Dataset, infectious: Sequence[str]) -> np.ndarray:
    """`[cells, 3]`, each cascade, node and step at which a node was surely infectious."""
    parts = [np.zeros((0, 3), dtype=np.int64)]
    if (spells := data.spells) is not None:
        spells = spells.where(_is_among(spells.state, infectious))
        parts.append(_cells(spells.cascade, spells.node, spells.first, spells.last + 1))
    if (tests := data.tests) is not None:
        tests = tests.where(_is_among(tests.result, infectious))
        parts.append(_cells(tests.cascade, tests.node, tests.time, tests.time + 1))
    cells = _distinct(np.concatenate(parts), data)
    if data.stays is None:
        return cells
    cascade, node, time = cells.T
    return cells[data.stays.is_present(cascade, node, time, time)]


def _positive_cells(data: Dataset) -> np.ndarray:
    if data.tests is None:
        return np.zeros((0, 3), dtype=np.int64)
    tests = data.tests.where(data.tests.result == POSITIVE)
    return _distinct(_cells(tests.cascade, tests.node, tests.time, tests.time + 1), data)


def _is_among(names: np.ndarray, states: Sequence[str]) -> np.ndarray:
    return np.isin(names, np.array(states, dtype=str))


def _cells(cascade: np.ndarray, node: np.ndarray, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    lengths = stop - first
    return np.column_stack([cascade.repeat(lengths), node.repeat(lengths), spans(first, lengths)]).astype(np.int64)


def _codes(cells: np.ndarray, data: Dataset) -> np.ndarray:
    return (cells[:, 0] * data.num_nodes + cells[:, 1]) * int(data.events.end.max()) + cells[:, 2]


def _distinct(cells: np.ndarray, data: Dataset) -> np.ndarray:
    return cells[np.unique(_codes(cells, data), return_index=True)[1]]


def _remarks(data: Dataset, infectious: Sequence[str], *, has_lines: bool) -> list[str]:
    remarks = curve.remarks_on_sum(data)
    has_names = data.spells is not None
    if data.tests is not None:
        has_names |= not np.isin(data.tests.result, (POSITIVE, NEGATIVE)).all()
        remarks.append("The bars count only the nodes that were tested or seen in that step.")
    elif data.spells is None:
        remarks.append("There are no bars, as the cascades hold neither states nor tests.")
    elif len(data.hidden):
        remarks.append(f"The bars leave out {len(data.hidden):,} hidden node{'s' * (len(data.hidden) > 1)}.")
    if has_names and not infectious:
        remarks.append("Named states are not counted, as only a reconstruction says which of them can infect.")
    if has_lines and (len(data.hidden) or data.tests is not None):
        remarks.append("The lines count all nodes that are present, seen or not.")
    return remarks
