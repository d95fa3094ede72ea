"""From a file's own times to steps: where each cascade starts, how long a step is, and where watching ends."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.dataset import StepLength
from dmptorch.data.errors import InputError, plain, real
from dmptorch.io.dates import DAY, MONTH, is_calendar_step, moments, months_since, spell_date
from dmptorch.io.survey import SMALL, Survey
from dmptorch.io.zones import SUMMER_TIME, utc_offsets

STEPS = 40  # an automatic step gives at most this many, unless there is a horizon
_UNITS = {
    "ms|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1,
    "mins?|minutes?": 60,
    "h|hours?": 3600,
    "d|days?": DAY,
    "w|weeks?": 7 * DAY,
    "mo|months?": MONTH,
    "y|years?": 12 * MONTH,
}
_ROUND = (
    "1ms 10ms 100ms 1s 2s 5s 10s 30s 1min 2min 5min 10min 30min 1h 2h 3h 6h 12h 1d 2d 4d 1w 2w 1mo 2mo 3mo 6mo "
    "1y 2y 5y 10y 20y 50y 100y 200y 500y 1000y 10000y"
)


@dataclass(frozen=True)
class Clock:
    start: float | None  # None: each cascade's first event
    end: float  # the last time that was watched, on the file's clock
    step: float  # in the file's units, which for dates are seconds or months
    monthly: bool
    continuous: bool
    notes: tuple[str, ...]
    spelled: StepLength | None = None
    local: bool = False  # whether its times are those that the clock showed, and not UTC

    @property
    def length(self) -> float:
        """Of a step in the file's units, and infinite for months."""
        return np.inf if self.monthly else self.step

    def elapsed(self, times: np.ndarray, start: np.ndarray) -> np.ndarray:
        """In steps, with their fractions."""
        result = months_since(times, start) if self.monthly else times - start
        with np.errstate(over="ignore"):
            result /= self.step
        return result

    def steps(self, times: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The step that each time falls in."""
        result = self.elapsed(times, start)
        if not self.continuous:
            result += self.slack(times)
            np.floor(result, out=result)
        return result

    def slack(self, times: np.ndarray) -> float:
        return rounding(times, self.length)

    def after(self, steps: Any) -> Any:
        """The first time that is later."""
        return np.nextafter(steps, np.inf) if self.continuous else steps + 1


def rounding(times: np.ndarray, step: float) -> float:
    """In steps, how far rounding may put a time below the start of its step. 0.3 / 0.1 is just under 3, and a tenth of
    a second after 1,700,000,000 is wrong in its seventh digit."""
    largest = max(times.max(where=(known := np.isfinite(times)), initial=0), -times.min(where=known, initial=0))
    top = times[:1000][known[:1000]]
    was_single = largest < 2**24 and (top.astype(np.float32) == top).all() and (top * 1024 % 1).any()  # 0.699999988079
    return 1e-9 + min(1.5 * float(np.spacing(np.float32(largest) if was_single else largest)) / step, 0.01)


def choose(
    survey: Survey, horizon: float | None, continuous: bool, step: Any, start: Any, end: Any, date_order: str | None
) -> Clock:
    """The clock that the options ask for, with what they leave open chosen from the survey and put into notes."""
    options = horizon, continuous, step, start, end, date_order
    if (local := survey.local) is None or survey.grain >= DAY:  # the dates are in UTC, or are its midnights
        return _choose(survey, (0, 0), False, *options)
    if survey.most_offset - survey.least_offset > SUMMER_TIME:
        clock = _choose(survey, (0, 0), False, *options)
        note = "The dates are in several time zones, so days are those of UTC."
        return replace(clock, notes=(*clock.notes, note)) if is_calendar_step(clock.length) else clock
    offsets = local.least[0] - survey.least[0], local.most - survey.most
    if is_calendar_step((clock := _choose(local, offsets, True, *options)).length):
        return clock
    return _choose(survey._replace(multiple_of=local.grain if local.grain < DAY else 0), offsets, False, *options)


def _choose(
    survey: Survey,
    offsets: tuple[float, float],
    is_local: bool,
    horizon: float | None,
    continuous: bool,
    step: Any,
    start: Any,
    end: Any,
    date_order: str | None,
) -> Clock:
    """`offsets` are those from UTC of the first and the last time."""
    notes, reason = [], survey.relative
    origin: float | None = None
    if start is None and reason:
        origin = 0.0
        notes.append(f"Times count from each cascade's start, since {reason}; --start first shifts them.")
    elif start is None or (isinstance(start, str) and start == "first"):
        notes.append("Each cascade starts at its first event; --start gives all one start.")
    else:
        origin = _moment("start", start, "first", survey, date_order, offsets[0], is_local)
    if origin is not None and survey.least[0] < origin:
        remedy = "give an earlier --start, or --start first"
        raise InputError(f"{survey.least[1]}; times count from {_spell(origin, survey)}, so correct it or {remedy}")

    last = np.inf
    if end is None:
        if survey.dated or (not reason and origin != 0):
            last = survey.most
            shown = last if is_local else last + offsets[1]
            notes.append(f"Watching ends at {_spell(shown, survey)}, the last time in the table; --end changes that.")
    elif not (isinstance(end, str) and end == "none"):
        if reason and start is None:
            raise InputError(f"end is {end!r}, but times count from each cascade's start, as {reason}; use --horizon")
        last = _moment("end", end, "none", survey, date_order, offsets[1], is_local)
        if last < (survey.least[0] if origin is None else origin):
            raise InputError(f"end is {end!r}, before any cascade starts; give a later one")

    span = survey.longest if origin is None else max(survey.latest - origin, 0)
    if guessed := step is None:
        step = _automatic(survey, span, horizon, continuous)
        if step != 1:
            unit = "The unit of time" if continuous else "A step"
            notes.append(f"{unit} is {step if survey.dated else format(step, ',.12g')}; --step changes that.")
    clock = _with_step(Clock(origin, last, 1.0, False, continuous, tuple(notes)), step, survey, span)
    return replace(clock, spelled=StepLength(_spell_step(clock, survey.dated), guessed), local=is_local)


def fixed(step: Any, dated: bool, continuous: bool) -> Clock:
    """A clock with only its step, which by default is 1, or a day."""
    size, unit = duration(("1d" if dated else 1) if step is None else step)
    if dated != (unit is not None):
        remedy = "add a unit, as in 6h, 1d or 1w" if dated else "give it as a number too"
        raise InputError(f"step is {step!r}, and the times are {'dates' if dated else 'numbers'}; {remedy}")
    monthly = unit is not None and unit >= MONTH
    clock = Clock(None, np.inf, size / MONTH if monthly else size, monthly, continuous, ())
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
        return replace(clock, step=size / MONTH, monthly=True) if unit >= MONTH else replace(clock, step=size)
    if unit is None:
        return replace(clock, step=size)
    if unit >= MONTH and 1000 <= survey.least[0] <= survey.most < 3000:
        name, tick = "years", 12 * MONTH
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


def _moment(
    name: str, value: Any, word: str, survey: Survey, date_order: str | None, offset: float, is_local: bool
) -> float:
    """A date without a zone is in that of the data, which has this `offset` from UTC."""
    wanted = "a date such as 2024-01-31" if survey.dated else "a number"
    problem = InputError(f"{name} is {value!r}; give {wanted}, like the times, or {word}")
    column = pd.Series([value if isinstance(value, np.datetime64) else plain(value)])
    try:
        (time,), dated = moments(column, "", date_order)
        if dated and not survey.dated and re.fullmatch(r"[\d.]+", str(value)):  # a number that could be a date
            return float(value)
    except ValueError as error:
        raise problem from error
    if dated != survey.dated or np.isnan(time):
        raise problem
    own = utc_offsets(column) if dated else None
    if own is None and not re.search(r"(Z|UTC|GMT)$", str(value)):
        return float(time if is_local else time - offset)
    is_same_place = own is not None and own[0] and abs(own[0] - offset) <= SUMMER_TIME
    return float(time + is_local * (own[0] if own is not None and is_same_place else offset))


def _spell(time: float, survey: Survey) -> str:
    return spell_date(time) if survey.dated else f"{time:.15g}"
