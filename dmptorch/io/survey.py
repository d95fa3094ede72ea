"""What the choice of a clock needs to know of a table's times."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dmptorch.data.errors import InputError
from dmptorch.io.dates import DAY, MONTH, months
from dmptorch.io.records import Records

SMALL = 1000  # whole numbers keep step 1 if no cascade lasts longer
_GRAINS = (12 * MONTH, MONTH, DAY, 3600, 60, 1)


class Survey(NamedTuple):
    """The surveys of a file's parts merge into that of the file."""

    cascades: int
    empty: int
    at_zero: int  # cascades with an event at exactly 0
    least: tuple[float, str]
    most: float
    latest: float  # as `most`, without repeats
    longest: float  # from a cascade's first event to its last
    multiple_of: float  # all times are; 0 if they have fractions
    last_days_of: float  # all dates end a month, or a year; else 0
    period: float
    intervals: bool  # whether the table has the column `earliest`
    dated: bool
    unit: float  # as in `Times`, or 0
    least_offset: float  # from UTC
    most_offset: float
    local: Survey | None  # of the times that the clock showed, if those are not UTC

    @classmethod
    def of(cls, seen: Records) -> Survey:
        begin, finish = seen.each(np.fmin, seen.first), seen.each(np.fmax, np.fmax(seen.first, seen.last))
        is_empty = not len(seen.first)

        def grain(grains: tuple[float, ...], shift: float) -> float:
            fitting = (g for g in grains if _on_grid(seen.first, g, shift) and _on_grid(seen.last, g, shift))
            return np.inf if is_empty else next(fitting, 0)

        return cls(
            cascades=len(begin),
            empty=int(np.isnan(begin).sum()),
            at_zero=int(np.count_nonzero(np.bincount(seen.cascade[seen.first == 0]))),
            least=seen.least,
            most=seen.most,
            latest=float(np.fmax.reduce(finish, initial=-np.inf)),
            longest=float(np.fmax.reduce(finish - begin, initial=0)),
            multiple_of=grain(_GRAINS if seen.dated else (1,), 0),
            last_days_of=grain(_GRAINS[:2] if seen.dated else (), DAY),
            period=np.inf if is_empty else seen.period,
            intervals=seen.has_earliest,
            dated=seen.dated,
            unit=seen.unit or 0,
            least_offset=np.inf if is_empty else seen.offsets[0],
            most_offset=-np.inf if is_empty else seen.offsets[1],
            local=None if seen.local is None else cls.of(seen.local),
        )

    def merge(self, other: Survey) -> Survey:
        if self.dated != other.dated and self.least[1] and other.least[1]:
            raise InputError(f"{other.least[1]}, but {self.least[1]}; use either dates or numbers")
        rules: tuple[Any, ...] = (sum, sum, sum, min, max, max, max, min, min, min, max, max, max, min, max)
        merged: list[Any] = [rule(pair) for rule, pair in zip(rules, zip(self, other, strict=True), strict=False)]
        merged.append((self.local or self).merge(other.local or other) if self.local or other.local else None)
        return Survey(*merged)

    @property
    def grain(self) -> float:
        """The finest step that the times can tell apart; 0 if they have fractions."""
        return max(self.multiple_of, self.last_days_of, self.period)

    @property
    def relative(self) -> str | None:
        """Why the times plainly count from each cascade's start, if they do."""
        if self.dated:
            return None
        if self.at_zero and 5 * self.at_zero >= self.cascades:
            return f"{self.at_zero:,} of {self.cascades:,} cascades have an event at 0"
        if self.intervals:
            return "the table has the column earliest"
        if self.empty == self.cascades or (self.empty and self.least[0] < SMALL):  # but not years, or timestamps
            return "the table declares cascades without events"
        return None


def _on_grid(times: np.ndarray, grain: float, shift: float) -> bool:
    for part in (times[:100], times):  # the first few usually settle it
        counts = months(part + shift) / round(grain / MONTH) if grain >= MONTH else part / grain
        if (np.floor(counts) < counts).any():
            return False
    return True
