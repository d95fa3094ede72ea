"""Where the clocks of cascades and of separate groups lie on one calendar, and how far each has run."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.data.dataset import Dataset
from dmptorch.io import dates
from dmptorch.io.steps import duration


class Clocks(NamedTuple):
    offset: np.ndarray  # [M or 1, N or 1], the steps from the earliest time 0 to each
    first_date: float | None  # of that earliest time 0, in seconds
    length: float  # of a step

    @classmethod
    def of(cls, data: Dataset) -> Clocks:
        if (starts := data.node_starts or data.starts) is None:
            return cls(np.zeros((1, 1), dtype=np.int64), None, 1.0)
        times, length = starts.times, starts.step or 1.0
        seconds, unit = (1.0, None) if data.step is None else duration(data.step.length)
        if is_monthly := bool(np.isinf(length)):
            times, length = dates.months(times), round(seconds / duration("1mo")[0])
        offset = np.floor((times - times.min()) / length + 1e-9).astype(np.int64)
        is_dated = unit is not None and starts.step is not None and not is_monthly and times.any()
        first_date = float(times.min()) if is_dated else None
        return cls(offset[None] if data.node_starts else offset[:, None], first_date, length)


def first_future_steps(data: Dataset) -> np.ndarray:
    """`[M, N]`, the first step of each node that has not happened yet.

    That is its cascade's end, unless groups have clocks of their own and some were still being followed. The present is
    then the last step on the calendar in which anyone was watched.
    """
    end = data.events.end[:, None]
    of_cascades = np.broadcast_to(end, (len(data), data.num_nodes))
    if data.node_starts is None or data.continuous:
        return of_cascades
    first, last = data.bounds()
    if not ((last == end) & (first < end) & data.visible).any():
        return of_cascades
    offset = Clocks.of(data).offset
    today = (offset + data.watched_until()).max(axis=1, keepdims=True)
    return np.minimum(end, today - offset).astype(end.dtype)
