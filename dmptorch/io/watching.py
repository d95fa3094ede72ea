"""Choosing the clock of a table of cascades: where each starts, how long a step is, and where watching ends."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dmptorch.data.errors import InputError
from dmptorch.io.clocks import Clock, moment
from dmptorch.io.dates import DAY, spell_date
from dmptorch.io.steps import Extent, duration
from dmptorch.io.survey import SMALL, Survey
from dmptorch.io.zones import SUMMER_TIME

STEPS = 40  # an automatic step gives at most this many, unless there is a horizon
_ROUND = (
    "1ms 10ms 100ms 1s 2s 5s 10s 30s 1min 2min 5min 10min 30min 1h 2h 3h 6h 12h 1d 2d 4d 1w 2w 1mo 2mo 3mo 6mo "
    "1y 2y 5y 10y 20y 50y 100y 200y 500y 1000y 10000y"
)


class Asked(NamedTuple):
    """As in `read_cascades`."""

    horizon: float | None
    continuous: bool
    step: Any
    start: Any
    end: Any
    date_order: str | None


@dataclass(frozen=True)
class Watch:
    clock: Clock
    start: float | None  # None: each cascade's first event
    end: float  # the last time that was watched, on the file's clock
    notes: tuple[str, ...]
    local: bool  # whether its times are those that the clock showed, and not UTC


def choose(survey: Survey, asked: Asked) -> Watch:
    """What the options ask for, with what they leave open chosen from the survey and put into notes."""
    if (local := survey.local) is None or survey.grain >= DAY:  # the dates are in UTC, or are its midnights
        return _choose(survey, (0, 0), False, asked)
    if survey.most_offset - survey.least_offset > SUMMER_TIME:
        watch = _choose(survey, (0, 0), False, asked)
        note = "The dates are in several time zones, so days are those of UTC."
        return replace(watch, notes=(*watch.notes, note)) if watch.clock.follows_calendar else watch
    offsets = local.least[0] - survey.least[0], local.most - survey.most
    if (watch := _choose(local, offsets, True, asked)).clock.follows_calendar:
        return watch
    return _choose(survey._replace(multiple_of=local.grain if local.grain < DAY else 0), offsets, False, asked)


def _choose(survey: Survey, offsets: tuple[float, float], is_local: bool, asked: Asked) -> Watch:
    """`offsets` are those from UTC of the first and the last time."""
    start, end, step = asked.start, asked.end, asked.step
    notes, reason = [], survey.relative
    origin: float | None = None
    if start is None and reason:
        origin = 0.0
        notes.append(f"Times count from each cascade's start, since {reason}; --start first shifts them.")
    elif start is None or (isinstance(start, str) and start == "first"):
        notes.append("Each cascade starts at its first event; --start gives all one start.")
    else:
        origin = moment("start", start, survey.dated, asked.date_order, offsets[0], is_local)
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
        last = moment("end", end, survey.dated, asked.date_order, offsets[1], is_local)
        if last < (survey.least[0] if origin is None else origin):
            raise InputError(f"end is {end!r}, before any cascade starts; give a later one")

    span = survey.longest if origin is None else max(survey.latest - origin, 0)
    if step is None and (step := _automatic(survey, span, asked)) != 1:
        unit = "The unit of time" if asked.continuous else "A step"
        notes.append(f"{unit} is {step if survey.dated else format(step, ',.12g')}; --step changes that.")
    extent = Extent(survey.dated, survey.unit or None, survey.least[0], survey.most, span)
    clock = Clock.of(step, extent, asked.continuous, asked.date_order)
    return Watch(clock, origin, last, (*notes, *clock.step.notes), is_local)


def _automatic(survey: Survey, span: float, asked: Asked) -> Any:
    count = STEPS if asked.horizon is None else asked.horizon
    if survey.dated:
        for name in _ROUND.split():
            size = duration(name)[0]
            since_midnight = DAY * (survey.grain < DAY <= size and not asked.continuous)
            if size >= survey.grain and span + since_midnight < count * size:
                break
        return name
    is_short = span <= SMALL or span < (asked.horizon or 0)
    if asked.continuous or not span or (survey.grain and (is_short or survey.intervals)):
        return 1
    power = math.floor(math.log10(max(span / count, 1e-300)))
    return next(size for digit in (1, 2, 5, 10, 20) if span < count * (size := float(f"{digit}e{power}")))


def _spell(time: float, survey: Survey) -> str:
    return spell_date(time) if survey.dated else f"{time:.15g}"
