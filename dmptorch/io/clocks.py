"""The clock of a study, which puts the times of all its tables into steps."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.dataset import Dataset, StepLength
from dmptorch.data.errors import InputError, plain
from dmptorch.io.dates import DAY, Times, is_calendar_step, months_since, parse_times
from dmptorch.io.steps import Extent, Step, duration, step_for
from dmptorch.io.zones import SUMMER_TIME


@dataclass(frozen=True)
class Clock:
    """Each cascade or household may have a start of its own, which the methods take."""

    step: Step
    dated: bool
    continuous: bool = False
    date_order: str | None = None

    @classmethod
    def of(cls, step: Any, times: Extent, continuous: bool = False, date_order: str | None = None) -> Clock:
        """By default a step is 1, or a day."""
        step = ("1d" if times.dated else 1) if step is None else step
        return cls(step_for(step, times), times.dated, continuous, date_order)

    @classmethod
    def of_data(cls, data: Dataset) -> Clock:
        """The one on which some cascades were read."""
        step = data.step.length if data.step else 1
        return cls.of(step, Extent(duration(step)[1] is not None, None, 0, 0, 0), data.continuous, data.date_order)

    @property
    def length(self) -> float:
        """Of a step in the table's units, and infinite for months."""
        return np.inf if self.step.monthly else self.step.size

    @property
    def follows_calendar(self) -> bool:
        return self.dated and is_calendar_step(self.length)

    def step_length(self, is_guessed: bool = False) -> StepLength:
        return StepLength(self.step.spelled, is_guessed)

    def shown(self, times: Times) -> Times:
        """Days are counted in the dates' own zone, so that a change to summer time shifts none."""
        return times.local() if self.follows_calendar else times

    def start_at(self, first: Any) -> Any:
        """Where a clock starts that begins with a `first` event. A day begins at midnight."""
        return first // DAY * DAY if self.follows_calendar and not self.continuous else first

    def elapsed(self, times: np.ndarray, start: Any) -> np.ndarray:
        """In steps, with their fractions."""
        result = months_since(times, np.asarray(start, dtype=float)) if self.step.monthly else times - start
        with np.errstate(over="ignore"):
            result /= self.step.size
        return result

    def steps(self, times: np.ndarray, start: Any) -> np.ndarray:
        """The step that each time falls in."""
        result = self.elapsed(times, start)
        if not self.continuous:
            result += self.slack(times)
            np.floor(result, out=result)
        return result

    def slack(self, times: np.ndarray) -> float:
        """In steps, how far rounding may put a time below the start of its step.

        0.3 / 0.1 is just under 3, and a tenth of a second after 1,700,000,000 is wrong in its seventh digit.
        """
        largest = max(times.max(where=(known := np.isfinite(times)), initial=0), -times.min(where=known, initial=0))
        top = times[:1000][known[:1000]]
        was_single = largest < 2**24 and (top.astype(np.float32) == top).all() and (top * 1024 % 1).any()  # 0.69999998
        spacing = float(np.spacing(np.float32(largest) if was_single else largest))
        return 1e-9 + min(1.5 * spacing / self.length, 0.01)

    def after(self, steps: Any) -> Any:
        """The first time that is later."""
        return np.nextafter(steps, np.inf) if self.continuous else steps + 1

    def start_beside(self, value: Any, times: Times) -> float:
        """The option `start`, for `times` as they are `shown`."""
        offset = 0.0 if times.offsets is None else float(times.offsets[np.nanargmin(times.first)])
        return moment("start", value, self.dated, self.date_order, offset, self.follows_calendar)


def moment(name: str, value: Any, dated: bool, date_order: str | None, offset: float, is_local: bool) -> float:
    """The option `start` or `end`. A date without a zone is in that of the data, which has this `offset` from UTC.

    Args:
        is_local: whether to give what the clock showed there, and not UTC.
    """
    wanted = "a date such as 2024-01-31" if dated else "a number"
    problem = InputError(f"{name} is {value!r}; give {wanted}, like the times")
    column = pd.Series([value if isinstance(value, np.datetime64) else plain(value)])
    try:
        times = parse_times(column, "", date_order)
    except ValueError as error:
        raise problem from error
    if times.dated and not dated and re.fullmatch(r"[\d.]+", str(value)):  # a number that could be a date
        return float(value)
    (time,) = times.last if name == "end" else times.first
    if times.dated != dated or np.isnan(time):
        raise problem
    if times.offsets is None and not re.search(r"(Z|UTC|GMT)$", str(value)):
        return float(time if is_local else time - offset)
    own = 0.0 if times.offsets is None else times.offsets[0]
    return float(time + is_local * (own if own and abs(own - offset) <= SUMMER_TIME else offset))
