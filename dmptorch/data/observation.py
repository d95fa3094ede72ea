"""Ways of seeing less than happened, as operations on events."""

from __future__ import annotations

import numpy as np

from dmptorch.data.errors import InputError
from dmptorch.data.events import Events

_CELLS_AT_ONCE = 2_000_000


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
    return Events.collect(events.cascade, events.node, first, last, (at[taken - 1] + tick).astype(events.end.dtype))


def corrupt(events: Events, matrix: np.ndarray, visible: np.ndarray, rng: np.random.Generator) -> Events:
    """Replace each exact time by a draw from its row of `matrix`."""
    horizon = len(matrix) - 1
    ladder = (matrix.cumsum(axis=1).clip(max=1) + np.arange(horizon + 1)[:, None]).ravel()

    def recorded(true: np.ndarray) -> np.ndarray:
        rung = np.searchsorted(ladder, true + rng.random(true.shape), side="right")
        return np.clip(rung - true * (horizon + 1), 0, horizon).astype(np.int32)

    if matrix[horizon, horizon] == 1 or not len(events.end):
        time = recorded(events.first)
        return events._replace(first=time, last=time)
    parts = []
    for block in events.blocks(1 + _CELLS_AT_ONCE // len(visible)):
        times = np.full((len(block.end), len(visible)), horizon)
        times[block.cascade, block.node] = block.first
        times = recorded(times)
        cascade, node = np.nonzero((times < horizon) & visible)
        parts.append(Events.collect(cascade, node, times[cascade, node], times[cascade, node], block.end))
    return Events.join(parts)
