"""The reproduction number over time, from trees of who infected whom."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dmptorch.analysis.clocks import Clocks
from dmptorch.analysis.fitted import interval_of
from dmptorch.analysis.replaying import Replayed, Replays
from dmptorch.data.errors import InputError
from dmptorch.kernels.automata.replay import NO_CASE


def by_period(replays: Replays, by: int, horizon: float | None, level: float) -> pd.DataFrame:
    """The table of `reproduction` with cascades."""
    offset, first_date, length = Clocks.of(replays.data)
    periods = int((offset + replays.now - 1).max()) // by + 1
    sums = np.zeros((3, periods, len(replays)))
    for part in replays:
        _add(sums[..., part.draws], part, replays.now, offset, by, horizon or np.inf)
    cases, offspring, watched = sums[:, (is_kept := sums[0].any(axis=1))]
    with np.errstate(invalid="ignore"):
        lower, upper = interval_of(offspring / cases, level)
        estimate, share = offspring.sum(axis=1) / cases.sum(axis=1), watched.sum(axis=1) / offspring.sum(axis=1)
    time = np.flatnonzero(is_kept) * by
    columns = {"cases": cases.mean(axis=1), "estimate": estimate, "lower": lower, "upper": upper, "watched": share}
    table = pd.DataFrame(columns, pd.Index(time, name="step"))
    if first_date is not None:
        table.insert(0, "date", pd.to_datetime(first_date + time * length, unit="s"))
    table.attrs["notes"] = tuple(replays.notes)
    return table


def checked_periods(table: Any) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame) or not {"estimate", "lower", "upper", "watched"} <= set(table):
        raise InputError("that is no reproduction number over time; give what dt.reproduction(model, cascades) returns")
    return table


def _add(sums: np.ndarray, part: Replayed, now: np.ndarray, offset: np.ndarray, by: int, horizon: float) -> None:
    """To `[3, periods, draws]`: the cases, all those whom they infected, and those of them before the step `now`."""
    row, draw, node, step = cells = np.nonzero(part.infector != NO_CASE)
    cascade, sender = part.cascades[row], part.infector[cells]
    period = (np.broadcast_to(offset, now.shape)[cascade, node] + step - part.lead).clip(min=0) // by
    is_watched = step - part.lead < now[cascade, node]
    np.add.at(sums[0], (period[is_watched], draw[is_watched]), 1)

    # The cases are sorted, so an infector's is the last of that node before the step.
    keys = np.ravel_multi_index(cells, part.infector.shape)
    infector = np.searchsorted(keys, keys + (sender - node) * part.infector.shape[-1]) - 1
    counts = (sender >= 0) & is_watched[infector] & (step - step[infector] <= horizon)
    for total, mask in zip(sums[1:], (counts, counts & is_watched), strict=True):
        np.add.at(total, (period[infector[mask]], draw[mask]), 1)
