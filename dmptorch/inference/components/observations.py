"""Evidence by node, step and state. Each kind of observation only writes into it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dmptorch.data.errors import Unsuited
from dmptorch.data.events import hashed
from dmptorch.data.wiring import spans
from dmptorch.inference.components.items import Items, find, first_compartments
from dmptorch.inference.components.results import compartments_of, likelihoods_of, readings_of
from dmptorch.inference.engines.base import Setting
from dmptorch.kernels.automata.tables import AWAY, ENTRY, MISSED, ORDINARY, RECORDED, REPORTED, SHOWN
from dmptorch.kernels.automata.trellis import Seen


class Observations:
    """All that was seen of some items."""

    def __init__(self, setting: Setting, items: Items) -> None:
        self.evidence, self.scheme, self.items = setting.evidence, setting.structure.scheme, items
        self.data = data = setting.evidence.records
        self.end = self.evidence.ends[items.cascade].astype(np.int64)
        self.watched = self.evidence.records.events.end[items.cascade]
        self._item_of = {name: find(items.keys, table.keys) for name, table in data.tables.items()}
        self.readings = readings_of(data.tests, self.scheme)

    @cached_property
    def hashes(self) -> np.ndarray:
        """Of each item's evidence."""
        items, data = self.items, self.data
        ranges = items.earliest, items.latest, items.first, items.last, *self._recoveries
        code = hashed(self.end, self.watched, items.source, *ranges)
        rows = {}
        if data.tests is not None:
            of_tests, of_trials = hashed(data.tests.time, *self._likelihoods.T), self.readings.hashes
            rows["tests"] = np.where(of_trials == 0, of_tests, hashed(of_tests, of_trials))
        if data.spells is not None:
            rows["spells"] = hashed(data.spells.first, data.spells.last, self._spell_compartments)
        if data.stays is not None:
            rows["stays"] = hashed(data.stays.enter, data.stays.leave)
        for name, own in rows.items():
            np.add.at(code, self._item_of[name], own)
        return np.where(self._is_imported, hashed(code), code)

    def has_rows(self, table: str) -> np.ndarray:
        """The mask of the items that have some in that table."""
        mask = np.zeros(len(self.end), dtype=bool)
        mask[self._item_of.get(table, [])] = True
        return mask

    @cached_property
    def _is_imported(self) -> np.ndarray:
        """Only a case that is still on record counts as that."""
        return self.has_rows("imports") & (self.items.last < self.watched)

    def of(self, chosen: np.ndarray) -> Seen:
        """In full, for some of the items."""
        steps = int(self.evidence.ends.max())
        state = np.ones((len(chosen), steps, len(self.scheme.compartments) + 1))
        place = np.full(len(self.end), -1)
        place[chosen] = np.arange(len(chosen))
        reading = np.zeros((len(chosen), steps), dtype=np.int32)
        self._write_recoveries(state, chosen)
        if (tests := self.data.tests) is not None:
            rows, item = self._rows("tests", place)
            np.multiply.at(state[..., :-1], (item, tests.time[rows]), self._likelihoods[rows])
            np.maximum.at(reading, (item, tests.time[rows]), self.readings.number[rows])
        if (spells := self.data.spells) is not None:
            rows, item = self._rows("spells", place)
            lengths = spells.last[rows] - spells.first[rows] + 1
            only = np.eye(state.shape[2])[np.repeat(self._spell_compartments[rows], lengths)]
            only[:, -1] = 1  # a stay may have been declared later
            state[np.repeat(item, lengths), spans(spells.first[rows], lengths)] *= only
        phase = self._phases(place, len(chosen), steps)
        self._mark_first_onsets(phase, chosen)
        return Seen(
            end=self.end[chosen],
            state=state,
            activation=self._activations(chosen, steps),
            record=self._records(chosen, steps),
            phase=phase,
            entry=self._entries(state, phase, chosen),
            reading=reading,
            is_imported=self._is_imported[chosen],
            lead=self.evidence.lead,
            onset=self.evidence.onset,
        )

    def _rows(self, table: str, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of a table that are about the chosen items, and the place of each one's item among them."""
        item = place[self._item_of[table]]
        return np.flatnonzero(item >= 0), item[item >= 0]

    @cached_property
    def _likelihoods(self) -> np.ndarray:
        assert self.data.tests is not None
        return likelihoods_of(self.data.tests, self.scheme, self.data)

    @cached_property
    def _spell_compartments(self) -> np.ndarray:
        """A process that only activates reads no more of a spell than that its node is active."""
        spells = self.data.spells
        assert spells is not None
        if not self.scheme.moves_on:
            return np.ones(len(spells.node), dtype=np.int64)
        return compartments_of(spells, spells.state, spells.first, self.scheme, self.data)

    @cached_property
    def _recoveries(self) -> tuple[np.ndarray, np.ndarray]:
        """The range of each item's time of recovery."""
        data, scheme = self.data, self.scheme
        if data.recoveries is None or not scheme.moves_on:
            return np.zeros_like(self.end), self.end
        if scheme.returns or not scheme.final:
            raise Unsuited(
                "a node of this process does not recover once and for all, so one time of recovery does not tell its "
                "states; give them with with_tests, and call without_recoveries()"
            )
        seen = data.recoveries.by_node()
        row = find(seen.keys, self.items.keys)
        is_followed = data.visible[self.items.node] & (data.onset_state is None or self.items.last < self.watched)
        first = np.where(row < 0, self.watched * is_followed, np.append(seen.first, 0)[row])
        last = np.where(row < 0, self.watched, np.append(seen.last, 0)[row])
        return first, np.where(last == self.watched, self.end, last)

    def _write_recoveries(self, state: np.ndarray, chosen: np.ndarray) -> None:
        if self.data.recoveries is None:
            return
        first, last = (each[chosen, None, None] for each in self._recoveries)
        step, is_final = np.arange(state.shape[1])[:, None], np.isin(self.scheme.compartments, self.scheme.final)
        state[..., :-1] *= np.where(is_final, step >= first, step != last)

    def _activations(self, chosen: np.ndarray, steps: int) -> np.ndarray:
        items, time = self.items.take(chosen), np.arange(steps + 1)
        is_allowed = items.earliest[:, None] <= time
        if self.evidence.singles_out_first_activations:  # or else every infection counts as an activation
            is_allowed &= time <= items.latest[:, None]
        return is_allowed.astype(np.float64)

    def _records(self, chosen: np.ndarray, steps: int) -> np.ndarray:
        """`Seen.record`. An exact record is all in the range of the activation."""
        observation, reports = self.evidence.observation, self.data.reports
        record = np.zeros((len(chosen), steps + 1, 3))
        first, last, watched = (each[chosen, None] for each in (self.items.first, self.items.last, self.watched))
        time = np.minimum(np.arange(steps + 1), observation.true_end(watched))
        record[..., RECORDED] = observation.likelihood(time, first, last, watched) if observation.errs else 1.0
        if reports is not None and reports.chance is None:
            is_trial = (time < watched) & (last > 0) & ((first > 0) | (last < watched))
            record[..., REPORTED] = record[..., RECORDED] * is_trial
            record[..., MISSED] = (last == watched) * is_trial
            record[..., RECORDED] *= ~is_trial
        return record

    def _mark_first_onsets(self, phase: np.ndarray, chosen: np.ndarray) -> None:
        """A node whose onset is at its first step begins in that state."""
        if self.data.onset_state is not None:
            last, first_step = self.items.last[chosen], (phase == ENTRY).argmax(axis=1)
            is_exact = (last == 0) | ((self.items.first[chosen] == last) & (self.data.reports is None))
            item = np.flatnonzero(is_exact & (last == first_step) & (last < self.watched[chosen]))
            phase[item, first_step[item]] = SHOWN

    def _phases(self, place: np.ndarray, count: int, steps: int) -> np.ndarray:
        is_present = np.ones((count, steps + 1), dtype=bool)  # its column 0 is the step before time 0
        if (stays := self.data.stays) is not None:
            rows, item = self._rows("stays", place)
            is_present[item] = False
            enter, leave = stays.enter[rows], np.minimum(stays.leave[rows], steps - 1)
            lengths = (leave - enter + 1).clip(min=0)
            is_present[np.repeat(item, lengths), spans(enter + 1, lengths)] = True
        is_present[:, 0] = False
        return np.select([~is_present[:, 1:], is_present[:, :-1]], [AWAY, ORDINARY], ENTRY).astype(np.int8)

    def _entries(self, state: np.ndarray, phase: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The prior of being a source. Where it was seen whether a node is one, the likelihood is given that."""
        entry = np.ones((*phase.shape, 2))
        if self.evidence.learns_sources:
            return entry
        item, step = np.nonzero(phase == ENTRY)
        own, seen = self.items.take(chosen[item]), state[item, step]
        as_other, as_source = (seen[:, :-1][:, mask].any(axis=1) for mask in first_compartments(self.data, self.scheme))
        is_first_entry = np.diff(item, prepend=-1) > 0
        activates_now = (own.latest == step) & (is_first_entry | (own.earliest == step))
        is_open = as_source & (own.earliest <= step) & as_other & ~activates_now
        entry[item[is_open], step[is_open]] = np.stack([1 - own.source, own.source], axis=1)[is_open]
        return entry


def last_informative(seen: Seen) -> np.ndarray:
    """For each node, the step from which on all its paths agree equally well with what was seen."""
    steps = np.arange(seen.state.shape[1])
    differs = (seen.state != 1).any(axis=2) | seen.record[:, :-1, REPORTED].astype(bool)
    differs |= seen.record[:, :-1, MISSED].astype(bool) | (seen.is_imported[:, None] & (seen.activation[:, :-1] > 0))
    for weights in (seen.activation, seen.record[..., RECORDED]):
        never = np.take_along_axis(weights, seen.end[:, None], axis=1)
        differs |= (weights[:, :-1] != never) | ~np.isin(never, (0, 1))
    differs |= seen.reading > 0
    return ((differs & (steps < seen.end[:, None])) * steps).max(axis=1) + 1
