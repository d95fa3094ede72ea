"""Simulated tests of cascades whose truth is known."""

from __future__ import annotations

import numpy as np

from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import InputError
from dmptorch.data.events import Events
from dmptorch.data.observations.lab_tests import NEGATIVE, POSITIVE, LabTests
from dmptorch.data.observations.rows import keys_of
from dmptorch.data.wiring import pointers


def draw_tests(data: Dataset, share: float, accuracy: tuple[float, float], rng: np.random.Generator) -> LabTests:
    """Test each visible node with the chance `share` in each step at which it is present."""
    if not _is_truth(data):
        raise InputError("tests are drawn from exact times in whole steps; draw them before hiding or blurring any")
    nodes = np.flatnonzero(data.visible)
    ptr = pointers(data.events.end.astype(np.int64) * len(nodes))
    cells = np.sort(rng.choice(ptr[-1], rng.binomial(ptr[-1], share), replace=False, shuffle=False))
    cascade = np.searchsorted(ptr, cells, side="right") - 1
    time, place = np.divmod(cells - ptr[cascade], max(len(nodes), 1))
    node = nodes[place]
    chance = np.where(_is_infectious(data, cascade, node, time), accuracy[0], 1 - accuracy[1])
    result = np.where(rng.random(len(cells)) < chance, POSITIVE, NEGATIVE)
    constants = (np.full(len(cells), each) for each in (*accuracy, "", ""))
    tests = LabTests.collect(len(data), cascade, node, time, result, *constants)
    return tests if data.stays is None else tests.where(data.stays.is_present(cascade, node, time, time))


def _is_truth(data: Dataset) -> bool:
    """Whether the state of every visible node is known at every step."""
    events, spells = data.events, data.spells
    if data.continuous or data.observation.errs or not events.is_exact or data.summary.vague_recoveries:
        return False
    return spells is None or bool((spells.last - spells.first + 1).sum() >= (events.event_end - events.first).sum())


def _is_infectious(data: Dataset, cascade: np.ndarray, node: np.ndarray, time: np.ndarray) -> np.ndarray:
    if data.spells is not None:
        return data.spells.is_in(data.infectious, cascade, node, time)
    keys = keys_of(cascade, node)

    def has_passed(events: Events) -> np.ndarray:
        events = events.by_node()
        row = np.searchsorted(events.keys, keys)
        return (np.append(events.keys, -1)[row] == keys) & (np.append(events.first, 0)[row] <= time)

    return has_passed(data.onsets or data.events) & (data.recoveries is None or ~has_passed(data.recoveries))
