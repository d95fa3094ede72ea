"""From a file's own times to steps: where each cascade starts, how long a step is, and where watching ends."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dmptorch.data.dataset import StepLength
from dmptorch.data.errors import InputError, plain, real
from dmptorch.io.dates import DAY, moments, months, spell_date
from dmptorch.io.records import Records

SMALL = 1000  # whole numbers keep step 1 if no cascade lasts longer
STEPS = 40  # an automatic step gives at most this many, unless there is a horizon
_MONTH = 365.25 * DAY / 12
_UNITS = {
    "ms|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1,
    "mins?|minutes?": 60,
    "h|hours?": 3600,
    "d|days?": DAY,
    "w|weeks?": 7 * DAY,
    "mo|months?": _MONTH,
    "y|years?": 12 * _MONTH,
}
_ROUND = (
    "1ms 10ms 100ms 1s 2s 5s 10s 30s 1min 2min 5min 10min 30min 1h 2h 3h 6h 12h 1d 2d 4d 1w 2w 1mo 2mo 3mo 6mo "
    "1y 2y 5y 10y 20y 50y 100y 200y 500y 1000y 10000y"
)
_GRAINS = (12 * _MONTH, _MONTH, DAY, 3600, 60, 1)


class Survey(NamedTuple):
    """What the choice of a clock needs to know. The surveys of a file's parts merge into that of the file."""

    cascades: int
    empty: int
    at_zero: int  # cascades with an event at exactly 0
    least: tuple[float, str]
    most: float
    latest: float  # as `most`, without repeats
    longest: float  # from a cascade's first event to its last
    grain: float  # all times are multiples of it; 0 if they have fractions
    intervals: bool
    dated: bool

    @classmethod
    def of(cls, seen: Records) -> Survey:
        begin, finish = seen.each(np.fmin, seen.first), seen.each(np.fmax, np.fmax(seen.first, seen.last))
        grains = (g for g in (_GRAINS if seen.dated else (1,)) if _on_grid(seen.first, g) and _on_grid(seen.last, g))
        return cls(
            cascades=len(begin),
            empty=int(np.isnan(begin).sum()),
            at_zero=int(np.count_nonzero(np.bincount(seen.cascade[seen.first == 0]))),
            least=seen.least,
            most=seen.most,
            latest=float(np.fmax.reduce(finish, initial=-np.inf)),
            longest=float(np.fmax.reduce(finish - begin, initial=0)),
            grain=next(grains, 0) if len(seen.first) else np.inf,
            intervals=seen.first is not seen.last,
            dated=seen.dated,
        )

    def merge(self, other: Survey) -> Survey:
        if self.dated != other.dated and self.least[1] and other.least[1]:
            raise InputError(f"{other.least[1]}, but {self.least[1]}; use either dates or numbers")
        rules: tuple[Any, ...] = (sum, sum, sum, min, max, max, max, min, max, max)
        return Survey(*(rule(pair) for rule, pair in zip(rules, zip(self, other, strict=True), strict=True)))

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


@dataclass(frozen=True)
class Clock:
    start: float | None  # None: each cascade's first event
    end: float  # the last time that was watched, on the file's clock
    step: float  # in the file's units, which for dates are seconds or months
    monthly: bool
    continuous: bool
    notes: tuple[str, ...]
    spelled: StepLength | None = None

    def elapsed(self, times: np.ndarray, start: np.ndarray) -> np.ndarray:
        """In steps, with their fractions."""
        result = months(times) - months(start) if self.monthly else times - start
        with np.errstate(over="ignore"):
            result /= self.step
        return result

    def steps(self, times: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The step that each time falls in."""
        result = self.elapsed(times, start)
        if not self.continuous:
            result += 1e-9  # 0.3 / 0.1 is just under 3
            np.floor(result, out=result)
        return result

    def after(self, steps: Any) -> Any:
        """The first time that is later."""
        return np.nextafter(steps, np.inf) if self.continuous else steps + 1


def choose(
    survey: Survey, horizon: float | None, continuous: bool, step: Any, start: Any, end: Any, date_order: str | None
) -> Clock:
    """The clock that the options ask for, with what they leave open chosen from the survey and put into notes."""
    notes, reason = [], survey.relative
    origin: float | None = None
    if start is None and reason:
        origin = 0.0
        notes.append(f"Times count from each cascade's start, since {reason}; --start first shifts them.")
    elif start is None or (isinstance(start, str) and start == "first"):
        notes.append("Each cascade starts at its first event; --start gives all one start.")
    else:
        origin = _moment("start", start, "first", survey, date_order)
    if origin is not None and survey.least[0] < origin:
        remedy = "give an earlier --start, or --start first"
        raise InputError(f"{survey.least[1]}; times count from {_spell(origin, survey)}, so correct it or {remedy}")

    last = np.inf
    if end is None:
        if survey.dated or (not reason and origin != 0):
            last = survey.most
            notes.append(f"Watching ends at {_spell(last, survey)}, the last time in the table; --end changes that.")
    elif not (isinstance(end, str) and end == "none"):
        if reason and start is None:
            raise InputError(f"end is {end!r}, but times count from each cascade's start, as {reason}; use --horizon")
        last = _moment("end", end, "none", survey, date_order)
        if last < (survey.least[0] if origin is None else origin):
            raise InputError(f"end is {end!r}, before any cascade starts; give a later one")

    span = survey.longest if origin is None else max(survey.latest - origin, 0)
    if guessed := step is None:
        step = _automatic(survey, span, horizon, continuous)
        if step != 1:
            unit = "The unit of time" if continuous else "A step"
            notes.append(f"{unit} is {step if survey.dated else format(step, ',.12g')}; --step changes that.")
    clock = _with_step(Clock(origin, last, 1.0, False, continuous, tuple(notes)), step, survey, span)
    return replace(clock, spelled=StepLength(_spell_step(clock, survey.dated), guessed))


def fixed(step: Any, dated: bool, continuous: bool) -> Clock:
    """A clock with only its step, which by default is 1, or a day."""
    size, unit = duration(("1d" if dated else 1) if step is None else step)
    if dated != (unit is not None):
        remedy = "add a unit, as in 6h, 1d or 1w" if dated else "give it as a number too"
        raise InputError(f"step is {step!r}, and the times are {'dates' if dated else 'numbers'}; {remedy}")
    monthly = unit is not None and unit >= _MONTH
    clock = Clock(None, np.inf, size / _MONTH if monthly else size, monthly, continuous, ())
    return replace(clock, spelled=StepLength(_spell_step(clock, dated), False))


def _spell_step(clock: Clock, dated: bool) -> str:
    """In one way for each length, which `step=` takes."""
    units = {"y": 12, "mo": 1} if clock.monthly else {"d": DAY, "h": 3600, "min": 60, "s": 1} if dated else {"": 1}
    name = next((name for name, size in units.items() if round(clock.step / size, 9) % 1 == 0), list(units)[-1])
    return f"{clock.step / units[name]:.12g}{name}"


def _automatic(survey: Survey, span: float, horizon: float | None, continuous: bool) -> Any:
    count = STEPS if horizon is None else horizon
    if survey.dated:
        lengths = ((name, duration(name)[0]) for name in _ROUND.split())
        return next((name for name, size in lengths if size >= survey.grain and span < count * size), "10000y")
    if continuous or not span or (survey.grain and (span <= SMALL or span < (horizon or 0) or survey.intervals)):
        return 1
    power = math.floor(math.log10(max(span / count, 1e-300)))
    return next(size for digit in (1, 2, 5, 10, 20) if span < count * (size := float(f"{digit}e{power}")))


def _with_step(clock: Clock, step: Any, survey: Survey, span: float) -> Clock:
    size, unit = duration(step)
    if survey.dated:
        if unit is None:
            raise InputError(f"step is {step!r}, and the times are dates; add a unit, as in 6h, 1d, 1w, 1mo or 1y")
        return replace(clock, step=size / _MONTH, monthly=True) if unit >= _MONTH else replace(clock, step=size)
    if unit is None:
        return replace(clock, step=size)
    if unit >= _MONTH and 1000 <= survey.least[0] <= survey.most < 3000:
        name, tick = "years", 12 * _MONTH
    else:  # a Unix timestamp of our age shows its unit by its size
        ticks = ((1e17, "nanoseconds", 1e-9), (1e14, "microseconds", 1e-6), (1e11, "milliseconds", 1e-3))
        name, tick = next(((name, tick) for low, name, tick in ticks if survey.least[0] >= low), ("seconds", 1))
    if 0 < span * tick < size and survey.most < 1e8:
        raise InputError(f"step is {step!r}, but the times are numbers of no known unit; give it as a number too")
    return replace(clock, step=size / tick, notes=(*clock.notes, f"The times are taken as {name}."))


def duration(step: Any) -> tuple[float, float | None]:
    """A step's length, and that of its unit. With a unit, both are in seconds."""
    if isinstance(step, timedelta | np.timedelta64):
        return real("step", pd.Timedelta(step).total_seconds(), strict=True), 1
    if not isinstance(step, str):
        return real("step", step, strict=True), None
    if found := re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)? ?([a-z]*)", step.strip().lower()):
        unit = next((size for names, size in _UNITS.items() if re.fullmatch(names, found[2])), None)
        if unit or (found[1] and not found[2]):
            return real("step", float(found[1] or 1), 0, 1e30, strict=True) * (unit or 1), unit
    raise InputError(f"step is {step!r}; give a number, or one with a unit: ms, s, min, h, d, w, mo or y")


def _moment(name: str, value: Any, word: str, survey: Survey, date_order: str | None) -> float:
    wanted = "a date such as 2024-01-31" if survey.dated else "a number"
    problem = InputError(f"{name} is {value!r}; give {wanted}, like the times, or {word}")
    try:
        values, dated = moments(
            pd.Series([value if isinstance(value, np.datetime64) else plain(value)]), "", date_order
        )
    except InputError as error:
        raise problem from error
    if dated != survey.dated or np.isnan(values[0]):
        raise problem
    return float(values[0])


def _spell(time: float, survey: Survey) -> str:
    return spell_date(time) if survey.dated else f"{time:.15g}"


def _on_grid(times: np.ndarray, grain: float) -> bool:
    for part in (times[:100], times):  # the first few usually settle it
        counts = months(part) / round(grain / _MONTH) if grain >= _MONTH else part / grain
        if (np.floor(counts) < counts).any():
            return False
    return True
