"""Ways of seeing less than happened, as operations on events."""

from __future__ import annotations

import numpy as np

from dmptorch.data.errors import InputError
from dmptorch.data.events import Events


def forget(events: Events, nodes: np.ndarray, cascades: np.ndarray) -> Events:
    """Allow `nodes` any time at all in `cascades`."""
    kept = events.where(~(np.isin(events.node, nodes) & np.isin(events.cascade, cascades)))
    cascade = np.repeat(cascades, len(nodes))
    return Events.collect(
        np.concatenate([kept.cascade, cascade]),
        np.concatenate([kept.node, np.tile(nodes, len(cascades))]),
        np.concatenate([kept.first, np.zeros(len(cascade))]),
        np.concatenate([kept.last, events.end[cascade]]),
        events.end,
    )


def snapshots(events: Events, at: np.ndarray) -> Events:
    """Widen each event to the gap between two of the sorted times `at`, and end each cascade after its last."""
    tick = int(events.end.dtype.kind != "f")
    taken = np.searchsorted(at + tick, events.end, side="right")
    if not taken.all():
        early = int(taken.argmin())
        raise InputError(f"cascade {early} ends at {events.end[early]}, before any snapshot; add an earlier one")
    # In continuous time an interval is open on the left, so one that begins on a snapshot stays there.
    is_open = (events.first < events.last) & (tick == 0)
    before = np.where(is_open, np.searchsorted(at, events.first, side="right"), np.searchsorted(at, events.first))
    first = np.concatenate([[0], at + tick])[before]
    last = np.append(at, np.inf)[np.searchsorted(at, events.last)]
    end = (at[taken - 1] + tick).astype(events.end.dtype)
    if not tick:  # the end itself stands for "not active yet", so what was seen active then stops just short of it
        own_end = end[events.cascade]
        last = np.where((last == own_end) & (events.last < events.event_end), np.nextafter(own_end, 0), last)
    return Events.collect(events.cascade, events.node, np.minimum(first, last), last, end)


def truncate(events: Events, end: np.ndarray) -> Events:
    """Stop watching each cascade at `end`, unless it ended sooner."""
    ends = np.minimum(events.end, end).astype(events.end.dtype)
    return Events.collect(events.cascade, events.node, events.first, events.last, ends)


def first_event_times(events: Events) -> np.ndarray:
    """`[M]`, the time by which each cascade surely had an event, or 0 if it may have had none."""
    start = events.end.copy()
    np.minimum.at(start, events.cascade, events.last)
    start[start == events.end] = 0
    return start


def shift(events: Events, start: np.ndarray) -> Events:
    """Count each cascade's time from its `start`."""
    offset = start[events.cascade]
    first = (events.first - offset).clip(min=0)
    last = (events.last - offset).clip(min=0)
    return events._replace(first=first, last=last, end=events.end - start)
