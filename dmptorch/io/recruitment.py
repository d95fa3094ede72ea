"""Telling from a line list how its groups were enrolled."""

from __future__ import annotations

import numpy as np
from scipy import special

from dmptorch.data.enrolment import ANY_CASE, FIRST_CASE, FIRST_REPORT
from dmptorch.data.errors import InputError
from dmptorch.io.clocks import Clock
from dmptorch.io.line_list import LineList

_UNLIKELY = 1e-3  # the chance of so few later index cases, below which they contradict enrolment by any case
_FEW_LATER = 0.5  # of their expected number. That is generous, as the earlier of two who seek care becomes the index


def design_of(listed: LineList, clock: Clock, time: np.ndarray, named: str | None) -> str | None:
    """One of `enrolment.DESIGNS`, or `None` for a cohort. `time` is that of each case, and NaN for the others."""
    if "start" in listed.table:
        if named is not None:
            raise InputError(f"enrolment is {named!r}, but groups with a start are a cohort; leave out one of the two")
        return None
    design = named or _suggested(listed, clock, time)
    if design == ANY_CASE and clock.continuous:
        raise InputError(
            "the groups were enrolled through any case, as enrolment= or an index case after its group's first shows, "
            "and that needs whole steps; leave out continuous=True"
        )
    return design


def _suggested(listed: LineList, clock: Clock, time: np.ndarray) -> str:
    table, is_index = listed.table, listed.index_cases()
    if "index" not in table:
        return FIRST_REPORT
    has_index = listed.any_in_group(is_index & ~np.isnan(time))
    table.refuse(~np.isnan(time) & ~has_index, "time", "its group has no index case with a time; give one")
    precedes_index = time < clock.start_at(listed.least_in_group(np.where(is_index, time, np.nan)))
    if not precedes_index.any():
        return FIRST_CASE

    follows_first = clock.steps(time, np.nan_to_num(clock.start_at(listed.least_in_group(time)))) > 0
    cases = np.bincount(listed.group, ~np.isnan(time))
    expected = (np.bincount(listed.group, follows_first) / cases.clip(min=1)).sum()
    found = len(np.unique(listed.group[precedes_index]))
    if found < _FEW_LATER * expected and special.pdtr(found, expected) < _UNLIKELY:
        table.refuse(
            precedes_index,
            "time",
            f"that is before the index case. It is so in {found:,} groups, and about {expected:,.0f} are expected if "
            f"any case could enrol its group; correct it, or give enrolment={FIRST_REPORT!r} or {ANY_CASE!r}",
        )
    return ANY_CASE
