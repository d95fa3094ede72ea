"""The length of a step, as users spell it, in the units of a table's times."""

from __future__ import annotations

import re
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, real
from dmptorch.io.dates import DAY, MONTH, UNITS, Times

_UNIX = ((1e17, "nanoseconds", 1e-9), (1e14, "microseconds", 1e-6), (1e11, "milliseconds", 1e-3), (1e8, "seconds", 1))
"""A timestamp of our age shows its unit by its size."""


class Extent(NamedTuple):
    """What a step must know of the times that it divides.

    Attributes:
        unit: as in `Times`.
        span: the longest time that one clock must cover.
    """

    dated: bool
    unit: float | None
    least: float
    most: float
    span: float

    @classmethod
    def of(cls, *columns: Times) -> Extent:
        least = min(np.fmin.reduce(times.first, initial=np.inf) for times in columns)
        most = max(np.fmax.reduce(times.last, initial=-np.inf) for times in columns)
        return cls(columns[0].dated, columns[0].unit, least, most, max(most - least, 0))


class Step(NamedTuple):
    """Attributes:
    size: in the units of the times, which for dates are seconds, or else months.
    spelled: in one way for each length, which `step=` takes.
    """

    size: float
    monthly: bool
    spelled: str
    notes: tuple[str, ...] = ()


def step_for(step: Any, times: Extent) -> Step:
    size, unit = duration(step)
    if times.dated:
        if unit is None:
            raise InputError(f"step is {step!r}, and the times are dates; add a unit, as in 6h, 1d, 1w, 1mo or 1y")
        monthly = unit >= MONTH
        size /= MONTH if monthly else 1
        units = {"y": 12, "mo": 1} if monthly else {"d": DAY, "h": 3600, "min": 60, "s": 1}
        name = next((name for name, each in units.items() if round(size / each, 9) % 1 == 0), list(units)[-1])
        return Step(size, monthly, f"{size / units[name]:.12g}{name}")
    if unit is None:
        return Step(size, False, f"{size:.12g}")
    shown, tick = _unit_of_numbers(times, unit)
    if shown is None and times.span < size and (times.span or times.most < size):
        raise InputError(
            f"step is {step!r}, but the times are numbers of no known unit; give it as a number too, or put the unit "
            "into their column's name, as in 'time (days)'"
        )
    return Step(size / tick, False, f"{size / tick:.12g}", (f"The times are taken as {shown or 'seconds'}.",))


def _unit_of_numbers(times: Extent, of_step: float) -> tuple[str | None, float]:
    """Its name if anything shows it, and its seconds."""
    if times.unit is not None and (times.least < _UNIX[-1][0] or times.unit <= 1):
        names = next(names for names, size in UNITS.items() if size == times.unit)
        return names.rpartition("|")[2].rstrip("?"), times.unit
    if of_step >= MONTH and 1000 <= times.least <= times.most < 3000:
        return "years", 12 * MONTH
    return next(((name, tick) for low, name, tick in _UNIX if times.least >= low), (None, 1))


def duration(step: Any) -> tuple[float, float | None]:
    """A step's length, and that of its unit. With a unit, both are in seconds."""
    if isinstance(step, timedelta | np.timedelta64):
        return real("step", pd.Timedelta(step).total_seconds(), strict=True), 1
    if not isinstance(step, str):
        return real("step", step, strict=True), None
    if found := re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)? ?([a-z]*)", step.strip().lower()):
        unit = next((size for names, size in UNITS.items() if re.fullmatch(names, found[2])), None)
        if unit or (found[1] and not found[2]):
            return real("step", float(found[1] or 1), 0, 1e30, strict=True) * (unit or 1), unit
    raise InputError(f"step is {step!r}; give a number, or one with a unit: ms, s, min, h, d, w, mo or y")
